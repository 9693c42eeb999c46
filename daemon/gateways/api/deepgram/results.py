"""The parts of Deepgram's results that the WebSocket and the POST share."""

import dataclasses
import datetime
import statistics
import uuid
from collections.abc import Sequence
from importlib import metadata

from kiku.clients.messages import Word
from kiku.clients.spacing import join_words
from kiku.daemon.gateways.api.deepgram.query import Query
from kiku.daemon.gateways.api.text_formatting import strip_punctuation

Fields = dict[str, object]

MODEL_ID = str(uuid.uuid5(uuid.NAMESPACE_OID, "kiku"))
MODEL_INFO = {"name": "kiku", "version": metadata.version("kiku"), "arch": "kiku"}


def build_alternative(words: Sequence[Word], query: Query, languages: Sequence[str] = ()) -> Fields:
    confidence = statistics.fmean(word.confidence for word in words) if words else 0.0
    fields: Fields = {
        "transcript": format_transcript(words, query),
        "confidence": round(confidence, 3),
        "words": [_build_word_fields(word, query) for word in words],
    }
    return fields | {"languages": list(languages)} if query.detects_language else fields


def format_transcript(words: Sequence[Word], query: Query) -> str:
    if query.has_punctuation:
        return join_words(words)
    return join_words(dataclasses.replace(word, word=_normalize_word(word)) for word in words)


def build_metadata(
    request_id: str, query: Query, sha256: str, duration_s: float, channel_count: int
) -> Fields:
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
    fields: Fields = {
        "transaction_key": "deprecated",
        "request_id": request_id,
        "sha256": sha256,
        "created": now.replace("+00:00", "Z"),
        "duration": round(duration_s, 3),
        "channels": channel_count,
        "models": [MODEL_ID],
        "model_info": {MODEL_ID: MODEL_INFO},
    }
    echoed = {"tags": query.request.tags, "extra": query.extra}
    return fields | {name: value for name, value in echoed.items() if value}


def _build_word_fields(word: Word, query: Query) -> Fields:
    fields: Fields = {
        "word": _normalize_word(word),
        "start": word.start,
        "end": word.end,
        "confidence": word.confidence,
    }
    if query.has_punctuation:
        fields["punctuated_word"] = word.word
    if word.speaker is not None:
        fields["speaker"] = word.speaker
    return fields


def _normalize_word(word: Word) -> str:
    return strip_punctuation(word).lower()
