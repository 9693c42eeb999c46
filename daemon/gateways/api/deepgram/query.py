"""Parses the query parameters of /v1/listen."""

import asyncio
import contextlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from aiohttp import web

from kiku.clients.requests import Open
from kiku.daemon.gateways.api.deepgram.formatting import Formatting, pop_formatting
from kiku.daemon.gateways.api.errors import ParameterError
from kiku.daemon.gateways.api.parameters import (
    Parameters,
    parse_endpoint_silence_s,
    pop_privacy_options,
)
from kiku.daemon.gateways.api.terms import build_word_list
from kiku.decoder.custom.words.entries import MAX_BOOST, WordEntry
from kiku.decoder.text.languages import AUTO, parse_language_code
from kiku.dsp.errors import AudioError
from kiku.dsp.pcm import RawFormat

HEADERLESS_ADVICE = "describe bare samples with encoding and sample_rate"

_RAW_ENCODINGS = {"linear16": "s16le", "linear32": "f32le", "mulaw": "mulaw", "alaw": "alaw"}
_CODECS = ("opus", "ogg-opus", "flac", "mp3", "aac", "amr-nb", "amr-wb", "speex")
_KEYWORD_WITH_BOOST = re.compile(r"(.+):([-+]?(?:\d*+\.)?\d++)")
_UTTERANCE_PAUSE_S = 0.8
# These choose among Deepgram's models, concern its accounts, or request kiku's fixed behaviour.
_IGNORED_PARAMETERS = (
    *("model", "version", "tier", "language_hint", "no_delay", "mip_opt_out"),
    *("diarize_version", "callback_method", "custom_topic_mode", "custom_intent_mode"),
)


@dataclass(frozen=True, kw_only=True)
class Query:
    request: Open
    encoding: str | None
    raw_format: RawFormat | None
    """None for a container."""
    channel_count: int
    is_multichannel: bool
    keywords: Sequence[WordEntry]
    has_punctuation: bool
    formatting: Formatting
    has_paragraphs: bool
    utterance_pause_s: float | None
    """None unless `utterances` is requested."""
    has_endpointing: bool
    has_speech_started: bool
    utterance_end_s: float | None
    extra: dict[str, str]

    @property
    def detects_language(self) -> bool:
        return self.request.language == AUTO

    @property
    def language_code(self) -> str | None:
        """That of the requested language. None if there is none, or the stream will reject it."""
        with contextlib.suppress(ValueError):
            return (
                None if self.detects_language else parse_language_code(self.request.language or "")
            )
        return None


async def read_request_query(request: web.Request) -> Query:
    """Parse the query in a thread, since it may have thousands of terms. Raises ParameterError."""
    return await asyncio.to_thread(lambda: read_query(request.query.items()))


def read_query(pairs: Iterable[tuple[str, str]]) -> Query:
    parameters = Parameters(pairs)
    encoding = parameters.pop_choice("encoding", (*_RAW_ENCODINGS, *_CODECS))
    channel_count, rate = (
        _pop_positive_integer(parameters, "channels") or 1,
        _pop_positive_integer(parameters, "sample_rate"),
    )
    keywords = list(map(_parse_keyword, parameters.pop_strings("keywords")))
    endpointing = (parameters.pop_string("endpointing") or "true").lower()
    silence_ms = None if endpointing in ("true", "false") else endpointing
    is_diarized = parameters.pop_flag("diarize") | bool(parameters.pop_string("diarize_model"))
    is_smart, has_paragraphs = (
        parameters.pop_flag("smart_format"),
        parameters.pop_flag("paragraphs"),
    )
    pause_s, utterance_end_ms = (
        parameters.pop_number("utt_split"),
        parameters.pop_number("utterance_end_ms"),
    )
    formatting, privacy = pop_formatting(parameters), pop_privacy_options(parameters)
    query = Query(
        request=Open(
            stream="deepgram",
            live=True,
            partials=parameters.pop_flag("interim_results"),
            language=_parse_language(parameters),
            words=build_custom_words(parameters.pop_strings("keyterm"), keywords),
            speakers="auto" if is_diarized else "off",
            endpoint_silence_s=parse_endpoint_silence_s("endpointing", silence_ms),
            **privacy,
        ),
        encoding=encoding,
        raw_format=_build_raw_format(encoding, rate, channel_count),
        channel_count=channel_count,
        is_multichannel=parameters.pop_flag("multichannel"),
        keywords=keywords,
        has_punctuation=parameters.pop_flag("punctuate")
        or is_smart
        or has_paragraphs
        or formatting.has_dictation,
        formatting=formatting,
        has_paragraphs=has_paragraphs or is_smart,
        utterance_pause_s=(pause_s or _UTTERANCE_PAUSE_S)
        if parameters.pop_flag("utterances")
        else None,
        has_endpointing=endpointing != "false",
        has_speech_started=parameters.pop_flag("vad_events"),
        utterance_end_s=utterance_end_ms / 1000 if utterance_end_ms else None,
        extra=dict(each.partition(":")[::2] for each in parameters.pop_strings("extra")),
    )
    parameters.pop_choice("alternatives", ("1",))
    parameters.ignore_names(*_IGNORED_PARAMETERS)
    parameters.reject_remaining()
    return query


def build_custom_words(keyterms: Sequence[str], keywords: Sequence[WordEntry]) -> str | None:
    return build_word_list(
        "keyterm" if keyterms else "keywords", [*keywords, *map(WordEntry, keyterms)]
    )


def _parse_keyword(text: str) -> WordEntry:
    """Parse a keyword such as "kubectl:2", whose intensifier becomes the boost."""
    if not (match := _KEYWORD_WITH_BOOST.fullmatch(text)):
        return WordEntry(text)
    return WordEntry(match[1], boost=round(min(max(float(match[2]), -MAX_BOOST), MAX_BOOST), 3))


def _parse_language(parameters: Parameters) -> str | None:
    language = parameters.pop_string("language")
    # `detect_language` is true, or is repeated for each candidate language.
    is_detected = any(each.lower() != "false" for each in parameters.pop_strings("detect_language"))
    return AUTO if is_detected or language == "multi" else language


def _pop_positive_integer(parameters: Parameters, name: str) -> int | None:
    number = parameters.pop_number(name)
    if number is not None and not (number.is_integer() and number):
        raise ParameterError(name, f"must be a positive integer, not {number:g}")
    return None if number is None else int(number)


def _build_raw_format(
    encoding: str | None, rate: int | None, channel_count: int
) -> RawFormat | None:
    if encoding not in _RAW_ENCODINGS:
        return None
    if rate is None:
        raise ParameterError("sample_rate", f"must be given with encoding={encoding}")
    name = "channels"
    try:
        RawFormat(channels=channel_count)
        name = "sample_rate"
        return RawFormat(rate, channel_count, _RAW_ENCODINGS[encoding])
    except AudioError as error:
        raise ParameterError(name, str(error)) from None
