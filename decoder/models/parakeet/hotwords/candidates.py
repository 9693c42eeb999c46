"""Proposes hotwords in place of spans of the unbiased transcript."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Indel
from rapidfuzz.process import cdist

from kiku.decoder.custom.words.casing import copy_case
from kiku.decoder.custom.words.entries import MAX_BOOST, WordEntry
from kiku.decoder.custom.words.respelling import parse_token
from kiku.decoder.custom.words.spoken_forms import (
    RARE_LOG_PROB,
    compute_log_prob,
    has_large_vocabulary,
)
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.models.parakeet.detokenize import PathWord
from kiku.decoder.models.parakeet.hotwords.forms import normalize_spelling
from kiku.decoder.search.transducer.characters import normalize_unspaced

_MAX_SPAN_WORDS = 4
_MIN_SIMILARITY = 0.7
_MAX_FORMS_PER_WORD = 3
_CONFIDENT_LOG_PROB = math.log(0.9)
_NEAR_MISS_BONUS = 3.5
"""In nats. A rare word with low confidence is more often wrong than the model estimates."""
_MIN_BONUS_LETTERS = 5
_DIGIT = re.compile(r"\d")


class Candidate(NamedTuple):
    start: int
    end: int
    """The replaced words are `start:end`, which may be empty."""
    words: Sequence[PathWord]
    bonus: float = 0.0
    """Added to the reward of `words`."""


def find_biased_candidates(
    words: Sequence[PathWord], biased: Sequence[PathWord]
) -> Iterator[Candidate]:
    """Yield each run of the `biased` search's words that differs from the unbiased `words`."""
    matcher = SequenceMatcher(None, [w.key for w in words], [w.key for w in biased], False)
    for kind, start, end, biased_start, biased_end in matcher.get_opcodes():
        if kind in ("replace", "insert"):
            yield Candidate(start, end, biased[biased_start:biased_end])


class NearMissIndex:
    """Finds the forms whose letters resemble those around a rare word with low confidence."""

    def __init__(self, entries: Mapping[str, WordEntry], model: LanguageModel) -> None:
        """`entries` has the entry of each normalized form."""
        self._entries, self._forms, self._model = entries, [*entries], model
        self._letters = [form.replace(" ", "").replace("'", "") for form in entries]

    def find_candidates(self, words: Sequence[PathWord]) -> Iterator[Candidate]:
        for index, word in enumerate(words):
            if sum(word.log_probs) < _CONFIDENT_LOG_PROB and self._is_rare(word.key):
                yield from self._find_similar_forms(words, index)

    def _is_rare(self, text: str) -> bool:
        return compute_log_prob(self._model, text.split()) < RARE_LOG_PROB

    def _find_similar_forms(self, words: Sequence[PathWord], index: int) -> Iterator[Candidate]:
        spans = [
            (start, end)
            for start in range(max(index + 1 - _MAX_SPAN_WORDS, 0), index + 1)
            for end in range(index + 1, min(start + _MAX_SPAN_WORDS, len(words)) + 1)
        ]
        letters = [normalize_unspaced("".join(w.text for w in words[a:b])) for a, b in spans]
        similarities = cdist(
            letters, self._letters, scorer=Indel.normalized_similarity, score_cutoff=_MIN_SIMILARITY
        )
        best = similarities.max(axis=0)
        columns = np.flatnonzero(best)
        is_listed = words[index].key.removesuffix("'s") in self._entries
        bonus = _NEAR_MISS_BONUS if has_large_vocabulary(self._model) and not is_listed else 0.0
        for column in columns[np.argsort(-best[columns], kind="stable")][:_MAX_FORMS_PER_WORD]:
            row, form = similarities[:, column].argmax(), self._forms[column]
            # The form is already there, perhaps inflected, or differs in a number's value.
            if self._letters[column] in letters[row] or _DIGIT.search(form + letters[row]):
                continue
            start, end = spans[row]
            new_words = _create_words(form, self._entries[form], words[start:end])
            is_distinctive = len(form) >= _MIN_BONUS_LETTERS and self._is_rare(form)
            boost_factor = min(1 + self._entries[form].boost / MAX_BOOST, 1)
            yield Candidate(start, end, new_words, bonus * is_distinctive * boost_factor)


def _create_words(form: str, entry: WordEntry, replaced: Sequence[PathWord]) -> list[PathWord]:
    """Return the words of `form`, with the frames and the outer punctuation of `replaced`."""
    text = entry.text if normalize_spelling(entry.text) == form else form
    if entry.is_caseless:
        text = copy_case(text, [parse_token(word.text).stem for word in replaced])
    first, last = parse_token(replaced[0].text), parse_token(replaced[-1].text)
    possessive = "" if text.endswith("s") else last.possessive
    texts = (first.opening + text + possessive + last.closing).split()
    if len(texts) == len(replaced):
        return [word._replace(text=each) for word, each in zip(replaced, texts, strict=True)]
    edges = np.linspace(replaced[0].frame, replaced[-1].last_frame, len(texts) + 1).astype(int)
    return [
        replaced[0]._replace(text=each, frame=int(frame), last_frame=int(last_frame))
        for each, frame, last_frame in zip(texts, edges, edges[1:], strict=False)
    ]
