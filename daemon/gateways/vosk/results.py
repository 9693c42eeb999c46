"""Converts a stream's events to Vosk's replies."""

import json
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

from kiku.clients.messages import FinalEvent, PartialEvent
from kiku.clients.spacing import join_texts
from kiku.daemon.gateways.vosk.config import Config
from kiku.daemon.gateways.vosk.normalization import (
    NormalizedWord,
    align_timestamps,
    normalize_timed_words,
    normalize_words,
)
from kiku.decoder.text.languages import ENGLISH

_UNKNOWN = "[unk]"


class _Hypothesis(NamedTuple):
    words: list[NormalizedWord]
    confidence: float


class ResultBuffer:
    """Buffers the results that have not been sent yet."""

    def __init__(self, language: str = ENGLISH) -> None:
        self._finals: deque[list[_Hypothesis]] = deque()
        self._partials: dict[int, str] = {}
        self._language = language
        """A partial has no language, so that of the last final is used."""

    @property
    def has_text(self) -> bool:
        return any(hypotheses[0].words for hypotheses in self._finals)

    def add_partial(self, partial: PartialEvent) -> None:
        words = normalize_words(partial.text, language=self._language)
        self._partials[partial.utterance] = join_texts(words, self._language)

    def add_final(self, final: FinalEvent, offset_s: float, config: Config) -> None:
        partial_text = self._partials.pop(final.utterance, "")
        endpoint_s = offset_s + final.audio_time
        if final.rejected:
            unknown = [_UNKNOWN] if any(_UNKNOWN in each for each in config.phrase_list) else []
            self._finals.append([_Hypothesis(align_timestamps(unknown, [], endpoint_s), 1.0)])
            return
        self._language = final.language or self._language
        best = normalize_timed_words(final.words, offset_s, partial_text, self._language)
        hypotheses = {self._join_words(best): _Hypothesis(best, 0.0 if final.alternatives else 1.0)}
        for other in final.alternatives:  # Some differ only in their punctuation.
            words = align_timestamps(
                normalize_words(other.text, partial_text, self._language), best, endpoint_s
            )
            existing = hypotheses.get(text := self._join_words(words), _Hypothesis(words, 0.0))
            hypotheses[text] = existing._replace(confidence=existing.confidence + other.confidence)
        self._finals.append(list(hypotheses.values()))

    def pop_reply(self, config: Config) -> str:
        """Return the oldest final, or else the partial of the oldest open utterance."""
        if self._finals:
            return self._format_result(self._finals.popleft(), config)
        text = self._partials[min(self._partials)] if self._partials else ""
        # Most replies are partials, and `json` is slow with `indent`.
        return f'{{\n  "partial" : {json.dumps(text, ensure_ascii=False)}\n}}'

    def pop_merged_finals(self, config: Config) -> str:
        """Return all remaining finals, merged into one result."""
        hypotheses = [_Hypothesis([], 1.0)]
        while self._finals:
            later = self._finals.popleft()
            best, *others = (
                _Hypothesis(first.words + second.words, first.confidence * second.confidence)
                for first in hypotheses
                for second in later
            )
            others.sort(key=lambda hypothesis: -hypothesis.confidence)
            hypotheses = [best, *others][: max(config.max_alternatives, 1)]
        return self._format_result(hypotheses, config)

    def _format_result(self, hypotheses: Sequence[_Hypothesis], config: Config) -> str:
        if not config.max_alternatives:
            return _encode_json(self._build_fields(hypotheses[0], config, NormalizedWord._fields))
        alternatives = [
            self._build_fields(hypothesis, config, ("word", "start", "end"))
            | {"confidence": round(hypothesis.confidence, 6)}
            for hypothesis in hypotheses[: config.max_alternatives]
        ]
        return _encode_json({"alternatives": alternatives})

    def _build_fields(
        self, hypothesis: _Hypothesis, config: Config, word_keys: Sequence[str]
    ) -> dict[str, Any]:
        fields: dict[str, Any] = {"text": self._join_words(hypothesis.words)}
        if config.words and hypothesis.words:
            fields["result"] = [
                {key: getattr(w, key) for key in word_keys} for w in hypothesis.words
            ]
        return fields

    def _join_words(self, words: Sequence[NormalizedWord]) -> str:
        return join_texts((word.word for word in words), self._language)


def _encode_json(fields: dict[str, Any]) -> str:
    """Use Vosk's exact whitespace, for clients that search or slice the text."""
    return json.dumps(fields, indent=2, separators=(",", " : "), sort_keys=True, ensure_ascii=False)
