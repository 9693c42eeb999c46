"""Handles the requests on the control socket."""

import asyncio
import dataclasses
import functools
import time
from collections.abc import Awaitable, Callable

import zmq

from kiku.clients import codec, requests
from kiku.clients.limits import HEARTBEAT_INTERVAL_S, MAX_REQUEST_BYTES
from kiku.clients.requests import Done, ErrorReply, Request, Response, Status
from kiku.daemon import ticks
from kiku.daemon.config.settings import MICROPHONE_STREAM
from kiku.daemon.errors import RequestError
from kiku.daemon.inputs.microphone_input import MicrophoneInput
from kiku.daemon.inputs.senders import RemoteSender
from kiku.daemon.logs import log
from kiku.daemon.outputs.history import History
from kiku.daemon.outputs.zmq_sockets import Channel
from kiku.daemon.streams.hot_reload import Reloader
from kiku.daemon.streams.manager import StreamManager
from kiku.daemon.streams.stream import ServedStream
from kiku.daemon.words.overrides import Overrides
from kiku.dsp.pcm import RawFormat

_Envelope = tuple[bytes, ...]
"""The connection's identity, and the empty frame of a REQ socket."""
_POLLING_HOLDOFF_S = 1.0
"""Polling stays off for this long after a request, since more often follow."""
_AUDIO_HEADER = codec.pack_message(requests.Audio())
_MAX_PENDING_REQUESTS = 256
_MAX_DEFERRED_BYTES = 1 << 20
"""The limit on what a connection sends between `open` and its reply."""


@dataclasses.dataclass
class _DeferredMessages:
    """Messages that wait for their connection's stream to open."""

    messages: list[list[bytes]] = dataclasses.field(default_factory=list)
    byte_count: int = 0

    def add_message(self, frames: list[bytes]) -> None:
        self.byte_count += sum(len(frame) + 64 for frame in frames)
        if self.byte_count > _MAX_DEFERRED_BYTES:
            raise RequestError(
                "no_stream", "this message is dropped; wait for the answer to `open`"
            )
        self.messages.append(frames)


class ControlServer:
    def __init__(
        self,
        channel: Channel,
        manager: StreamManager,
        history: History,
        reloader: Reloader,
        microphone: MicrophoneInput | None,
        get_status: Callable[[], Status],
        reload_settings: Callable[[], Awaitable[requests.Reloaded]],
    ) -> None:
        self._channel = channel
        self._manager = manager
        self._history = history
        self._microphone = microphone
        self._get_status = get_status
        self._reload_settings = reload_settings
        self._senders: dict[bytes, RemoteSender] = {}
        self._reloader = reloader
        self._pending_requests: set[asyncio.Task[None]] = set()
        self._deferred: dict[bytes, _DeferredMessages] = {}
        self._last_request_time = 0.0
        channel.start_receiving(self._on_message, self._are_senders_idle)

    async def run_heartbeats(self) -> None:
        while True:
            await ticks.sleep_until_tick(HEARTBEAT_INTERVAL_S)
            for sender in list(self._senders.values()):
                sender.run_heartbeat(self._manager.settings.limits.sender_timeout_s)

    def _are_senders_idle(self) -> bool:
        """Whether all senders are live and idle. The energy VAD then runs only every 0.36 s."""
        return time.monotonic() - self._last_request_time > _POLLING_HOLDOFF_S and all(
            sender.stream.task.is_live and sender.stream.task.decoder.is_idle
            for sender in self._senders.values()
        )

    def _on_message(self, frames: list[bytes]) -> None:
        envelope_length = 2 if len(frames) > 2 and not frames[1] else 1
        envelope, (frame, *payload) = tuple(frames[:envelope_length]), frames[envelope_length:]
        if sender := self._senders.get(envelope[0]):
            sender.missed_heartbeat_count = 0
        try:
            if deferred := self._deferred.get(envelope[0]):
                deferred.add_message(frames)
            elif sender and frame == _AUDIO_HEADER and len(payload) == 1:
                sender.write_audio(payload[0])  # The common case skips parsing.
            elif reply := self._handle_request(_parse_request(frame), payload, envelope, sender):
                self._send_reply(envelope, reply)
        except RequestError as error:
            self._send_reply(envelope, ErrorReply(code=error.code, message=str(error)))

    def _handle_request(
        self,
        request: Request,
        payload: list[bytes],
        envelope: _Envelope,
        sender: RemoteSender | None,
    ) -> Response | None:
        if not isinstance(request, requests.Audio | requests.Heartbeat):
            self._last_request_time = time.monotonic()
        match request:
            case requests.Open() if sender is None:
                self._start_request(envelope, lambda: self._open_stream(request, envelope))
                self._deferred[envelope[0]] = _DeferredMessages()
            case requests.Open():
                raise RequestError("bad_request", "a connection carries one stream at a time")
            case requests.Configure():
                name = request.stream
                stream = _require_sender(sender).stream if name is None else self._get_stream(name)
                self._start_request(envelope, lambda: self._configure_stream(stream, request))
            case requests.AddWords() | requests.RemoveWords():
                self._start_request(envelope, lambda: self._edit_words(request))
            case requests.ListWords():
                self._start_request(envelope, lambda: self._reloader.list_words(request.stream))
            case requests.Refresh():
                self._start_request(envelope, self._refresh_files)
            case requests.Reload():
                self._start_request(envelope, self._reload_settings)
            case requests.Audio() if len(payload) != 1:
                raise RequestError("bad_request", "audio takes exactly one more frame, of samples")
            case requests.Audio():
                _require_sender(sender).write_audio(payload[0])
            case requests.Close():
                _require_sender(sender).stream.close()
            case requests.Flush(stream=None) if sender:
                sender.stream.force_final()
                return Done()
            case requests.Flush():
                name = MICROPHONE_STREAM if request.stream is None else request.stream
                self._get_stream(name).force_final()
                return Done()
            case requests.Pause() | requests.Resume():
                if self._microphone is None:
                    raise RequestError(
                        "no_microphone", "the daemon has no microphone; give it --mic"
                    )
                self._microphone.set_paused(isinstance(request, requests.Pause))
                return Done()
            case requests.GetStatus():
                return self._get_status()
            case requests.Replay():
                self._start_request(envelope, lambda: self._history.replay_events(request))
            case requests.HistoryRequest():
                sessions = self._history.sessions
                self._start_request(envelope, lambda: sessions.handle_request(request))
        return None

    def _start_request(
        self, envelope: _Envelope, work: Callable[[], Awaitable[Response | None]]
    ) -> None:
        """Run `work` in a task and send its reply, while other messages are handled."""

        async def run_request() -> None:
            try:
                if result := await work():
                    self._send_reply(envelope, result)
            except RequestError as error:
                self._send_reply(envelope, ErrorReply(code=error.code, message=str(error)))
            except Exception:
                log.exception("request handler failed")
                self._send_reply(
                    envelope, ErrorReply(code="failed", message="it failed; see the log")
                )

        if len(self._pending_requests) >= _MAX_PENDING_REQUESTS:
            raise RequestError("overloaded", "too many requests are waiting; try again later")
        self._pending_requests.add(task := asyncio.create_task(run_request()))
        task.add_done_callback(self._pending_requests.discard)

    async def _open_stream(self, request: requests.Open, envelope: _Envelope) -> None:
        try:
            self._senders[envelope[0]] = RemoteSender(
                await self._manager.open_stream(request, "zeromq", consumes_partials=False),
                RawFormat(request.rate, request.channels, request.encoding).bytes_per_second,
                send_reply=functools.partial(self._send_reply, envelope),
                on_end=functools.partial(self._senders.pop, envelope[0]),
            )
        except RequestError as error:  # sent here, ahead of the replies to later messages
            self._send_reply(envelope, ErrorReply(code=error.code, message=str(error)))
        finally:
            for frames in self._deferred.pop(envelope[0]).messages:
                self._on_message(frames)

    async def _configure_stream(
        self, stream: ServedStream, request: requests.Configure
    ) -> Response:
        await self._manager.configure_stream(
            stream,
            Overrides(
                request.words, request.grammar, language=request.language, expect=request.expect
            ),
        )
        return requests.Configured()

    async def _edit_words(self, request: requests.AddWords | requests.RemoveWords) -> Response:
        unpronounceable = await self._reloader.edit_words(request)
        is_adding = isinstance(request, requests.AddWords)
        return requests.Added(unsayable=unpronounceable) if is_adding else Done()

    async def _refresh_files(self) -> Response:
        return requests.Refreshed(commands=await self._reloader.refresh_files())

    def _get_stream(self, name: str) -> ServedStream:
        if (stream := self._manager.streams.get(name)) is None:
            raise RequestError("no_stream", f"no stream {name[:255]!r} is open; see `kiku status`")
        return stream

    def _send_reply(self, envelope: _Envelope, reply: Response) -> bool:
        """Return False if the connection has closed. A peer that does not read loses replies."""
        try:
            self._channel.send_frames(*envelope, codec.pack_message(reply))
        except zmq.ZMQError as error:
            return error.errno != zmq.EHOSTUNREACH
        return True


def _require_sender(sender: RemoteSender | None) -> RemoteSender:
    if sender is None:
        raise RequestError("no_stream", "this connection has no open stream; send `open` first")
    return sender


def _parse_request(frame: bytes) -> Request:
    if len(frame) > MAX_REQUEST_BYTES:
        raise RequestError("too_large", f"a request is limited to {MAX_REQUEST_BYTES} bytes")
    try:
        fields = codec.unpack_frame(frame)
        if request_class := codec.get_message_type(fields, requests.REQUESTS):
            return codec.from_map(request_class, fields)
    except codec.MessageError as error:
        code = "bad_version" if isinstance(error, codec.VersionError) else "bad_request"
        raise RequestError(code, str(error)) from None
    known_types = ", ".join(requests.REQUESTS)
    raise RequestError(
        "unknown_request", f"unknown request {fields['type'][:40]!r}; use one of {known_types}"
    )
