"""Serves Wyoming's clients."""

import asyncio
import contextlib
from importlib import metadata
from typing import Any

from wyoming.error import Error
from wyoming.info import AsrModel, AsrProgram, Attribution, Info
from wyoming.ping import Pong

from kiku.daemon.config.gateways import WyomingSettings
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.gateway import Gateway, close_gracefully
from kiku.daemon.gateways.wyoming import wire
from kiku.daemon.gateways.wyoming.transcription import Transcription
from kiku.daemon.streams.manager import StreamManager


class WyomingGateway(Gateway):
    def __init__(
        self, settings: WyomingSettings, manager: StreamManager, stack: contextlib.ExitStack
    ) -> None:
        assert settings.address is not None
        super().__init__("wyoming", settings.address, manager, stack)
        self._languages = settings.languages
        self._version = metadata.version("kiku")
        self.warn_if_exposed()

    async def start_server(self) -> asyncio.Server:
        return await self.serve_streams(
            lambda reader, writer: _WyomingConnection(self, reader, writer), wire.MAX_JSON_BYTES
        )

    def build_info(self) -> Info:
        assert self.manager.engine is not None
        shared: dict[str, Any] = {
            "attribution": Attribution(name="kiku", url=""),
            "installed": True,
            "version": self._version,
        }
        profile = self.manager.engine.profile
        model = AsrModel(
            name=profile,
            description=f"kiku's {profile} profile",
            languages=list(self._languages or self.manager.engine.languages),
            **shared,
        )
        program = AsrProgram(
            name="kiku",
            description="Streaming speech recognition",
            models=[model],
            supports_transcript_streaming=True,
            **shared,
        )
        return Info(asr=[program])


class _WyomingConnection:
    """Serves any number of sequential requests."""

    def __init__(
        self, gateway: WyomingGateway, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._gateway = gateway
        self._reader = reader
        self._writer = writer
        self._options: dict[str, Any] = {}
        self._transcription: Transcription | None = None

    async def serve_client(self) -> None:
        with contextlib.suppress(asyncio.IncompleteReadError):
            while header := await wire.read_header(self._reader):
                if header.type == "audio-chunk":
                    await self._handle_audio_chunk(header)
                    continue
                async for _ in wire.read_payload(self._reader, header):
                    pass
                await self._handle_event(header)

    async def close_connection(self, error: RequestError | None) -> None:
        if self._transcription and error:
            await self._transcription.abort_stream()
        elif self._transcription:  # The connection may be only half-closed.
            try:
                await self._transcription.send_transcript("sender_lost")
            except RequestError as failure:
                error = failure
        final_payload = (
            wire.encode_events(Error(text=str(error), code=error.code)) if error else b""
        )
        await close_gracefully(self._reader, self._writer, final_payload)

    async def _handle_audio_chunk(self, header: wire.Header) -> None:
        raw_format = wire.parse_audio_format(header)
        transcription = self._transcription or await self._start_transcription(header)
        async for chunk in wire.read_payload(self._reader, header):
            await transcription.write_pcm(chunk, raw_format)

    async def _handle_event(self, header: wire.Header) -> None:
        """Handle an event without audio. The protocol requires that unknown types be ignored."""
        match header.type:
            case "describe":
                self._writer.write(wire.encode_events(self._gateway.build_info()))
            case "ping":
                text = header.data.get("text")
                is_sendable = isinstance(text, str) and text.isprintable()
                self._writer.write(wire.encode_events(Pong(text if is_sendable else None)))
            case "transcribe":
                self._options = header.data
                return
            case "audio-start" if self._transcription is None:
                wire.parse_audio_format(header)
                await self._start_transcription(header)
            case "audio-stop":
                transcription = self._transcription or await self._start_transcription(header)
                await transcription.send_transcript()
                self._transcription = None
            case _:
                return
        await self._writer.drain()

    async def _start_transcription(self, header: wire.Header) -> Transcription:
        transcription = Transcription(self._gateway.manager, self._writer, header.release)
        await transcription.open_stream(self._options)
        self._transcription, self._options = transcription, {}
        self._gateway.listener.protect_connection(self._writer.transport, transcription.has_stream)
        return transcription
