"""A recording is the page's microphone audio from Start to Stop. It outlives its connections.

The page numbers a recording's samples from 0 and buffers them until they are confirmed. After a
reconnection the recording continues in the same stream if that is still open. Otherwise it
continues in a new stream, after the last word that the history holds of the previous one.
"""

import asyncio
import contextlib
import dataclasses
import re
import time
from dataclasses import dataclass
from weakref import WeakValueDictionary

from kiku.clients import codec
from kiku.clients.messages import (
    EndEvent,
    Event,
    FinalEvent,
    SpeechEndEvent,
    SpeechStartEvent,
    parse_event,
)
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.gateway_stream import GatewayStream
from kiku.daemon.gateways.web.archive import iterate_pages
from kiku.daemon.outputs.sessions import Sessions
from kiku.daemon.streams.manager import StreamManager
from kiku.dsp.pcm import RawFormat

_STREAM_NAME = "browser"
_NUMBERED_STREAM_NAME = re.compile(rf"{_STREAM_NAME}-[0-9]{{1,6}}")
_UTTERANCE_TIMEOUT_S = 60.0
"""Replaces `limits.sender_timeout_s` during speech, where ending the stream would split a word."""
_IDLE_POLL_S = 1.0
_ONSET_MARGIN_S = 3.0
"""Upper bound on how far decoding runs into speech before its `speech_start` is published."""
_WORD_END_MARGIN_S = 0.1
_MAX_LIVE_BACKLOG_S = 5.0
"""Audio that waited longer than this in the page is marked as delayed."""
_ENDED_RETENTION_S = 60.0
"""Viewers read an ended stream's last events later, and still need `is_delayed` for them."""


@dataclass(frozen=True)
class Hello:
    """The first message of a microphone connection."""

    rate: int = 0
    tab: str | None = None
    """Identifies the browser tab. Without it the recording is not resumable."""
    sent_at_ms: int = 0
    """On the page's clock. It orders the connection attempts of one tab."""
    first_sample: int = 0
    """The oldest sample in the page's buffer."""
    confirmed_sample: int = 0
    """Less than `first_sample` if the buffer has overflowed."""
    captured_sample: int = 0
    stream: str | None = None
    """This and the next two repeat the recording's last `opened` message, if it has had one."""
    stream_id: str | None = None
    start_sample: int = 0

    def __post_init__(self) -> None:
        indices = self.first_sample, self.confirmed_sample, self.captured_sample, self.start_sample
        if not all(0 <= index < 2**53 for index in indices):
            raise ValueError("a sample index must be from 0 to 2^53 - 1")


class Recording:
    """The part of a recording that one stream decodes. Indices count from the recording's start."""

    def __init__(
        self, manager: StreamManager, raw_format: RawFormat, start_sample: int, lock: asyncio.Lock
    ) -> None:
        self.start_sample = start_sample
        """The index of the stream's first sample."""
        self.stream_name = self.stream_id = ""
        self.hello = Hello()
        """The `Hello` of the connection that may call `write_pcm`, compared by identity."""
        self._manager = manager
        self._raw_format = raw_format
        self._lock = lock
        self._gateway_stream = GatewayStream(
            manager, "web", self._handle_event, consumes_partials=False
        )
        self._gateway_stream.on_progress = self._confirm_silence
        self._received_byte_count = 0
        self._last_write_at = time.monotonic()
        self._confirmed_s = 0.0
        self._delayed_until_s = 0.0
        self._is_in_speech = False

    @property
    def is_open(self) -> bool:
        return self._gateway_stream.stream is not None and self._gateway_stream.stream.is_open

    @property
    def received_sample(self) -> int:
        """The index of the next sample to write."""
        return self.start_sample + self._received_byte_count // self._raw_format.frame_bytes

    @property
    def confirmed_sample(self) -> int:
        """All words before this index are in published finals."""
        confirmed_count = round(self._confirmed_s * self._raw_format.rate)
        return min(self.start_sample + confirmed_count, self.received_sample)

    async def open_stream(self, name: str, lost_sample_count: int) -> None:
        """Raises RequestError."""
        self._gateway_stream.request = dataclasses.replace(
            self._gateway_stream.request, stream=name
        )
        stream = await self._gateway_stream.ensure_stream()
        self.stream_name, self.stream_id = stream.name, stream.stream_id
        if lost_sample_count > 0:
            lost_s = lost_sample_count / self._raw_format.rate
            stream.publish_warning(
                "audio_dropped",
                f"{lost_s:.1f} s of microphone audio was lost, "
                "because the page's buffer overflowed before it could be sent",
            )

    async def write_pcm(self, data: bytes, hello: Hello) -> bool:
        """Return False if the stream has closed or `hello` was replaced. Raises RequestError."""
        async with self._lock:
            if self._gateway_stream.state.failure:
                raise self._gateway_stream.state.failure
            if hello is not self.hello or not self.is_open:
                return False
            await self._gateway_stream.write_pcm(data, self._raw_format)
            self._received_byte_count += len(data)
            self._last_write_at = time.monotonic()
            return True

    def update_backlog(self, captured_sample: int) -> None:
        """`captured_sample` is the number of samples that the page has captured so far."""
        live_sample = captured_sample - _MAX_LIVE_BACKLOG_S * self._raw_format.rate
        if live_sample > self.received_sample:
            self._delayed_until_s = (live_sample - self.start_sample) / self._raw_format.rate

    def is_delayed(self, audio_time: float) -> bool:
        return audio_time < self._delayed_until_s

    async def finish_stream(self, reason: str) -> None:
        """Close the stream, and wait until it has ended."""
        await self._gateway_stream.finish_stream(reason)

    async def finish_when_idle(self) -> None:
        """Wait until the stream has ended, and close it after the sender timeout."""
        while self.is_open:
            self._gateway_stream.keep_alive()
            timeout_s = self._manager.settings.limits.sender_timeout_s
            if self._is_in_speech:
                timeout_s = max(timeout_s, _UTTERANCE_TIMEOUT_S)
            if (
                self._gateway_stream.state.is_idle
                and time.monotonic() - self._last_write_at > timeout_s
            ):
                break
            await asyncio.sleep(_IDLE_POLL_S)
        await self.finish_stream("sender_lost")

    def _handle_event(self, event: Event) -> None:
        if isinstance(event, SpeechStartEvent | SpeechEndEvent):
            self._is_in_speech = isinstance(event, SpeechStartEvent)
        self._confirmed_s = max(self._confirmed_s, _get_confirmed_s(event))

    def _confirm_silence(self) -> None:
        if not self._is_in_speech and self._gateway_stream.state.next_final_s is None:
            self._confirmed_s = max(
                self._confirmed_s, self._gateway_stream.state.decoded_s - _ONSET_MARGIN_S
            )


class Recordings:
    """The recordings of all tabs."""

    def __init__(self, manager: StreamManager, sessions: Sessions) -> None:
        self._manager = manager
        self._sessions = sessions
        self._by_stream_id: dict[str, Recording] = {}
        self._tab_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._tasks: set[asyncio.Task[None]] = set()

    def is_delayed(self, stream_id: str, audio_time: float) -> bool:
        """Whether the stream's audio at `audio_time` came from a page's backlog."""
        recording = self._by_stream_id.get(stream_id)
        return recording is not None and recording.is_delayed(audio_time)

    async def attach_connection(self, hello: Hello) -> Recording:
        """Resume or start a recording. Raises RequestError, AudioError and ConnectionError."""
        raw_format = RawFormat(hello.rate)
        lock = asyncio.Lock()
        if hello.tab:
            lock = self._tab_locks.setdefault(hello.tab, lock)
        async with lock:
            recording = await self._resume_recording(hello) or await self._open_recording(
                hello, raw_format, lock
            )
            recording.hello = hello
            recording.update_backlog(hello.captured_sample)
            return recording

    async def _resume_recording(self, hello: Hello) -> Recording | None:
        """Return the tab's open recording if `hello` continues it without a gap, or finish it."""
        for recording in list(self._by_stream_id.values()):
            if not hello.tab or recording.hello.tab != hello.tab:
                continue
            if recording.is_open:
                if hello.sent_at_ms < recording.hello.sent_at_ms:
                    raise ConnectionAbortedError("the tab has made a later connection")
                is_contiguous = hello.first_sample <= recording.received_sample
                if recording.stream_id == hello.stream_id and is_contiguous:
                    return recording
                recording.hello = hello
            await recording.finish_stream("sender_lost")
        return None

    async def _open_recording(
        self, hello: Hello, raw_format: RawFormat, lock: asyncio.Lock
    ) -> Recording:
        confirmed_sample = max(hello.confirmed_sample, await self._read_confirmed_sample(hello))
        start_sample = max(confirmed_sample, hello.first_sample)
        recording = Recording(self._manager, raw_format, start_sample, lock)
        await recording.open_stream(self._choose_name(hello), start_sample - confirmed_sample)
        self._by_stream_id[recording.stream_id] = recording
        self._tasks.add(task := asyncio.create_task(self._expire_recording(recording)))
        task.add_done_callback(self._tasks.discard)
        return recording

    async def _read_confirmed_sample(self, hello: Hello) -> int:
        """Read it from the history, since the last `progress` messages may have been lost."""
        confirmed_s = 0.0
        if hello.stream_id:
            with contextlib.suppress(RequestError):  # The history no longer has that session.
                async for page in iterate_pages(self._sessions, hello.stream_id):
                    events = (parse_event(codec.unpack_frame(frame)) for frame in page.events)
                    confirmed_s = max([confirmed_s, *map(_get_confirmed_s, events)])
        return min(hello.start_sample + round(confirmed_s * hello.rate), hello.captured_sample)

    def _choose_name(self, hello: Hello) -> str:
        """A resumed recording keeps its numbered name, since overlays follow streams by name."""
        name = hello.stream or ""
        is_reusable = _NUMBERED_STREAM_NAME.fullmatch(name) and name not in self._manager.streams
        return name if is_reusable else _STREAM_NAME

    async def _expire_recording(self, recording: Recording) -> None:
        await recording.finish_when_idle()
        await asyncio.sleep(_ENDED_RETENTION_S)
        del self._by_stream_id[recording.stream_id]


def _get_confirmed_s(event: Event | None) -> float:
    """Return the stream time before which `event` proves that no audio needs to be resent."""
    if isinstance(event, FinalEvent) and event.words:
        return min(event.words[-1].end + _WORD_END_MARGIN_S, event.audio_time)
    if isinstance(event, EndEvent):
        # Audio that made the decoder fail is skipped, or it would be sent again forever.
        return event.audio_time - (0 if event.reason == "error" else _ONSET_MARGIN_S)
    return 0.0
