"""Tokenizes transcripts and search queries into the same normalized terms.

A text's terms are its words in order, then their other forms, then the digits of its long numbers.
Stems and digits contain `_MARK`, so they never equal a word.
"""

import bisect
import functools
import itertools
import unicodedata
from collections.abc import Collection, Iterator, Sequence

import regex
import snowballstemmer

from kiku.decoder.text.languages import ENGLISH, LANGUAGE_NAMES

# These scripts have no spaces between words, or, in Korean, between a word and its particles.
_UNSPACED = (
    r"[[\p{scx=Han}\p{scx=Hiragana}\p{scx=Katakana}\p{sc=Hangul}\p{sc=Thai}\p{sc=Lao}"
    r"\p{sc=Khmer}\p{sc=Myanmar}\p{sc=Tibetan}]&&[\p{L}\p{N}]]"
)
SPACED_CHARACTER = rf"[[\p{{L}}\p{{N}}\p{{M}}]--{_UNSPACED}]"
"""A pattern for one character of a word in any other script. It needs the flag V1."""
_TERM = regex.compile(rf"(?V1){_UNSPACED}\p{{M}}*|{SPACED_CHARACTER}+")
_JOINERS = regex.compile(r"[-\u2010\u2011'’\u02bc]")
_MARK = "·"
"""Not ASCII, so FTS5's `ascii` tokenizer keeps it inside a term."""
_STEMMER_NAMES = {
    code: name.lower()
    for code, name in LANGUAGE_NAMES.items()
    if name.lower() in snowballstemmer.algorithms()
}
_CONTRACTED_ENGLISH = {"that", "what", "it", "there", "here", "who", "where", "how", "he", "she"}
"""These have no stem, so that "thats" finds "that's" and not every "that"."""
# A comma with no space after it is in an amount, as in 10,000,000.
_DIGIT_GROUPS = regex.compile(r"\+?[0-9](?:(?:[\p{Pd}\u2212 ./()]|, ){0,3}[0-9])*")
_MIN_PHONE_DIGITS = 7
_IGNORED_CHARACTERS = regex.compile(
    r"[\u0300-\u036f\u0591-\u05bd\u05bf\u05c1\u05c2\u05c7\u0640\u064b-\u065f\u0670]"  # accents
    r"|\p{Default_Ignorable_Code_Point}|(?<=\d),(?=\d{3}\b)"  # joiners; the comma of 3,000
)
_ASCII_FOLDING = str.maketrans("ıøłđ\u02bc", "iold'")

Spellings = frozenset[tuple[str, ...]]
"""The alternative term sequences of one query word. Any one must match as a phrase."""


def tokenize_text(text: str) -> list[str]:
    """Return the words without case, accents or punctuation; in unspaced scripts, characters."""
    decomposed = unicodedata.normalize("NFKD", text).casefold()
    normalized = unicodedata.normalize("NFC", _IGNORED_CHARACTERS.sub("", decomposed))
    terms: list[str] = _TERM.findall(
        normalized if normalized.isascii() else normalized.translate(_ASCII_FOLDING)
    )
    return terms


def tokenize_for_index(text: str, language: str | None) -> list[str]:
    return [term for _, term in _iter_terms(text.split(), language)]


@functools.lru_cache(maxsize=64)
def parse_query(query: str, languages: frozenset[str | None]) -> tuple[Spellings, ...]:
    """Return each word's spellings, such as {("e", "mail"), ("email",)} and {("東", "京")}.

    They include the word's stem in each of `languages`, and the phone number that it is part of.
    """
    words = query.split()
    spellings = [_list_spellings(word, languages) for word in words]
    for number, word_indices in _find_phone_numbers(words):
        for index in word_indices:
            spellings[index] |= _list_phone_spellings(number)
    return tuple(dict.fromkeys(filter(None, spellings)))


def find_matches(
    words: Sequence[str], language: str | None, query: Sequence[Spellings]
) -> list[tuple[int, Spellings]]:
    """Return (index in `words`, `query` word) for each occurrence of a `query` word, in order."""
    located_terms = list(_iter_terms(words, language))
    terms = tuple(term for _, term in located_terms)
    matches = [
        (word_index, spellings)
        for index, (word_index, term) in enumerate(located_terms)
        for spellings in query
        if any(term == each[0] and terms[index : index + len(each)] == each for each in spellings)
    ]
    return sorted(matches, key=lambda match: match[0])


def _iter_terms(words: Sequence[str], language: str | None) -> Iterator[tuple[int, str]]:
    """Yield each term with the index of its word."""
    analyses = [_analyze_word(word, language) for word in words]
    for index, (terms, _) in enumerate(analyses):
        yield from zip(itertools.repeat(index), terms)
    for index, (_, other_forms) in enumerate(analyses):
        yield from zip(itertools.repeat(index), other_forms)
    for number, word_indices in _find_phone_numbers(words):
        yield word_indices[0], _MARK  # A phrase cannot span two numbers.
        yield from zip(word_indices, _tokenize_digits(number), strict=True)


@functools.lru_cache(maxsize=16_384)
def _analyze_word(word: str, language: str | None) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the terms of `word`, and its other forms, such as "email" for "e-mail"."""
    terms, joined = tokenize_text(word), _JOINERS.sub("", word)
    forms = _stem_terms(word, language)
    if (joined_terms := tokenize_text(joined)) != terms:
        # The stem of "we'd" is not that of "wed".
        forms += joined_terms + (_stem_terms(joined, language) if "-" in word else [])
    return tuple(terms), tuple(forms)


def _stem_terms(word: str, language: str | None) -> list[str]:
    """Return the Snowball stem of each term, with its language as a prefix. None means English."""
    language = language or ENGLISH
    if language not in _STEMMER_NAMES:
        return []
    # The rules need the accents. A stemmer has state, so threads cannot share one.
    stemmer = snowballstemmer.stemmer(_STEMMER_NAMES[language])
    return [
        f"{language}{_MARK}{''.join(tokenize_text(stemmer.stemWord(term)))}"
        for term in _TERM.findall(unicodedata.normalize("NFKC", word).lower())
        if not (term.isdecimal() or (language == ENGLISH and term in _CONTRACTED_ENGLISH))
    ]


def _list_spellings(word: str, languages: Collection[str | None]) -> Spellings:
    phrases = [tokenize_text(word), tokenize_text(_JOINERS.sub("", word))]
    for form in {word, word.replace("-", "")}:
        term_count = len(tokenize_text(form))
        stems = (_stem_terms(form, language) for language in languages)
        phrases += [terms for terms in stems if len(terms) == term_count]
    return frozenset(tuple(phrase) for phrase in phrases if phrase)


def _find_phone_numbers(words: Sequence[str]) -> Iterator[tuple[str, list[int]]]:
    """Yield each run of at least `_MIN_PHONE_DIGITS` digits, with the word index of each digit."""
    normalized = [unicodedata.normalize("NFKC", word) for word in words]
    for match in _DIGIT_GROUPS.finditer(text := " ".join(normalized)):
        offsets = [offset for offset in range(*match.span()) if text[offset].isdigit()]
        if len(offsets) >= _MIN_PHONE_DIGITS:
            word_ends = list(itertools.accumulate(len(word) + 1 for word in normalized))
            yield match[0], [bisect.bisect(word_ends, offset) for offset in offsets]


def _tokenize_digits(number: str) -> tuple[str, ...]:
    return tuple(_MARK + character for character in number if character.isdigit())


def _list_phone_spellings(number: str) -> Spellings:
    """A transcript may lack the country code or the trunk prefix that the query has."""
    digits = _tokenize_digits(number)
    prefix_lengths = {0}
    if country_code := regex.match(r"(?:\+|00)[0-9]{1,3}(?![0-9])", number):
        prefix_lengths.add(len(_tokenize_digits(country_code[0])))
    elif number.startswith("+"):
        prefix_lengths |= {1, 2, 3}
    elif number.startswith("0") or (number.startswith("1") and len(digits) == 11):
        prefix_lengths.add(1)
    return frozenset(
        digits[length:] for length in prefix_lengths if len(digits) - length >= _MIN_PHONE_DIGITS
    )
