"""Finds the names and jargon in documents, as candidates for a word list."""

import calendar
import functools
import itertools
import math
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import regex

from kiku.decoder.custom.words.entries import MAX_LENGTH
from kiku.decoder.custom.words.spoken_forms import (
    UNKNOWN_LOG_PROB,
    compute_log_prob,
    is_frequent_word,
)
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.text.hotword_forms import fold_text

_RARE_NAME_LOG_PROB = -13.5
"""A capitalized word below this is proposed. A word in lower case must be out of vocabulary."""
_RARE_PHRASE_LOG_PROB = -18.0
_MIN_NAME_LOG_RATIO, _MAX_ARTICLE_LOG_RATIO = 2.5, 0.25
"""How much "name is" raises the log probability of a name, and "the" that of a common noun."""
_MAX_NAME_WORDS = 4
_MAX_WORD_LENGTH = 30
_PARTICLES = frozenset(["al", "bin", "da", "de", "del", "der", "di", "la", "le", "van", "von"])
_TITLES = frozenset(["dr", "mr", "mrs", "ms", "prof", "professor", "doctor", "i"])
_CALENDAR_WORDS = frozenset(
    name.casefold()
    for names in (calendar.month_name, calendar.month_abbr, calendar.day_name, calendar.day_abbr)
    for name in names
) | {"sept", "tues", "weds", "thur", "thurs"}
"""Their abbreviations are rare under the trigram, which models spoken forms."""
_INFLECTION = regex.compile(r"(?<=\w{4})(?:s|ly)$")
_BRITISH_SUFFIX = regex.compile(r"(?<=[iy])s(?=(?:e[ds]?|ing|ations?)$)")
_INVISIBLE = str.maketrans("’‐‑", "'--", "\u00ad\u200b\ufeff™®©")
_ADDRESS = regex.compile(r"(?<!\S)\S*?(?:://|www\.|\w@\w|[^\W_]_[^\W_]|\\|/\S*/)\S*")
_LETTER = r"[\p{Latin}\p{Greek}\p{Cyrillic}\p{M}\d]"
_TOKEN = regex.compile(rf"{_LETTER}+(?:(?:[-&']|\.(?=js\b)){_LETTER}+)*(?:\+\+|#)?")
_SENTENCE_BOUNDARY = regex.compile(r"(?<!\b(?:Dr|Mrs?|Ms|Prof))[.?!:]\W|[\n\f\t|•“\"]")
_MIN_SHORT_WORDS = 8


class Suggestion(NamedTuple):
    text: str
    occurrence_count: int


class _Token(NamedTuple):
    text: str
    is_adjacent: bool
    """Whether only spaces separate it from the previous token."""
    has_reliable_case: bool
    """False at the start of a sentence and in a title, where any word has a capital."""


def is_other_language(text: str, model: LanguageModel) -> bool:
    """Return whether most short words of `text`, which are function words, are rare in `model`."""
    counts = Counter(regex.findall(r"(?<!\S)\p{Ll}{2,4}(?!\S)", text))
    known_count = sum(n for word, n in counts.items() if compute_log_prob(model, [word]) > -10)
    return len(counts) >= _MIN_SHORT_WORDS and known_count < counts.total() / 2


def suggest_words(texts: Iterable[str], model: LanguageModel) -> list[Suggestion]:
    """Return the terms of `texts` that are rare under `model`, best first.

    In a text of another language every word is rare, so only capitalized ones count.
    """
    sentences: list[list[_Token]] = []
    for text in texts:
        split = _split_sentences(text)
        sentences += map(_select_capitalized, split) if is_other_language(text, model) else split
    return _TermFinder(model).rank_terms(sentences)


def _is_date(term: str) -> bool:
    """Return True for "Mar", "Tue Jul" or "Jan-24", and False for "Jan Kowalczyk"."""
    return _CALENDAR_WORDS.issuperset(regex.findall(r"\p{L}+", term.casefold()))


def _select_capitalized(tokens: Sequence[_Token]) -> list[_Token]:
    """Replace each token by a placeholder, unless its capitals show a name or an acronym."""
    return [
        token
        if not token.text.islower() and (token.has_reliable_case or not token.text.istitle())
        else token._replace(text="a")
        for token in tokens
    ]


def _split_sentences(text: str) -> Iterator[list[_Token]]:
    text = _ADDRESS.sub(",", unicodedata.normalize("NFKC", text.translate(_INVISIBLE)))
    for sentence in _SENTENCE_BOUNDARY.split(text):
        matches = list(_TOKEN.finditer(sentence))
        is_prose = any(each[0].islower() and len(each[0]) > 3 for each in matches)
        tokens, end = [], 0
        for index, match in enumerate(matches):
            word = regex.sub("'[sS]$", "", match[0]) if "'" in match[0] else match[0]
            is_adjacent = sentence[end : match.start()].isspace()
            tokens.append(_Token(word, is_adjacent, is_prose and index > 0))
            end = match.start() + len(word)
        if tokens:
            yield tokens


class _TermFinder:
    def __init__(self, model: LanguageModel) -> None:
        self._model = model
        self._get_log_prob = functools.cache(self._compute_log_prob)
        self._is_name = functools.cache(self._classify_name)

    def rank_terms(self, sentences: Sequence[Sequence[_Token]]) -> list[Suggestion]:
        reliable = Counter(t.text for each in sentences for t in each if t.has_reliable_case)
        spellings: dict[str, Counter[str]] = defaultdict(Counter)
        for sentence in sentences:
            for term in self._find_terms(sentence, reliable):
                if not _is_date(term):
                    spellings[term.casefold()][term] += 1
        for key in [key for key in spellings if key.endswith("s") and key[:-1] in spellings]:
            singular = spellings[key[:-1]]  # A listed word matches its plural too.
            singular[next(iter(singular))] += spellings.pop(key).total()
        for key in [key for key in spellings if " " in key]:
            for word in key.split():  # A listed name biases each of its words.
                if word in spellings:
                    spellings[key][next(iter(spellings[key]))] += spellings.pop(word).total()
        suggestions = [
            Suggestion(
                max(counts, key=lambda text: (reliable[text], not text.isupper(), counts[text])),
                counts.total(),
            )
            for counts in spellings.values()
        ]
        return sorted(suggestions, key=lambda each: (-self._score_term(each), each.text))

    def _score_term(self, suggestion: Suggestion) -> float:
        rarity = -min(map(self._get_log_prob, suggestion.text.split()))
        name_bonus = 0.0 if suggestion.text.islower() else 1.0
        return rarity + name_bonus + 2 * math.log(suggestion.occurrence_count)

    def _find_terms(self, tokens: Sequence[_Token], reliable: Counter[str]) -> Iterator[str]:
        """Yield the names of several words, and the rare words outside them."""
        start = 0
        while start < len(tokens):
            end = self._find_name_end(tokens, start, reliable)
            name = " ".join(token.text for token in tokens[start:end])
            if 1 < end - start <= _MAX_NAME_WORDS and len(name) <= MAX_LENGTH:
                if compute_log_prob(self._model, fold_text(name).split()) < _RARE_PHRASE_LOG_PROB:
                    yield name
            else:
                for token in tokens[start:end]:
                    lower = token.text.lower()
                    is_lower = token.text.istitle() and reliable[lower] > reliable[token.text]
                    yield from self._find_rare_words(
                        token._replace(text=lower) if is_lower else token
                    )
            start = end

    def _find_name_end(self, tokens: Sequence[_Token], start: int, reliable: Counter[str]) -> int:
        """Return the end of the name that begins at `start`, which is at least `start + 1`."""
        end = start + 1
        if self._is_name_word(tokens[start], reliable):
            for index in itertools.takewhile(
                lambda index: tokens[index].is_adjacent, range(start + 1, len(tokens))
            ):
                if self._is_name_word(tokens[index], reliable):
                    end = index + 1
                elif tokens[index].text not in _PARTICLES:
                    break
        return end

    def _is_name_word(self, token: _Token, reliable: Counter[str]) -> bool:
        word = token.text
        if not word[0].isupper() or word.isupper() or word.partition("'")[0].lower() in _TITLES:
            return False
        if token.has_reliable_case:
            return True
        if reliable[word] or reliable[word.lower()]:
            return reliable[word] > reliable[word.lower()] and not self._is_frequent(word)
        return self._is_name(word)

    def _find_rare_words(self, token: _Token) -> Iterator[str]:
        word = token.text
        if not word[0].isalpha() or not 3 <= len(word) <= _MAX_WORD_LENGTH:
            return
        if regex.search(r"[\d+#]", word):
            if not word.islower():  # "GPT-4" and "C++", but not an identifier such as "sha256"
                yield word
        elif "-" in word and not word.istitle():  # "Kubernetes-based"
            for part in word.split("-"):
                yield from self._find_rare_words(token._replace(text=part))
        elif regex.search(r"\p{Ll}\p{Lu}", word) or not word.isascii():
            if self._get_log_prob(word) < _RARE_NAME_LOG_PROB or word.isascii():
                yield word
        elif self._get_log_prob(word) <= UNKNOWN_LOG_PROB or (
            self._get_log_prob(word) < _RARE_NAME_LOG_PROB
            and not word.islower()
            and (token.has_reliable_case or self._is_name(word))
        ):
            yield word

    def _compute_log_prob(self, word: str) -> float:
        """Return the unigram log probability of the rarest hyphenated part of `word`."""
        log_probs = []
        for part in fold_text(word).split("-"):
            variants = [part]
            if not word.istitle():
                variants += [_INFLECTION.sub("", part), _BRITISH_SUFFIX.sub("z", part)]
            log_probs.append(max(self._compute_unigram(each) for each in variants))
        return min(log_probs)

    def _compute_unigram(self, word: str) -> float:
        log_prob = compute_log_prob(self._model, [word])
        return max(log_prob, UNKNOWN_LOG_PROB + 0.5) if word in self._model.word_ids else log_prob

    def _is_frequent(self, word: str) -> bool:
        return is_frequent_word(self._model, word.lower())

    def _classify_name(self, word: str) -> bool:
        """Return whether the trigram's contexts suggest that `word` is a proper name."""
        key, model = fold_text(word), self._model

        def compute_log_ratio(*context: str) -> float:
            log_prob = compute_log_prob(model, [*context, key]) - compute_log_prob(model, context)
            return log_prob - compute_log_prob(model, [key])

        if max(compute_log_ratio("name", "is"), compute_log_ratio("dr")) > _MIN_NAME_LOG_RATIO:
            return True
        return self._get_log_prob(word) <= UNKNOWN_LOG_PROB or (
            self._get_log_prob(word) < _RARE_NAME_LOG_PROB
            and compute_log_ratio("the") < _MAX_ARTICLE_LOG_RATIO
            and not key.endswith(("ing", "ed", "ly", "ion", "ions"))
        )
