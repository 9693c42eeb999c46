"""Parses the atoms of a number span. Each parser consumes all of them or returns None."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from num2words import num2words

from kiku.decoder.text.itn.cardinals import CARDINALS, Atoms, CardinalGrammar
from kiku.decoder.text.itn.digits import REPEATS
from kiku.decoder.text.languages import ENGLISH

SMALL_NUMBERS = {num2words(n): n for n in (*range(20), *range(20, 100, 10))}
OH = ("oh", "o")
ORDINALS = {
    num2words(value, to="ordinal").removeprefix("one "): word
    for word, value in (SMALL_NUMBERS | dict(CARDINALS[ENGLISH].scales)).items()
}
"""Maps each ordinal to its cardinal, as "fifth" to "five"."""

_PLURALS = {re.sub("y$", "ie", word) + "s" for word in (*ORDINALS, *ORDINALS.values())} - {
    "seconds",
    "ones",
}
_UNPARSABLE = "?"
_MAX_SMALL_ATOMS = 4  # "quatre vingt dix sept"
_MAX_QUANTITY_ATOMS = 64
_MILLION = 10**6
_YEARS = range(1900, 2100)


@dataclass(frozen=True)
class NumberParser:
    grammar: CardinalGrammar
    decimal_word: str
    decimal_separator: str
    group_separator: str
    articles: Sequence[str]
    """The words that are a number only before a scale, as in "a million"."""
    extra_atoms: frozenset[str] = field(default_factory=frozenset)
    """The number words that are no cardinals."""

    @functools.lru_cache(maxsize=4096)  # noqa: B019 (the parsers live as long as the process)
    def split_word(self, key: str) -> tuple[str, ...]:
        """Return the atoms of a lower-case word; none unless it has a number."""
        group, point = re.escape(self.group_separator), re.escape(self.decimal_separator)
        if re.fullmatch(
            rf"(?:[0-9]{{1,3}}(?:{group}[0-9]{{3}})+|[0-9]+)(?:[:{point}][0-9]+)?", key
        ):
            return (key.replace(self.group_separator, ""),)
        if atoms := self.grammar.split_atoms(key):
            return atoms
        parts = re.split("[-‑]", key)
        if all(part in self.extra_atoms or self.grammar.split_atoms(part) for part in parts) or (
            len(parts) > 2 and all(map(self.parse_digit, parts))
        ):
            return tuple(parts)
        parts = re.split(r"\W", key)
        has_number = any(
            part not in (*OH, *self.articles)
            and (part in self.extra_atoms or self.grammar.split_atoms(part))
            for part in (parts[0], parts[-1])
        )
        is_plural = self.grammar.language == ENGLISH and key in _PLURALS
        return (_UNPARSABLE,) if has_number or is_plural or re.search(r"\d", key) else ()

    def split_text(self, text: str) -> tuple[str, ...]:
        """Return the atoms of one or more spans. Any other word is an atom too."""
        keys = (word.strip("<>,") for word in text.lower().split())
        return tuple(atom for key in keys for atom in self.split_word(key) or (key,))

    def is_span_start(self, key: str, next_key: str) -> bool:
        if key in self.articles:
            is_decimal = next_key == self.decimal_word and bool(self.split_word(key))
            return is_decimal or self._is_scale(next_key)
        return bool(self.parse_digit(next_key) if key in REPEATS else self.split_word(key))

    def is_span_continued(self, key: str, next_key: str, third_key: str) -> bool:
        last = (self.split_word(key) or ("",))[-1]
        if last in self.extra_atoms and last in ORDINALS:
            return False
        if next_key == self.grammar.connector and (following := self.split_word(third_key)):
            if self.grammar.language == ENGLISH:
                return last in self.grammar.scales
            is_compound = self.grammar.parse((last, next_key, following[0])) is not None
            return is_compound and self.grammar.language != "de"  # German has one word for it.
        if next_key == self.decimal_word:
            return bool(self.split_word(third_key))
        return bool(
            self.parse_digit(third_key) if next_key in REPEATS else self.split_word(next_key)
        )

    def _is_scale(self, key: str) -> bool:
        atoms = self.grammar.split_atoms(key)
        min_scale = 100 if self.grammar.language == ENGLISH else _MILLION
        return len(atoms) == 1 and self.grammar.scales.get(atoms[0], 0) >= min_scale

    def parse_digit(self, atom: str) -> str | None:
        value = 0 if atom in OH and atom in self.extra_atoms else self.grammar.parse((atom,))
        return str(value) if value is not None and value < 10 else None

    def parse_cardinal(self, atoms: Atoms) -> int | None:
        is_counted_by_a = len(atoms) > 1 and atoms[0] == "a" and atoms[1] in self.grammar.scales
        return self.grammar.parse(("1", *atoms[1:]) if is_counted_by_a else atoms)

    def parse_groups(self, atoms: Atoms) -> list[str] | None:
        """Parse as in a phone number: "four double two sixty one" returns 4, 2, 2 and 61."""
        groups: list[str] = []
        index = 0
        while index < len(atoms):
            atom, length = atoms[index], 1
            if atom in REPEATS and index + 1 < len(atoms):
                groups += [self.parse_digit(atoms[index + 1]) or _UNPARSABLE] * REPEATS[atom]
                length = 2
            else:
                group = self.parse_digit(atom) or atom
                for end in range(index + 1, min(index + _MAX_SMALL_ATOMS, len(atoms)) + 1):
                    value = self.grammar.parse(atoms[index:end])
                    if value is not None and value < 100:
                        group, length = str(value), end - index
                groups.append(group)
            index += length
        return groups if groups and all(re.fullmatch("[0-9]+", each) for each in groups) else None

    def parse_pair(self, atoms: Atoms) -> tuple[int, int] | None:
        """Parse a number followed by two digits: "nine oh five", "nineteen eighty four"."""
        groups = self.parse_groups(atoms) or []
        if len(groups) == 3 and groups[1] == "0":
            groups[1:] = ["0" + groups[2]]
        if len(groups) != 2 or len(groups[0]) > 2 or len(groups[1]) != 2:
            return None
        return int(groups[0]), int(groups[1])

    def format_integer(self, value: int, *, may_be_year: bool = False) -> str:
        is_plain = (
            value in _YEARS and may_be_year if self.group_separator == "," else value < 10_000
        )
        return str(value) if is_plain else f"{value:,}".replace(",", self.group_separator)

    def format_quantity(self, text: str, *, may_be_year: bool = False) -> str | None:
        """Return a cardinal or a decimal in written form: "105,012", "3.5", "2 million"."""
        atoms = self.split_text(text)
        if not atoms or len(atoms) > _MAX_QUANTITY_ATOMS:
            return None
        head, _, scale_word = text.strip("<>").rpartition(" ")
        scales = [self.grammar.scales.get(atom, 0) for atom in atoms]
        if head and scales[-1] >= _MILLION and max(scales[:-1]) <= 100:
            count = self.format_quantity("1" if head.lower() == "a" else head)
            return count and f"{count} {scale_word}"
        if len(atoms) == 1 and re.fullmatch(rf"[0-9]+[{self.decimal_separator}][0-9]+", atoms[0]):
            return text.strip("<>")
        if self.decimal_word not in atoms:
            value = self.parse_cardinal(atoms)
            return None if value is None else self.format_integer(value, may_be_year=may_be_year)
        index = atoms.index(self.decimal_word)
        integer, groups = self.parse_cardinal(atoms[:index]), self.parse_groups(atoms[index + 1 :])
        if integer is None or not groups or (len(groups) > 1 and max(map(len, groups)) > 1):
            return None
        return self.format_integer(integer) + self.decimal_separator + "".join(groups)


PARSERS = {
    "en": NumberParser(CARDINALS["en"], "point", ".", ",", ("a",), frozenset({*OH, *ORDINALS})),
    "de": NumberParser(CARDINALS["de"], "komma", ",", ".", ("ein", "eine")),
    "es": NumberParser(CARDINALS["es"], "coma", ",", ".", ("un", "una")),
    # French groups digits with a space, which would split the word.
    "fr": NumberParser(CARDINALS["fr"], "virgule", ",", "", ("un", "une")),
}
