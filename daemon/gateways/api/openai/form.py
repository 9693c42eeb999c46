"""Parses the parameters of POST /v1/audio/transcriptions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from kiku.clients.requests import Open
from kiku.daemon.gateways.api.errors import ParameterError
from kiku.daemon.gateways.api.parameters import (
    Parameters,
    parse_endpoint_silence_s,
    pop_privacy_options,
    select_language,
)
from kiku.daemon.gateways.api.terms import build_word_list, extract_prompt_terms
from kiku.daemon.gateways.json_messages import parse_json_object
from kiku.decoder.custom.words.entries import WordEntry

_FORMATS = ("json", "text", "srt", "vtt", "verbose_json", "diarized_json")
_STREAMED_FORMATS = ("json", "text", "diarized_json")
_SILENCE_PARAMETER = "chunking_strategy[silence_duration_ms]"
# These tune OpenAI's sampling and VAD.
_IGNORED_PARAMETERS = (
    *("model", "temperature", "user", "chunking_strategy[type]"),
    *("chunking_strategy[prefix_padding_ms]", "chunking_strategy[threshold]"),
)


@dataclass(frozen=True)
class Form:
    request: Open
    format: str
    is_streamed: bool
    has_word_times: bool
    has_logprobs: bool


def read_form(fields: Iterable[tuple[str, str]]) -> Form:
    """Blocks while it builds the word list. Raises ParameterError."""
    parameters = Parameters(fields)
    format = parameters.pop_choice("response_format", _FORMATS) or "json"
    chunking = parse_json_object(parameters.pop_string("chunking_strategy") or "") or {}
    silence_ms = parameters.pop_string(_SILENCE_PARAMETER) or chunking.get("silence_duration_ms")
    form = Form(
        Open(
            stream="openai",
            language=select_language(
                parameters.pop_strings("language") + parameters.pop_strings("languages")
            ),
            words=build_custom_words(
                parameters.pop_string("prompt") or "", parameters.pop_strings("keywords")
            ),
            speakers="auto" if format == "diarized_json" else "off",
            endpoint_silence_s=parse_endpoint_silence_s(_SILENCE_PARAMETER, silence_ms),
            **pop_privacy_options(parameters),
        ),
        format,
        is_streamed=parameters.pop_flag("stream") and format in _STREAMED_FORMATS,
        has_word_times="word"
        in parameters.pop_choices("timestamp_granularities", ("word", "segment")),
        has_logprobs=bool(parameters.pop_choices("include", ("logprobs",))),
    )
    parameters.ignore_names(*_IGNORED_PARAMETERS)
    parameters.reject_remaining()
    if form.has_word_times and format != "verbose_json":
        raise ParameterError("timestamp_granularities", "needs response_format=verbose_json")
    return form


def build_custom_words(prompt: str, keywords: Sequence[str]) -> str | None:
    terms = [*extract_prompt_terms(prompt), *keywords]
    return build_word_list("keywords" if keywords else "prompt", map(WordEntry, terms))
