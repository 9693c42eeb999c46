"""Serves Vosk's clients."""

import asyncio
import contextlib
import dataclasses
import re
from http import HTTPStatus

from aiohttp import web

from kiku.clients.messages import Event, FinalEvent, PartialEvent, SpeechEndEvent
from kiku.daemon.config.gateways import VoskSettings
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.gateway import Gateway
from kiku.daemon.gateways.gateway_stream import MIN_PUSH_S, GatewayStream
from kiku.daemon.gateways.http_protocol import disable_aiohttp_logging
from kiku.daemon.gateways.http_websocket import WebSocket
from kiku.daemon.gateways.json_messages import parse_json_object
from kiku.daemon.gateways.origins import OriginPolicy, get_header
from kiku.daemon.gateways.read_ahead import ReadAheadQueue
from kiku.daemon.gateways.vosk.config import Config
from kiku.daemon.gateways.vosk.format_check import DEFAULT_FORMAT, FormatCheck
from kiku.daemon.gateways.vosk.results import ResultBuffer
from kiku.daemon.gateways.wav_headers import WavHeaderStripper
from kiku.daemon.logs import log
from kiku.daemon.streams.manager import StreamManager
from kiku.decoder.options import FIXED_ENDPOINT_S
from kiku.dsp.errors import AudioError

_COMMAND_IN_BINARY = re.compile(rb'\{ ?"(eof|reset)" ?: ?1 ?\}')
_LIVE_WAIT_FRACTION = 0.5
"""Of a message's duration. A longer wait for its results could make a live client lag."""
_HANDSHAKE_TIMEOUT_S = 10.0
_PING_INTERVAL_S = 10.0
"""Jigasi drops a participant whose socket has been idle for 30 s."""
_ASTERISK_SUBPROTOCOL = "ws"


class VoskGateway(Gateway):
    def __init__(
        self, settings: VoskSettings, manager: StreamManager, stack: contextlib.ExitStack
    ) -> None:
        assert settings.address is not None
        super().__init__("vosk", settings.address, manager, stack, is_http=True)
        self._origin_policy = OriginPolicy(self.address)
        self.warn_if_exposed()

    async def start_server(self) -> asyncio.Server:
        disable_aiohttp_logging()
        # Until a connection's first request, `keepalive_timeout` counts from when it is accepted.
        server = web.Server(
            self._handle_request, access_log=None, keepalive_timeout=_HANDSHAKE_TIMEOUT_S
        )
        return await asyncio.get_running_loop().create_server(server, sock=self.listener)

    async def _handle_request(self, request: web.BaseRequest) -> web.StreamResponse:
        """Serve a WebSocket at any path."""
        if not self._is_origin_allowed(request):
            origin = get_header(request.headers, "Origin")[:200]
            log.warning("refused an origin that is not in vosk.origins", origin=origin)
            return _build_error(HTTPStatus.FORBIDDEN, "This origin is not in vosk.origins.")
        socket = WebSocket([_ASTERISK_SUBPROTOCOL])
        if not socket.response.can_prepare(request):
            return _build_error(HTTPStatus.UPGRADE_REQUIRED, "This port needs a WebSocket client.")
        await socket.accept_upgrade(request)
        await self.handle_connection(
            _VoskConnection(self, socket, request.transport), request.transport
        )
        return socket.response

    def _is_origin_allowed(self, request: web.BaseRequest) -> bool:
        # Some WebSocket libraries send the server's address as their origin.
        if "Origin" not in request.headers or self._origin_policy.is_same_origin(request.headers):
            return True
        return get_header(request.headers, "Origin") in map(
            str.lower, self.manager.settings.vosk.origins
        )


def _build_error(status: HTTPStatus, message: str) -> web.Response:
    headers = {"Upgrade": "websocket"} if status is HTTPStatus.UPGRADE_REQUIRED else None
    response = web.Response(status=status, text=f"{message}\n", headers=headers)
    response.force_close()
    return response


class _VoskConnection:
    def __init__(
        self, gateway: Gateway, socket: WebSocket, transport: asyncio.Transport | None
    ) -> None:
        manager = gateway.manager
        self._socket = socket
        max_total_bytes = manager.settings.api.max_upload_mb * 1_000_000
        self._inbox = ReadAheadQueue(socket.receive_message, max_total_bytes)
        self._config = Config()
        self._gateway_stream = gateway_stream = GatewayStream(manager, "vosk", self._handle_event)
        # Vosk's clients expect an endpoint after a fixed silence.
        endpoint_s = manager.settings.streams.endpoint_silence_s or FIXED_ENDPOINT_S
        gateway_stream.request = dataclasses.replace(
            gateway_stream.request, endpoint_silence_s=endpoint_s
        )
        gateway.listener.protect_connection(transport, lambda: gateway_stream.has_stream)
        self._header_stripper = WavHeaderStripper()
        self._format_check = FormatCheck()
        assert manager.engine is not None
        self._results = ResultBuffer(manager.engine.initial_language)
        self._is_reply_pending = False

    async def serve_client(self) -> None:
        ping_task = asyncio.create_task(self._send_pings())
        try:
            with self._inbox:
                await self._handle_messages()
        finally:
            ping_task.cancel()

    async def close_connection(self, error: RequestError | None) -> None:
        await self._gateway_stream.finish_stream("error" if error else "sender_lost")
        is_answerable = error is None or (error.code == "stopping" and self._gateway_stream.stream)
        if self._results.has_text or (self._is_reply_pending and is_answerable):
            await self._send_reply(self._results.pop_merged_finals(self._config))
        await self._socket.close(error)

    async def _send_pings(self) -> None:
        """Pongs are not checked, since they can queue behind audio."""
        with contextlib.suppress(ConnectionError):
            while True:
                await asyncio.sleep(_PING_INTERVAL_S)
                await self._socket.response.ping()

    async def _handle_messages(self) -> None:
        while True:
            message = await self._inbox.get_message()
            if isinstance(message, bytes) and not _COMMAND_IN_BINARY.fullmatch(message):
                await self._handle_audio(message)
                continue
            command = parse_json_object(message) or {}
            if "config" in command:
                await self._apply_config(command["config"])
            elif "eof" in command:
                self._is_reply_pending = True
                await self._gateway_stream.finish_stream()
                if self._gateway_stream.state.failure:
                    raise self._gateway_stream.state.failure
                return
            elif "reset" in command:
                self._is_reply_pending = True
                await self._gateway_stream.force_final()
                await self._send_reply(self._results.pop_merged_finals(self._config))
            else:
                raise RequestError(
                    "bad_request",
                    'text must be JSON with "config", "eof" or "reset"; send audio as binary',
                )

    async def _apply_config(self, fields: object) -> None:
        old_config, self._config = self._config, self._config.apply_update(fields)
        gateway_stream, phrases = self._gateway_stream, self._config.phrase_list
        gateway_stream.request = dataclasses.replace(
            gateway_stream.request, alternatives=self._config.max_alternatives
        )
        gateway_stream.phrases = phrases or None
        if (phrases, self._config.max_alternatives) != (
            old_config.phrase_list,
            old_config.max_alternatives,
        ):
            await gateway_stream.finish_stream()  # The next audio opens a stream that has them.

    async def _handle_audio(self, message: bytes) -> None:
        self._is_reply_pending = True
        try:
            samples = self._header_stripper.strip_header(message)
        except AudioError as error:
            raise RequestError("bad_audio", str(error)) from None
        raw_format = self._header_stripper.raw_format or DEFAULT_FORMAT
        if self._config.sample_rate and self._config.sample_rate != raw_format.rate:
            raw_format = dataclasses.replace(raw_format, rate=self._config.sample_rate)
        if samples and not self._header_stripper.raw_format:
            await self._gateway_stream.ensure_stream()
            self._publish_warning(
                self._format_check.check_audio(samples, has_rate=bool(self._config.sample_rate))
            )
        await self._gateway_stream.write_pcm(samples, raw_format)
        await self._wait_for_results(len(samples) / raw_format.bytes_per_second)
        if self._gateway_stream.state.failure:
            raise self._gateway_stream.state.failure
        await self._send_reply(self._results.pop_reply(self._config))

    async def _wait_for_results(self, message_s: float) -> None:
        if self._gateway_stream.state.is_idle:
            return
        if not self._gateway_stream.realtime_detector.is_live:
            await self._gateway_stream.wait_until_idle()
        elif message_s >= MIN_PUSH_S:  # Otherwise the next reply is soon enough.
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LIVE_WAIT_FRACTION * message_s):
                    await self._gateway_stream.wait_until_idle()

    async def _send_reply(self, text: str) -> None:
        """Ignore a disconnect, since the client's queued audio must still be decoded."""
        self._is_reply_pending = False
        with contextlib.suppress(ConnectionError):
            await self._socket.response.send_str(text)

    def _handle_event(self, event: Event) -> None:
        if isinstance(event, PartialEvent):
            self._results.add_partial(event)
        elif isinstance(event, FinalEvent):
            self._results.add_final(event, self._gateway_stream.state.offset_s, self._config)
        elif isinstance(event, SpeechEndEvent):
            offset_s = self._gateway_stream.state.offset_s
            self._publish_warning(
                self._format_check.check_utterance(offset_s + event.start, offset_s + event.end)
            )

    def _publish_warning(self, message: str | None) -> None:
        """Send a warning to subscribers and the log. Vosk's protocol has no message for one."""
        if message and self._gateway_stream.stream:
            self._gateway_stream.stream.publish_warning("suspect_audio", message)
