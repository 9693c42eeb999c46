"""Finds hotwords in a transcript, and rewrites them in the user's spelling."""

import bisect
import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kiku.decoder.custom.words.budget import ENTRY_CACHE_SIZE
from kiku.decoder.custom.words.casing import copy_case
from kiku.decoder.custom.words.spoken_forms import SpokenEntry, compute_log_prob
from kiku.decoder.hypothesis import Alternative, Word
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.text.hotword_forms import fold_text, verbalize_hotword
from kiku.decoder.text.languages import ENGLISH
from kiku.decoder.text.letters import CLOSING_MARKS, OPENING_MARKS, lowercase_text
from kiku.decoder.text.punctuation import is_sentence_end
from kiku.decoder.text.verbalization import verbalize_word

# A word sequence above this log probability is ordinary text: "and I" is not the name "Andi".
_ORDINARY_LOG_PROB = -12.0
_TOKEN = re.compile(
    f"([{re.escape(OPENING_MARKS)}]*)(.*?)(['’]s)?([{re.escape(CLOSING_MARKS)}]*)", re.DOTALL
)
_INITIALS = re.compile(r"(\w\.)+\w")
_LETTER_PAIR = re.compile(r"[A-Z] [A-Z]\W*")


class Token(NamedTuple):
    """A transcript word, split into its stem and the affixed punctuation."""

    opening: str
    stem: str
    possessive: str
    closing: str


class Match(NamedTuple):
    start: int
    end: int
    text: str
    """The written form of the entry."""
    suffix: str = ""
    """A suffix, such as "'s", that is not part of the entry."""
    confidence: float | None = None
    """None keeps the confidence of the matched words."""


def has_overlap(first: Match, second: Match) -> bool:
    return first.start < second.end and second.start < first.end


@functools.lru_cache(maxsize=4096)
def parse_token(word: str) -> Token:
    token_match = _TOKEN.fullmatch(word)
    assert token_match
    return Token(*token_match.groups(""))


@functools.lru_cache(maxsize=4096)
def list_match_keys(stem: str, language: str = ENGLISH) -> tuple[str, ...]:
    """Return the normalized written form of `stem`, then its spoken forms."""
    written = _build_written_key(stem, language)
    if language != ENGLISH:
        return tuple(dict.fromkeys([written, *verbalize_hotword(stem, language)]))
    if not stem.isascii() or (stem.isalpha() and stem.islower()):
        return (written,)
    return tuple(dict.fromkeys([written, *map(" ".join, verbalize_word(stem))]))


@functools.lru_cache(ENTRY_CACHE_SIZE)
def _build_phrase_key(text: str, language: str) -> str:
    tokens = map(parse_token, text.split())
    return " ".join(_build_written_key(token.stem + token.possessive, language) for token in tokens)


def _build_written_key(stem: str, language: str) -> str:
    return " ".join(_normalize_key(stem, language).replace("-", " ").split())


def _normalize_key(text: str, language: str) -> str:
    """Normalize case. Strip diacritics only in English: German "schon" is not "schön"."""
    return fold_text(text) if language == ENGLISH else lowercase_text(text, language)


def _can_span_punctuation(text: str, marks: str) -> bool:
    """Return whether `text` may match across `marks`.

    A phrase may span a comma, as in "Hey, Jarvis". A single word may not: "snow, boy".
    """
    return all(mark in text or (mark == "," and " " in text) for mark in marks)


def _remove_separators(text: str) -> str:
    return text.replace(" ", "").replace("'", "")


class Respeller:
    def __init__(
        self, words: Sequence[SpokenEntry], model: LanguageModel, language: str = ENGLISH
    ) -> None:
        """`model` separates ordinary English from names. Other languages match exactly."""
        self._model = model
        self._language = language
        self._caseless_texts = {word.text for word in words if word.is_caseless}
        self._exact_index: dict[str, str] = {}
        # If two entries share a form, a written form takes precedence over a sounds-like form.
        for word in words:
            if not word.is_frequent:
                self._exact_index.setdefault(_build_phrase_key(word.text, language), word.text)
        for word in words:
            for form in word.forms:
                self._exact_index.setdefault(_normalize_key(form, language), word.text)
        self._exact_index.pop("", None)
        self._fuzzy_index = {
            _remove_separators(key): text for key, text in reversed(self._exact_index.items())
        }
        self._sorted_keys = sorted(self._fuzzy_index)

    def find_matches(self, words: Sequence[Word]) -> list[Match]:
        """Return the leftmost-longest matches in `words`."""
        return [match for _, match, _ in self._scan_words(words) if match]

    def _select_case(self, text: str, words: Sequence[Word]) -> str:
        """Return the entry's `text` as it is written in place of `words`."""
        if text not in self._caseless_texts:
            return text
        return copy_case(text, [parse_token(word.word).stem for word in words])

    def count_stable_words(self, words: Sequence[Word]) -> int:
        """Return the number of leading words whose respelling no later word can change."""
        return next(
            (start for start, _, can_extend in self._scan_words(words) if can_extend), len(words)
        )

    def respell_words(self, words: tuple[Word, ...]) -> tuple[Word, ...]:
        return apply_matches(words, self.find_matches(words))

    def respell_final(self, words: tuple[Word, ...]) -> tuple[Word, ...]:
        """Like `respell_words`, but an acronym does not match inside a longer one: "C M P"."""
        matches = self.find_matches(words)
        matched = {index for match in matches for index in range(match.start, match.end)}

        def continues_letters(index: int, inner_index: int) -> bool:
            if not 0 <= index < len(words) or index in matched:
                return False
            first, second = (words[n].word for n in sorted((index, inner_index)))
            is_word = parse_token(words[index].word).stem in ("A", "I")
            return not is_word and bool(_LETTER_PAIR.fullmatch(f"{first} {second}"))

        kept = [
            match
            for match in matches
            if not continues_letters(match.start - 1, match.start)
            and not continues_letters(match.end, match.end - 1)
        ]
        return apply_matches(words, kept)

    def respell_partial(
        self, words: tuple[Word, ...], stable_count: int
    ) -> tuple[tuple[Word, ...], int]:
        """Return the words and the new stable count, which excludes a match that may continue."""
        committed_count = self.count_stable_words(words[:stable_count])
        stable = self.respell_words(words[:committed_count])
        return stable + self.respell_words(words[committed_count:]), len(stable)

    def respell_alternatives(
        self, words: Sequence[Word], alternatives: Sequence[Alternative]
    ) -> tuple[Alternative, ...]:
        """Respell an n-best list, summing the confidences of hypotheses that become equal.

        `words` is the first hypothesis, already respelled.
        """
        confidences: dict[str, float] = {}
        for alternative in alternatives:
            if confidences:
                words = self.respell_words(
                    tuple(Word(text, 0, 0, 0) for text in alternative.text.split())
                )
            text = " ".join(word.word for word in words if not word.filler)
            confidences[text] = confidences.get(text, 0.0) + alternative.confidence
        return tuple(
            Alternative(text, min(confidence, 1.0)) for text, confidence in confidences.items()
        )

    def _scan_words(self, words: Sequence[Word]) -> Iterator[tuple[int, Match | None, bool]]:
        start = 0
        while start < len(words):
            match, can_extend = self._find_longest_match(words, start)
            yield start, match, can_extend
            start = match.end if match else start + 1

    def _find_longest_match(self, words: Sequence[Word], start: int) -> tuple[Match | None, bool]:
        """Return the longest match at `start`, and whether more words could extend it."""
        best, prefixes, spanned_marks = None, [""], ""
        for index in range(start, len(words)):
            if words[index].filler:
                return best, False
            token = parse_token(words[index].word)
            full_keys = self._extend_prefixes(prefixes, token.stem + token.possessive)
            options = [(key, "") for key in full_keys]
            for stem, suffix in self._split_suffixes(token):
                options += [(key, suffix) for key in self._extend_prefixes(prefixes, stem)]
            for key, suffix in options:
                if (text := self._look_up_key(key)) and _can_span_punctuation(text, spanned_marks):
                    text = self._select_case(text, words[start : index + 1])
                    best = Match(start, index + 1, text, suffix)
                    break
            if not (prefixes := [key for key in full_keys if self._is_key_prefix(key)]):
                return best, False
            if token.closing != "." or is_sentence_end(words[index].word):
                spanned_marks += token.closing
        return best, True

    def _split_suffixes(self, token: Token) -> Iterator[tuple[str, str]]:
        """Yield (stem, suffix) splits, as of "Snowboy's", "Snowboys" and "Snowboy-like"."""
        if token.possessive:
            yield token.stem, token.possessive
        elif self._is_possible_plural(token.stem):
            yield token.stem[:-1], "s"
        stem, hyphen, rest = token.stem.rpartition("-")
        if hyphen:
            yield stem, hyphen + rest + token.possessive

    def _is_possible_plural(self, stem: str) -> bool:
        is_english = self._language == ENGLISH
        return is_english and stem.endswith("s") and fold_text(stem) not in self._model.word_ids

    def _look_up_key(self, key: str) -> str | None:
        if (text := self._exact_index.get(key)) or self._language != ENGLISH:
            return text
        text = self._fuzzy_index.get(_remove_separators(key))
        return (
            text
            if text and compute_log_prob(self._model, key.split()) < _ORDINARY_LOG_PROB
            else None
        )

    def _is_key_prefix(self, key: str) -> bool:
        key = _remove_separators(key)
        following = bisect.bisect_right(self._sorted_keys, key)
        return following < len(self._sorted_keys) and self._sorted_keys[following].startswith(key)

    def _extend_prefixes(self, prefixes: Sequence[str], stem: str) -> list[str]:
        pairs = itertools.product(prefixes, list_match_keys(stem, self._language))
        return [f"{prefix} {form}".lstrip() for prefix, form in pairs if form]


def apply_matches(words: Sequence[Word], matches: Sequence[Match]) -> tuple[Word, ...]:
    """Return `words` with each of `matches` replaced. The matches must not overlap."""
    result = list(words)
    for match in sorted(matches, reverse=True):
        following = words[match.end].word if match.end < len(words) else ""
        result[match.start : match.end] = _build_replacement(
            words[match.start : match.end], match, following
        )
    return tuple(result)


def _build_replacement(matched_words: Sequence[Word], match: Match, following: str) -> list[Word]:
    """Return the entry's words, with the timestamps and outer punctuation of `matched_words`."""
    opening, last = parse_token(matched_words[0].word).opening, parse_token(matched_words[-1].word)
    text, closing = match.text + match.suffix, last.closing
    if _INITIALS.fullmatch(last.stem) and (following[:1].islower() or closing != "."):
        closing = closing.removeprefix(".")  # the period of "U.S." did not end a sentence
    if entry_closing := parse_token(text).closing:
        closing = closing.removeprefix(entry_closing)
        closing = closing.removeprefix(".") if entry_closing[-1] in "!?" else closing
    parts = (opening.removesuffix(parse_token(text).opening) + text + closing).split()
    confidence = match.confidence or min(word.confidence for word in matched_words)
    if len(parts) == len(matched_words):
        return [
            Word(p, w.start, w.end, confidence) for p, w in zip(parts, matched_words, strict=True)
        ]
    start, length = matched_words[0].start, matched_words[-1].end - matched_words[0].start
    letters = list(itertools.accumulate(map(len, parts), initial=0))
    edges = [round(start + length * count / letters[-1], 3) for count in letters]
    return [
        Word(part, edges[index], edges[index + 1], confidence) for index, part in enumerate(parts)
    ]
