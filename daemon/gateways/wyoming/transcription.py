"""One request: the audio up to `audio-stop`, and its transcript."""

import asyncio
import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

from wyoming.asr import Transcript, TranscriptChunk, TranscriptStart, TranscriptStop

from kiku.clients.messages import Event, FinalEvent
from kiku.clients.spacing import join_texts
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.gateway_stream import GatewayStream
from kiku.daemon.gateways.wav_headers import WavHeaderStripper
from kiku.daemon.gateways.wyoming.wire import encode_events
from kiku.daemon.logs import log
from kiku.daemon.streams.manager import StreamManager
from kiku.daemon.words.common_words import is_common_text
from kiku.decoder.custom.words.entries import MAX_LENGTH, WordEntry, format_entry, parse_words
from kiku.decoder.errors import ModelError
from kiku.dsp.errors import AudioError
from kiku.dsp.pcm import RawFormat

_CHUNKS_REPLACE_SINCE = (1, 11)
"""In earlier releases of the protocol, a chunk is appended to those before it."""


class Transcription:
    def __init__(
        self, manager: StreamManager, writer: asyncio.StreamWriter, release: tuple[int, ...]
    ) -> None:
        self._gateway_stream = GatewayStream(
            manager, "wyoming", self._handle_event, consumes_partials=False
        )
        self._manager = manager
        self._writer = writer
        self._chunks_replace = release >= _CHUNKS_REPLACE_SINCE
        self._header_stripper = WavHeaderStripper()
        self._text = ""
        self._language: str | None = None
        self._streamed_length = 0

    async def open_stream(self, options: Mapping[str, Any]) -> None:
        """Open the stream. `options` is the data of `transcribe`. Raises RequestError."""
        base_request = dataclasses.replace(
            self._gateway_stream.request, language=self._get_requested_language(options)
        )
        words = await asyncio.to_thread(_build_word_list, options)
        self._gateway_stream.request = dataclasses.replace(base_request, words=words or None)
        try:
            await self._gateway_stream.ensure_stream()
        except RequestError as error:
            if error.code != "bad_words":
                raise
            log.warning("ignored a Wyoming client's names and terms", reason=str(error))
            self._gateway_stream.request = base_request
            await self._gateway_stream.ensure_stream()
        self._send_bytes(encode_events(TranscriptStart()))

    async def write_pcm(self, data: bytes, raw_format: RawFormat) -> None:
        """Raises RequestError."""
        try:
            samples = self._header_stripper.strip_header(data)
        except AudioError as error:
            raise RequestError("bad_audio", str(error)) from None
        await self._gateway_stream.write_pcm(
            samples, self._header_stripper.raw_format or raw_format
        )

    async def send_transcript(self, reason: str = "closed") -> None:
        """Send the transcript, or raise RequestError if it would not cover all the audio.

        Home Assistant acts on the first transcript, and never reads a later error.
        """
        await self._gateway_stream.finish_stream(reason)
        if self._gateway_stream.state.failure:
            raise self._gateway_stream.state.failure
        self._send_bytes(
            encode_events(Transcript(self._text, language=self._language), TranscriptStop())
        )

    async def abort_stream(self) -> None:
        """Close the stream without a transcript. Subscribers still get its finals."""
        await self._gateway_stream.finish_stream("error")

    def has_stream(self) -> bool:
        return self._gateway_stream.has_stream

    def _get_requested_language(self, options: Mapping[str, Any]) -> str | None:
        """Return None for a monolingual model, to which Home Assistant also sends a language."""
        language, engine = options.get("language"), self._manager.engine
        return str(language) if language and engine and engine.is_multilingual else None

    def _handle_event(self, event: Event) -> None:
        if not (isinstance(event, FinalEvent) and event.text):
            return
        self._text = join_texts((self._text, event.text), event.language)
        self._language = event.language
        # A client may read nothing until `audio-stop`. The next chunk covers a skipped one.
        if not self._writer.transport.get_write_buffer_size():
            start = 0 if self._chunks_replace else self._streamed_length
            self._send_bytes(encode_events(TranscriptChunk(self._text[start:])))
            self._streamed_length = len(self._text)

    def _send_bytes(self, data: bytes) -> None:
        if not self._writer.is_closing():
            self._writer.write(data)


def _build_word_list(options: Mapping[str, Any]) -> str:
    """Return the names and terms as a word list. They are hints, so invalid ones are omitted.

    So are common English words, such as the area "Kitchen". Blocks, so call it off the event loop.
    """
    lines: list[str] = []
    for key in ("transcript_names", "transcript_terms"):
        for name in names if isinstance(names := options.get(key), list) else ():
            text = " ".join(name.split()) if isinstance(name, str) else ""
            if 0 < len(text) <= MAX_LENGTH and not is_common_text(text):
                line = format_entry(WordEntry(text))
                with contextlib.suppress(ModelError):
                    lines += map(format_entry, parse_words(line, key))
    return "\n".join(lines)
