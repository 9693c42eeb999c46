"""POST /asr and /detect-language, as Bazarr's Whisper provider calls them."""

import asyncio
import contextlib
from typing import NamedTuple

from aiohttp import web

from kiku.clients.messages import FinalEvent
from kiku.clients.requests import Open
from kiku.clients.transcripts import format_transcript
from kiku.daemon.gateways.api.errors import ParameterError
from kiku.daemon.gateways.api.openai.form import build_custom_words
from kiku.daemon.gateways.api.parameters import Parameters, pop_privacy_options
from kiku.daemon.gateways.api.text_formatting import rank_languages
from kiku.daemon.gateways.api.upload import Upload
from kiku.decoder.text.languages import AUTO, LANGUAGE_NAMES
from kiku.dsp.pcm import RawFormat

_OUTPUT_FORMATS = {"txt": "text", "srt": "srt", "vtt": "vtt"}
_DETECTION_WORD_COUNT = 60
"""Detection stops after this many words, however late in the recording they come."""


class _Options(NamedTuple):
    parameters: Parameters
    """Those that are still unread."""
    raw_format: RawFormat | None


class _BazarrUpload(Upload):
    headerless_advice = "send bare 16 kHz mono s16le samples with encode=false"

    async def read_options(self) -> _Options:
        parameters = Parameters(await self.spool_form("audio_file"))
        parameters.ignore_names("video_file", "vad_filter")
        is_raw = parameters.pop_choice("encode", ("true", "false")) == "false"
        return _Options(parameters, RawFormat() if is_raw else None)


class SubtitleExchange(_BazarrUpload):
    async def build_response(self) -> None:
        parameters, raw_format = await self.read_options()
        if parameters.pop_choice("task", ("transcribe", "translate")) == "translate":
            raise ParameterError("task", "kiku only transcribes, in the language of the audio")
        output_format = _OUTPUT_FORMATS[parameters.pop_choice("output", _OUTPUT_FORMATS) or "txt"]
        prompt = parameters.pop_string("initial_prompt") or ""
        request = Open(
            stream="bazarr",
            language=parameters.pop_string("language"),
            words=await asyncio.to_thread(build_custom_words, prompt, ()),
            speakers="off",
            **pop_privacy_options(parameters),
        )
        parameters.reject_remaining()
        (finals,) = await self.transcribe_channels(request, raw_format=raw_format)
        text = await asyncio.to_thread(format_transcript, finals, output_format)
        self.response = web.Response(text=text)


class LanguageDetectionExchange(_BazarrUpload):
    async def build_response(self) -> None:
        parameters, raw_format = await self.read_options()
        parameters.reject_remaining()
        request = Open(stream="bazarr", language=AUTO, speakers="off", store=False)
        finals: list[FinalEvent] = []
        async with contextlib.aclosing(self.stream_finals(request, raw_format)) as stream:
            async for final in stream:
                finals += [final] if final.words else []
                if sum(len(each.words) for each in finals) >= _DETECTION_WORD_COUNT:
                    break
        code = next(iter(rank_languages(finals)), "und")
        name = LANGUAGE_NAMES.get(code, "undetermined").lower()
        self.response = web.json_response({"detected_language": name, "language_code": code})
