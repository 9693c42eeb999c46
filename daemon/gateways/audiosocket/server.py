"""Accepts calls from Asterisk. The protocol carries no text, so only subscribers get results."""

import asyncio
import contextlib
import dataclasses
import time
import uuid
import weakref

from kiku.daemon.config.gateways import AudioSocketSettings
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.audiosocket import wire
from kiku.daemon.gateways.audiosocket.format_detection import AudioChunk, FormatDetector
from kiku.daemon.gateways.gateway import Gateway, close_gracefully
from kiku.daemon.gateways.gateway_stream import GatewayStream
from kiku.daemon.logs import log
from kiku.daemon.streams.manager import StreamManager
from kiku.dsp.pcm import PcmConverter

_READ_BYTES = 1 << 16
_KEEPALIVE_INTERVAL_S = 0.4
"""Asterisk ends a call after 2 s without audio in either direction."""
_SILENCE_TIMEOUT_S = 0.8
"""Ends the utterance of a phone with silence suppression, which sends no packets in a pause."""
_ANSWER_SILENCE_TIMEOUT_S = 4.0
"""Replaces that under `expect`, where the decoder gets silence and finds the endpoint itself."""


class AudioSocketGateway(Gateway):
    def __init__(
        self, settings: AudioSocketSettings, manager: StreamManager, stack: contextlib.ExitStack
    ) -> None:
        assert settings.address is not None
        super().__init__("audiosocket", settings.address, manager, stack)
        self._calls: weakref.WeakSet[_Call] = weakref.WeakSet()
        self.warn_if_exposed()

    async def start_server(self) -> asyncio.Server:
        return await self.serve_streams(self._create_call)

    def flush_audio(self) -> None:
        for call in self._calls:
            call.flush_audio()

    def _create_call(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> _Call:
        self._calls.add(call := _Call(self, reader, writer))
        return call


class _Call:
    def __init__(
        self, gateway: Gateway, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._gateway_stream = gateway_stream = GatewayStream(
            gateway.manager,
            "audiosocket",
            lambda _: None,
            keeps_idle_stream=True,
            consumes_partials=False,
        )
        self._audio_kind = wire.AUDIO_8_KHZ
        self._idle_since: float | None = None
        """None during a write, which may wait for the decoder."""
        self._has_open_audio = False
        self._force_final_task: asyncio.Task[None] | None = None
        """A task, so that keepalive silence is still sent while the final is decoded."""
        self._end_reason = "closed"
        self._detector = FormatDetector(wire.AUDIO[self._audio_kind])
        self._has_warned = False
        gateway.listener.protect_connection(writer.transport, lambda: gateway_stream.has_stream)

    async def serve_client(self) -> None:
        # Asterisk ends a call by closing, and resets it if keepalive silence is still unread.
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            call_id = await self._read_call_id()
            self._gateway_stream.request = dataclasses.replace(
                self._gateway_stream.request, stream=call_id
            )
            await self._gateway_stream.ensure_stream()
            keepalive_task = asyncio.create_task(self._run_keepalive())
            try:
                await self._receive_packets(call_id)
            finally:
                keepalive_task.cancel()

    async def close_connection(self, error: RequestError | None) -> None:
        try:
            await self._write_audio(self._detector.flush_frames())
        except RequestError as flush_error:
            log.warning("dropped a call's buffered audio", reason=str(flush_error))
            error = error or flush_error
        stream = self._gateway_stream.stream
        if error and error.code == "bad_audio" and stream and stream.is_open:
            stream.publish_warning(error.code, str(error))
        await self._gateway_stream.finish_stream("error" if error else self._end_reason)
        await close_gracefully(self._reader, self._writer, wire.Packet(wire.HANG_UP).encode_bytes())

    def flush_audio(self) -> None:
        """Push the format detector's buffer without waiting for capacity in the stream's queue."""
        with contextlib.suppress(RequestError):  # The audio is compressed.
            if (stream := self._gateway_stream.stream) and (chunk := self._detector.flush_frames()):
                converter = PcmConverter(chunk.raw_format)
                stream.push_samples(converter.convert_bytes(chunk.data))
                stream.push_samples(converter.flush_samples())

    async def _read_call_id(self) -> str:
        if await self._reader.readexactly(len(wire.CALL_ID_HEADER)) != wire.CALL_ID_HEADER:
            raise RequestError(
                "bad_request", "this port speaks AudioSocket, which begins with the call's UUID"
            )
        return str(uuid.UUID(bytes=await self._reader.readexactly(16)))

    async def _receive_packets(self, call_id: str) -> None:
        """Ignore the packet types and keys that a later Asterisk may add."""
        packets = wire.PacketReader()
        self._idle_since = time.monotonic()
        while data := await self._read_data():
            arrival_time = time.monotonic()
            for kind, payload in packets.parse_packets(data):
                if marked_format := wire.AUDIO.get(kind):
                    if kind != self._audio_kind:
                        await self._write_audio(self._detector.flush_frames())
                        self._audio_kind, self._detector = kind, FormatDetector(marked_format)
                    await self._write_audio(self._detector.add_frame(payload, arrival_time))
                    self._idle_since = time.monotonic()
                elif kind == wire.DTMF and (key := wire.DTMF_KEYS.get(payload.upper())):
                    (await self._gateway_stream.ensure_stream()).press_key(key)
                elif kind == wire.ERROR:
                    log.warning("Asterisk reported an error", call=call_id, code=payload[:8].hex())
                    self._end_reason = "sender_lost"
                    return
                elif kind == wire.HANG_UP:
                    return

    async def _read_data(self) -> bytes:
        """Flush the format detector if no data arrives for `_SILENCE_TIMEOUT_S`."""
        if self._detector.has_buffered_audio:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_SILENCE_TIMEOUT_S):
                    return await self._reader.read(_READ_BYTES)
            await self._write_audio(self._detector.flush_frames())
        return await self._reader.read(_READ_BYTES)

    async def _write_audio(self, chunk: AudioChunk | None) -> None:
        if chunk is None:
            return
        if chunk.warning and not self._has_warned and self._gateway_stream.stream:
            self._has_warned = True
            self._gateway_stream.stream.publish_warning("suspect_audio", chunk.warning)
        idle_since, self._idle_since = self._idle_since, None
        await self._gateway_stream.write_pcm(chunk.data, chunk.raw_format)
        self._has_open_audio, self._idle_since = True, idle_since

    async def _run_keepalive(self) -> None:
        while not self._writer.is_closing():
            await asyncio.sleep(_KEEPALIVE_INTERVAL_S)
            idle_s = time.monotonic() - self._idle_since if self._idle_since else 0.0
            if (
                idle_s >= _KEEPALIVE_INTERVAL_S
                and not self._writer.transport.get_write_buffer_size()
            ):
                sample_count = wire.AUDIO[self._audio_kind].rate // wire.FRAMES_PER_SECOND
                self._writer.write(
                    wire.Packet(self._audio_kind, bytes(2 * sample_count)).encode_bytes()
                )
            if idle_s < _KEEPALIVE_INTERVAL_S or not self._has_open_audio:
                continue
            stream = self._gateway_stream.stream
            if stream and stream.customization.expect and idle_s < _ANSWER_SILENCE_TIMEOUT_S:
                self._gateway_stream.push_silence(_KEEPALIVE_INTERVAL_S)
            elif idle_s >= _SILENCE_TIMEOUT_S:
                self._has_open_audio = False
                self._force_final_task = asyncio.create_task(self._gateway_stream.force_final())
