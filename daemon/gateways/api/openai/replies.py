"""Formats a recording's finals in each `response_format`."""

import math
import statistics
import string
import zlib
from collections.abc import Iterable, Sequence

from aiohttp import web

from kiku.clients.messages import FinalEvent, Word
from kiku.clients.spacing import get_space_before, join_words
from kiku.clients.transcripts import format_transcript, split_turns
from kiku.daemon.gateways.api.openai.form import Form
from kiku.daemon.gateways.api.text_formatting import (
    format_continuation,
    get_words,
    join_finals,
    rank_languages,
    strip_punctuation,
)
from kiku.decoder.text.languages import ENGLISH, LANGUAGE_NAMES

Fields = dict[str, object]

_MIN_CONFIDENCE = 1e-3
"""The precision of confidences. log(0) is not valid JSON."""


def build_response(form: Form, finals: Sequence[FinalEvent], duration_s: float) -> web.Response:
    if form.format == "text":
        return web.Response(text=join_finals(finals) + "\n")
    if form.format in ("srt", "vtt"):
        return web.Response(text=format_transcript(finals, form.format))
    fields = build_summary(finals, has_logprobs=form.has_logprobs) | {
        "usage": build_usage(duration_s)
    }
    if form.format != "json":
        fields |= {"task": "transcribe", "duration": round(duration_s, 3)}
    if form.format == "verbose_json":
        fields |= _build_verbose_fields(form, [final for final in finals if get_words(final)])
    elif form.format == "diarized_json":
        all_turns = (turn for final in finals for turn in split_turns(get_words(final)))
        fields["segments"] = [build_diarized_segment(*each) for each in enumerate(all_turns)]
    return web.json_response(fields)


def build_summary(finals: Sequence[FinalEvent], *, has_logprobs: bool) -> Fields:
    fields: Fields = {"text": join_finals(finals), "languages": build_languages(finals)}
    if has_logprobs:
        fields["logprobs"] = build_logprobs(word for final in finals for word in get_words(final))
    return fields


def build_languages(finals: Sequence[FinalEvent]) -> list[Fields]:
    return [{"code": code} for code in rank_languages(finals)]


def build_usage(duration_s: float) -> Fields:
    return {"type": "duration", "seconds": round(duration_s, 3)}


def build_logprobs(words: Iterable[Word]) -> list[Fields]:
    """Return one token for each word, with the log of its confidence."""
    tokens = ((get_space_before(word) + word.word, _compute_logprob(word)) for word in words)
    return [
        {"token": token, "logprob": logprob, "bytes": list(token.encode())}
        for token, logprob in tokens
    ]


def build_diarized_segment(index: int, turn: Sequence[Word]) -> Fields:
    return {
        "type": "transcript.text.segment",
        "id": f"seg_{index}",
        "start": turn[0].start,
        "end": turn[-1].end,
        "text": join_words(turn),
        "speaker": string.ascii_uppercase[turn[0].speaker or 0],
    }


def _build_verbose_fields(form: Form, finals: Sequence[FinalEvent]) -> Fields:
    code = next(iter(rank_languages(finals)), form.request.language)
    fields: Fields = {
        "language": LANGUAGE_NAMES.get(code or ENGLISH, LANGUAGE_NAMES[ENGLISH]).lower(),
        "segments": [_build_segment(*each) for each in enumerate(finals)],
    }
    if form.has_word_times:
        words = (word for final in finals for word in get_words(final))
        fields["words"] = [
            {
                "word": strip_punctuation(timed_word),
                "start": timed_word.start,
                "end": timed_word.end,
            }
            for timed_word in words
        ]
    return fields


def _build_segment(index: int, final: FinalEvent) -> Fields:
    words, text = get_words(final), final.text.encode()
    return {
        "id": index,
        "seek": 0,
        "start": words[0].start,
        "end": words[-1].end,
        "text": format_continuation("…", final),  # Clients join Whisper's segments with no space.
        "tokens": [],
        "temperature": 0.0,
        "avg_logprob": round(statistics.fmean(map(_compute_logprob, words)), 3),
        "compression_ratio": round(len(text) / len(zlib.compress(text)), 3),
        "no_speech_prob": 0.0,
    }


def _compute_logprob(word: Word) -> float:
    return round(math.log(max(word.confidence, _MIN_CONFIDENCE)), 3)
