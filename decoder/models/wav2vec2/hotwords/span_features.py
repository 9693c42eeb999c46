"""The features that decide whether a hotword replaces a span of a final."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from kiku.decoder.custom.words.respelling import list_match_keys, parse_token
from kiku.decoder.custom.words.spoken_forms import UNKNOWN_LOG_PROB, compute_log_prob
from kiku.decoder.hypothesis import Word
from kiku.decoder.models.framewise.first_pass import FirstPassResult
from kiku.decoder.models.framewise.hotwords.hotword import SpokenForm
from kiku.decoder.models.wav2vec2.hotwords.phonetic_key import (
    compute_broad_key,
    compute_phonetic_key,
)
from kiku.decoder.models.wav2vec2.hotwords.spelling_scorer import SpellingScorer
from kiku.decoder.search.viterbi.search import PathWord
from kiku.decoder.text.hotword_forms import fold_text

_MAX_GAP_S = 0.4
_SPAN_PADDING_S = 0.3  # extends a span into adjacent gaps, which can contain deleted letters
_MIN_LM_SCORE = -25.0
_MAX_ACRONYM_LENGTH = 3


class Span(NamedTuple):
    """Consecutive words of a final."""

    start: int
    end: int
    frames: slice
    spoken_text: str
    key: str
    greedy_key: str
    """The phonetic key of the greedy CTC output over `frames`."""


class SpanFeatureExtractor:
    def __init__(
        self, result: FirstPassResult, scorer: SpellingScorer, words: Sequence[Word]
    ) -> None:
        self._result = result
        self._scorer = scorer
        self._words = words

    def iterate_spans(self, max_word_count: int) -> Iterator[Span]:
        """Yield every span of up to `max_word_count` words that contains no filler or pause."""
        words = self._words
        for start in range(len(words)):
            for last in range(start, min(start + max_word_count, len(words))):
                gap_s = words[last].start - words[last - 1].end if last > start else 0.0
                if words[last].filler or gap_s > _MAX_GAP_S:
                    break
                yield self._build_span(start, last + 1, words[start].start, words[last].end)

    def find_span(self, first_pass_word: PathWord) -> Span | None:
        """Return the span that covers the time of `first_pass_word`, or None if it has no word."""
        start_s, end_s = (
            self._result.segment.start_s + frame * self._result.first_pass.frame_s
            for frame in (first_pass_word.start, first_pass_word.end)
        )
        words = self._words
        indices = [
            n for n, word in enumerate(words) if start_s <= (word.start + word.end) / 2 <= end_s
        ]
        if all(words[n].filler for n in indices):
            return None
        start_s, end_s = min(start_s, words[indices[0]].start), max(end_s, words[indices[-1]].end)
        return self._build_span(indices[0], indices[-1] + 1, start_s, end_s)

    def compute_features(self, span: Span, form: SpokenForm, key: str) -> dict[str, float]:
        first_pass, old_words = self._result.first_pass, self._words[span.start : span.end]
        vocabulary = first_pass.graph.language_model.word_ids
        cost = self._scorer.compute_cost((*form.spellings, *form.misspellings), span.frames)
        old_cost = self._scorer.compute_cost(
            first_pass.get_spellings(span.spoken_text), span.frames
        )
        pairs = (
            (fold_text(form.text).replace(" ", ""), span.spoken_text.replace(" ", "")),
            (key, span.key),
            (compute_broad_key(key), compute_broad_key(span.key)),
        )
        first_pass_words = (
            each.text
            for each in self._result.path.words
            if span.frames.start <= (each.start + each.end) / 2 < span.frames.stop
        )
        return {
            "cost_per_phone": cost / max(len(key), 1),
            "acoustic_gain": math.asinh((old_cost - cost) / 4),
            "edit_distance": sum(Levenshtein.normalized_distance(*pair) for pair in pairs),
            "old_lm_score": self._compute_lm_score(span) / 5,
            "old_unknown": float(any(part not in vocabulary for part in span.spoken_text.split())),
            "old_confidence": sum(word.confidence for word in old_words) / len(old_words),
            "words_lost": max(len(old_words) - len(form.text.split()), 0),
            "in_first_pass": float(form.text in first_pass_words),
        }

    def _compute_lm_score(self, span: Span) -> float:
        """Return the log probability that the words of `span` add to their context."""
        model = self._result.first_pass.graph.language_model
        before = _verbalize_words(self._words[max(span.start - 2, 0) : span.start]).split()
        after = _verbalize_words(self._words[span.end : span.end + 2]).split()
        context_log_prob = compute_log_prob(model, [*before, "", *after]) - UNKNOWN_LOG_PROB
        return max(
            compute_log_prob(model, [*before, *span.spoken_text.split(), *after])
            - context_log_prob,
            _MIN_LM_SCORE,
        )

    def _build_span(self, start: int, end: int, start_s: float, end_s: float) -> Span:
        words = self._words
        earliest = min(words[start - 1].end, start_s) if start else 0.0
        latest = max(words[end].start, end_s) if end < len(words) else math.inf
        frames = slice(
            self._get_frame_index(max(start_s - _SPAN_PADDING_S, earliest)),
            self._get_frame_index(min(end_s + _SPAN_PADDING_S, latest)),
        )
        spoken_text, letters = (
            _verbalize_words(words[start:end]),
            self._scorer.decode_greedy(frames),
        )
        return Span(
            start,
            end,
            frames,
            spoken_text,
            compute_phonetic_key(spoken_text),
            compute_phonetic_key(letters),
        )

    def _get_frame_index(self, time_s: float) -> int:
        return max(
            round((time_s - self._result.segment.start_s) / self._result.first_pass.frame_s), 0
        )


def _verbalize_words(words: Sequence[Word]) -> str:
    tokens = (parse_token(word.word) for word in words if not word.filler)
    return " ".join(_verbalize_token(token.stem + token.possessive) for token in tokens)


def _verbalize_token(written: str) -> str:
    first, *others = list_match_keys(written)
    is_acronym = written.isupper() and len(written) <= _MAX_ACRONYM_LENGTH
    is_word = first.replace(" ", "").replace("'", "").isalpha()
    return others[0] if others and (is_acronym or not is_word) else first
