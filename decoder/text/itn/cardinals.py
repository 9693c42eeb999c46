"""Parses cardinals in English, German, Spanish and French.

A word is split into atoms: figures and canonical number morphemes, as "zweihundert" into "zwei"
and "hundert". A parser consumes all atoms or returns None. Greedy parsers, such as those of
text2num, turn "two hundred and three hundred" into "203 100".
"""

import functools
import re
from collections.abc import Mapping, Sequence

from num2words import num2words

from kiku.decoder.text.letters import strip_latin_diacritics

Atoms = Sequence[str]

_INTEGER = re.compile("[1-9][0-9]{0,14}|0")
# The exclusive limits on the count of a scale: "dix-neuf cents", "dos mil millones".
_COUNT_LIMITS = {"hundert": 20, "cent": 20, "cien": 0, "cientos": 10, "millon": 10**6}
_SPANISH_HUNDREDS = {
    num2words(count * 100, lang="es").removesuffix("os")
    + ending: f"{num2words(count, lang='es')} cientos"
    for count in range(2, 10)
    for ending in ("os", "as")
}


class CardinalGrammar:
    """The cardinals of one language. Those below 100 are generated with num2words."""

    def __init__(
        self,
        language: str,
        scales: Mapping[str, int],
        connector: str,
        variants: Mapping[str, str],
        dialects: Sequence[str] = (),
    ) -> None:
        """`variants` maps a morpheme to its atoms, and `dialects` are further num2words codes."""
        self.language, self.scales, self.connector = language, scales, connector
        self._variants = variants
        self._num2words_codes = (language, *dialects)

    @functools.cached_property
    def _spellings(self) -> dict[str, int]:
        return {
            strip_latin_diacritics(num2words(value, lang=code)): value
            for code in self._num2words_codes
            for value in range(100)
        }

    @functools.cached_property
    def _morpheme_pattern(self) -> re.Pattern[str]:
        separator = r"\W|und" if self.language == "de" else r"\W"
        morphemes = {part for text in self._spellings for part in re.split(separator, text)}
        morphemes |= {*self.scales, *self._variants, self.connector}
        return re.compile("|".join(sorted(morphemes, key=len, reverse=True)))

    @functools.cached_property
    def _small_values(self) -> dict[tuple[str, ...], int]:
        return {self._split_morphemes(text): value for text, value in self._spellings.items()}

    def _split_morphemes(self, text: str) -> tuple[str, ...]:
        morphemes = self._morpheme_pattern.findall(text)
        return tuple(atom for part in morphemes for atom in self._variants.get(part, part).split())

    def split_atoms(self, word: str) -> tuple[str, ...]:
        """Return the atoms of a word without outer punctuation; none unless it is a number word."""
        parts = re.split("[-‐‑]", strip_latin_diacritics(word.lower()))
        if all(map(self._morpheme_pattern.fullmatch, parts)):
            atoms = self._split_morphemes(" ".join(parts))
            return () if self.connector in (atoms[0], atoms[-1]) else atoms
        if self.language != "de" or self._morpheme_pattern.sub("", "".join(parts)):
            return ()
        atoms = self._split_morphemes(" ".join(parts))
        return atoms if self.parse(atoms) else ()

    def parse(self, atoms: Atoms) -> int | None:
        """Parse a cardinal such as "one hundred and five thousand and twelve" or "105 thousand"."""
        if not (scales := [self.scales[atom] for atom in atoms if atom in self.scales]):
            is_figure = len(atoms) == 1 and _INTEGER.fullmatch(atoms[0])
            return int(atoms[0]) if is_figure else self._small_values.get(tuple(atoms))
        scale = max(scales)
        if scales.count(scale) > 1:
            return None
        index = [self.scales.get(atom) for atom in atoms].index(scale)
        head, tail = atoms[:index], atoms[index + 1 :]
        count = self.parse(head) if head else int(self.language != "en")
        has_connector = self.language in ("en", "de") and tail and tail[0] == self.connector
        rest = self.parse(tail[1:] if has_connector else tail) if tail else 0
        if not count or rest is None or (tail and not rest):
            return None
        is_count_valid = not head or count < _COUNT_LIMITS.get(atoms[index], min(scale, 1000))
        return count * scale + rest if is_count_valid and rest < scale else None


CARDINALS = {
    "en": CardinalGrammar(
        "en",
        {"hundred": 100, "thousand": 1000, "million": 10**6, "billion": 10**9, "trillion": 10**12},
        "and",
        {},
    ),
    "de": CardinalGrammar(
        "de",
        {"hundert": 100, "tausend": 1000, "million": 10**6, "milliarde": 10**9},
        "und",
        {"ein": "eins", "eine": "eins", "zwo": "zwei"}
        | {"millionen": "million", "milliarden": "milliarde"},
    ),
    "es": CardinalGrammar(
        "es",
        {"cien": 100, "cientos": 100, "mil": 1000, "millon": 10**6},
        "y",
        {"un": "uno", "una": "uno", "veintiun": "veintiuno", "veintiuna": "veintiuno"}
        | {"ciento": "cien", "millones": "millon", **_SPANISH_HUNDREDS},
    ),
    "fr": CardinalGrammar(
        "fr",
        {"cent": 100, "mille": 1000, "million": 10**6, "milliard": 10**9},
        "et",
        {"une": "un", "vingts": "vingt", "cents": "cent"}
        | {"millions": "million", "milliards": "milliard"},
        dialects=("fr_CH",),
    ),
}
