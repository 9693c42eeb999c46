"""Hotword rescoring: finds the spans of a final that are misrecognized hotwords."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from rapidfuzz.distance import Levenshtein
from rapidfuzz.process import cdist

from kiku.decoder.custom.words.budget import ENTRY_CACHE_SIZE
from kiku.decoder.custom.words.respelling import Match, has_overlap, parse_token
from kiku.decoder.hypothesis import Word
from kiku.decoder.models.framewise.first_pass import FirstPass, FirstPassResult
from kiku.decoder.models.framewise.hotwords.hotword import Hotword
from kiku.decoder.models.linear_model import LinearModel
from kiku.decoder.models.wav2vec2.hotwords.phonetic_key import (
    compute_broad_key,
    compute_phonetic_key,
)
from kiku.decoder.models.wav2vec2.hotwords.span_features import Span, SpanFeatureExtractor
from kiku.decoder.models.wav2vec2.hotwords.spelling_scorer import (
    SpellingScorer,
    build_confusion_matrix,
)
from kiku.decoder.text.hotword_forms import fold_text

# The log odds that a candidate is correct, in a list of `FITTED_LIST_SIZE` hotwords. The weights
# come from `kiku.training.fitting.words`.
RESCORING_MODEL = LinearModel(
    {
        "bias": -1.344,
        "cost_per_phone": -2.37,
        "acoustic_gain": 1.118,
        "edit_distance": -1.973,
        "old_lm_score": -0.876,
        "old_unknown": 1.474,
        "old_confidence": -1.234,
        "words_lost": -1.207,
        "in_first_pass": 1.409,
    }
)
FITTED_LIST_SIZE = 3000
_MIN_LIST_SIZE = 500  # bounds the prior, or a short list would replace similar common words
_MIN_SIMILARITY = 0.55
_CANDIDATES_PER_WORD = 1.5
_MIN_CANDIDATES = 8
_MIN_ISOLATED_PHONES, _MAX_ISOLATED_COST_PER_PHONE = 4, 1.0
_LOW_LM_SCORE, _HIGH_CONFIDENCE, _MAX_HOMOPHONE_DISTANCE = -3.6, 0.7, 0.45
_MAX_PHRASE_WORDS = 6
_MAX_EXTRA_WORDS = 2  # one hotword can be decoded as this many additional words


class HotwordCandidate(NamedTuple):
    match: Match
    hotword: Hotword
    features: dict[str, float]


class CtcHotwordRescorer:
    def __init__(self, first_pass: FirstPass, words: Sequence[Hotword]) -> None:
        self._first_pass = first_pass
        self._confusion_matrix = build_confusion_matrix(first_pass)
        self._forms = [(word, form) for word in words for form in word.forms]
        self._columns = {form.text: column for column, (_, form) in enumerate(self._forms)}
        keys = [_compute_keys(form.text) for _, form in self._forms]
        self._keys, self._broad_keys = [key for key, _ in keys], [broad for _, broad in keys]
        lengths = (len(form.text.split()) for _, form in self._forms)
        self._max_span_words = _MAX_EXTRA_WORDS + min(max(lengths, default=0), _MAX_PHRASE_WORDS)
        self._prior = math.log(FITTED_LIST_SIZE / max(len(words), _MIN_LIST_SIZE))

    def find_matches(
        self, result: FirstPassResult, words: Sequence[Word], exact_matches: Sequence[Match]
    ) -> list[Match]:
        """Return matches that overlap neither each other nor part of an exact match."""
        scored = [
            (_compute_log_odds(features) + self._prior + word.entry.boost, match)
            for match, word, features in self.generate_candidates(result, words, exact_matches)
        ]
        chosen: list[Match] = []
        for log_odds, match in sorted(scored, reverse=True):
            if log_odds > 0 and not any(has_overlap(match, other) for other in chosen):
                chosen.append(match._replace(confidence=0.5 + 0.5 * math.tanh(log_odds / 2)))
        return chosen

    def is_isolated_hotword(self, result: FirstPassResult) -> bool:
        """Return whether the utterance is one hotword that matches phonetically."""
        texts = [word.text for word in result.path.words if not word.filler]
        if len(texts) != 1 or (column := self._columns.get(texts[0])) is None:
            return False
        form, phone_count = self._forms[column][1], len(self._keys[column])
        spelling_scorer = SpellingScorer(self._first_pass, result.scores, self._confusion_matrix)
        cost = spelling_scorer.compute_cost((*form.spellings, *form.misspellings), slice(None))
        return (
            phone_count >= _MIN_ISOLATED_PHONES
            and cost <= _MAX_ISOLATED_COST_PER_PHONE * phone_count
        )

    def generate_candidates(
        self, result: FirstPassResult, words: Sequence[Word], exact_matches: Sequence[Match]
    ) -> Iterator[HotwordCandidate]:
        extractor = SpanFeatureExtractor(
            result, SpellingScorer(self._first_pass, result.scores, self._confusion_matrix), words
        )
        inner_boundaries = {
            boundary for match in exact_matches for boundary in range(match.start + 1, match.end)
        }
        exact_spans = {(match.start, match.end) for match in exact_matches}

        def is_available(span: Span) -> bool:
            return not (
                {span.start, span.end} & inner_boundaries or (span.start, span.end) in exact_spans
            )

        first_pass_pairs = [
            (span, self._columns[each.text])
            for each in result.path.words
            if each.text in self._columns
            and (span := extractor.find_span(each))
            and is_available(span)
        ]
        similar_pairs = self._find_most_similar(
            list(filter(is_available, extractor.iterate_spans(self._max_span_words))), len(words)
        )
        pairs = {
            (span.start, span.end, column): span
            for span, column in (*similar_pairs, *first_pass_pairs)
        }
        for (start, end, column), span in pairs.items():
            word, form = self._forms[column]
            key = self._keys[column]
            suffix = "" if key.endswith("s") else parse_token(words[end - 1].word).possessive
            match = Match(start, end, word.entry.text, suffix)
            if not any(
                has_overlap(match, other) and other.text == match.text for other in exact_matches
            ):
                yield HotwordCandidate(match, word, extractor.compute_features(span, form, key))

    def _find_most_similar(self, spans: Sequence[Span], word_count: int) -> list[tuple[Span, int]]:
        """Return spans, each with the index of a form similar to its words or its greedy output."""
        if not spans or not self._forms:
            return []
        similarity = np.maximum(
            self._compute_similarity([span.key for span in spans]),
            self._compute_similarity([span.greedy_key for span in spans]),
        )
        rows, columns = np.nonzero(similarity >= _MIN_SIMILARITY)
        order = np.argsort(-similarity[rows, columns], kind="stable")
        max_count = max(round(_CANDIDATES_PER_WORD * word_count), _MIN_CANDIDATES)
        return [(spans[rows[index]], int(columns[index])) for index in order[:max_count]]

    def _compute_similarity(self, keys: Sequence[str]) -> NDArray[np.float32]:
        scorer = Levenshtein.normalized_similarity
        similarity = cdist(keys, self._keys, scorer=scorer)
        similarity += cdist(
            [compute_broad_key(key) for key in keys], self._broad_keys, scorer=scorer
        )
        return np.asarray(similarity / 2, np.float32)


@functools.lru_cache(ENTRY_CACHE_SIZE)
def _compute_keys(form: str) -> tuple[str, str]:
    return (key := compute_phonetic_key(fold_text(form))), compute_broad_key(key)


def _compute_log_odds(features: dict[str, float]) -> float:
    log_odds = float(RESCORING_MODEL.compute_score(features))
    # Accept improbable words that are phonetically close to the hotword, such as "Shiva on" for
    # "shivawn", even if the acoustic model supports neither.
    is_improbable = (
        features["old_lm_score"] <= _LOW_LM_SCORE and features["old_confidence"] < _HIGH_CONFIDENCE
    )
    return (
        max(log_odds, 0.0)
        if is_improbable and features["edit_distance"] <= _MAX_HOMOPHONE_DISTANCE
        else log_odds
    )
