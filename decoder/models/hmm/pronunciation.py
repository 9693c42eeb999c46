"""Converts words to phones by dictionary lookup, by G2P, or as graphemes."""

import functools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import islice, product
from pathlib import Path

from kiku.decoder.errors import ModelError
from kiku.decoder.models.hmm.g2p import G2pModel
from kiku.decoder.models.hmm.graphemes import split_graphemes
from kiku.decoder.models.hmm.tying import WORD_BOUNDARY
from kiku.decoder.search.viterbi.topology import Spelling
from kiku.decoder.text.files import read_text

Dictionary = dict[str, str]
"""Maps a lower-case word to its pronunciations: one per line, with spaces between the phones."""

NOISE = "<noise>"
"""The word, and its only phone, for any bracketed annotation in a transcript."""
WORD_GAP = "|"
_MAX_PRONUNCIATIONS = 8
_MAX_PHONES = 200
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_STRESS = re.compile(r"(?<=\b[AEIOU][A-Z])[012]\b")
# Unsupported formats: comma, semicolon or quoted columns, "word = phones", or WORD_GAP.
_UNSUPPORTED_FORMAT = re.compile(r'^\s*\w[^\s,;]*[,;]\S|\s[=|,;](\s|$)|\w"\s+"')
_PROBABILITIES = re.compile(r"^(?:1\s+)?(?:\d*\.\d+\s+)*")
_DECIMAL_COLUMN = re.compile(r"^\S+[ \t]+\d*\.\d+\s", re.MULTILINE)
# Khmer and Burmese separate words with a zero-width space. Soft hyphens and direction marks are
# removed.
_NORMALIZATION_TABLE = str.maketrans(
    "’ʼ‘\u200b", "''' ", "\xad\u200e\u200f\u202a\u202b\u202c\u2060\ufeff"
)
_SEPARATORS = re.compile(r"[-_/‐‑–—]+")


def normalize_text(text: str) -> str:
    if text.isascii():
        return text.lower()
    # `lower` would add a combining dot to Turkish İ.
    return (
        unicodedata.normalize("NFKC", text)
        .replace("İ", "i")
        .lower()
        .translate(_NORMALIZATION_TABLE)
    )


def read_dictionary(path: Path, known_phones: Sequence[str] | None = None) -> Dictionary:
    """Read a dictionary in CMUdict, Kaldi or Montreal Forced Aligner format: word, then phones."""
    dictionary: Dictionary = {}
    text = read_text(path, is_corpus=True).replace("\0", " ")
    stressed = bool(_STRESS.search(text))
    weighted = bool(_DECIMAL_COLUMN.search(text))  # otherwise "1" is a phone, as in X-SAMPA
    known = frozenset(known_phones or ())
    for line_number, line in enumerate(text.split("\n"), 1):
        line = line.partition(" #")[0]
        fields = line.split()
        if not fields or fields[0].startswith(("#", ";;;")):
            continue
        word, phones = normalize_text(fields[0]), " ".join(fields[1:])
        if word[-1] == ")":
            word = _VARIANT.sub("", word)
        if weighted:
            phones = _PROBABILITIES.sub("", phones)
        if not phones or _UNSUPPORTED_FORMAT.search(line):
            raise ModelError(
                f"{path} line {line_number}: write a word and then its phones, with spaces "
                "between, "
                'as in "seven S EH V AH N"'
            )
        phones = _STRESS.sub("", phones) if stressed else phones
        if known and not known.issuperset(phones.split()):
            unknown = min(set(phones.split()) - known)
            raise ModelError(
                f"{path} line {line_number}: the model has no phone {unknown!r}; "
                f"it has {' '.join(sorted(known))}"
            )
        if word not in dictionary:
            dictionary[word] = phones
        elif phones not in dictionary[word].split("\n"):
            dictionary[word] += f"\n{phones}"
    return dictionary


def format_dictionary(dictionary: Dictionary) -> Iterator[str]:
    return (
        f"{word} {pronunciation}\n"
        for word, pronunciations in dictionary.items()
        for pronunciation in pronunciations.split("\n")
    )


def _strip_punctuation(word: str) -> str:
    """Return `word` without punctuation, except for internal apostrophes."""
    kept = (c for c in word if c == "'" or unicodedata.category(c)[0] != "P" or c in "#%&@")
    return "".join(kept).strip("'")


def split_words(text: str, dictionary: Dictionary) -> list[str]:
    """Split `text` into words. Tokens not in `dictionary` lose punctuation and split at hyphens."""
    words = []
    for token in normalize_text(text).split():
        if token in dictionary:
            words.append(token)
        else:
            words += filter(None, map(_strip_punctuation, _SEPARATORS.split(token)))
    return words


class Pronouncer:
    def __init__(self, phones: Sequence[str], dictionary: Dictionary, *, by_letters: bool) -> None:
        self.phones = tuple(phones)
        self.dictionary = dictionary
        self.by_letters = by_letters
        self._phone_ids = {name: phone_id for phone_id, name in enumerate(phones)} | {
            WORD_GAP: WORD_BOUNDARY
        }

    def format_spelling(self, spelling: Spelling) -> str:
        return " ".join(
            WORD_GAP if phone == WORD_BOUNDARY else self.phones[phone] for phone in spelling
        )

    def parse_spelling(self, description: str) -> Spelling | None:
        try:
            spelling = tuple([self._phone_ids[name] for name in description.split()])
        except KeyError:
            return None
        return spelling if spelling.count(WORD_BOUNDARY) < len(spelling) else None

    def get_spellings(self, text: str) -> list[Spelling]:
        words = [text] if text in self.dictionary else split_words(text, self.dictionary)
        if len(words) <= 1:
            return self._pronounce_word(words[0]) if words else []
        pronunciations = islice(product(*map(self._pronounce_word, words)), _MAX_PRONUNCIATIONS)
        return [
            tuple(phone for word in pronunciation for phone in (WORD_BOUNDARY, *word))[1:]
            for pronunciation in pronunciations
        ]

    def _pronounce_word(self, word: str) -> list[Spelling]:
        unaccented = word
        if not word.isascii():
            decomposed = unicodedata.normalize("NFD", word)
            unaccented = "".join(
                letter for letter in decomposed if not unicodedata.combining(letter)
            )
        for form in (word, unaccented):
            if form in self.dictionary:
                return list(
                    filter(None, map(self.parse_spelling, self.dictionary[form].split("\n")))
                )
        for form in (word, unaccented):
            if (units := split_graphemes(form)) is None or len(units) > _MAX_PHONES:
                return []
            spelling = (
                self.parse_spelling(" ".join(units))
                if self.by_letters
                else self._g2p_model.predict_phones(form)
            )
            if spelling:
                return [spelling]
        return []

    @functools.cached_property
    def _g2p_model(self) -> G2pModel:
        entries = [
            (word, spelling)
            for word, pronunciations in self.dictionary.items()
            if split_graphemes(word[0])
            and (spelling := self.parse_spelling(pronunciations.partition("\n")[0]))
        ]
        return G2pModel(entries, len(self.phones))
