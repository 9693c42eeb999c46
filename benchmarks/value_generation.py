"""Random values in spoken sentences, each with a pattern for its right written form.

The two splits share no seed, sentence or name. Where two forms are right, as "March 3rd, 1990" and
"March 3 1990", the pattern accepts both.
"""

import calendar
import functools
import itertools
import random
import re
from collections.abc import Iterator
from typing import NamedTuple

from num2words import num2words

SPLITS = ("development", "test")


class Value(NamedTuple):
    kind: str
    language: str
    sentence: str
    spoken: str
    written: str
    pattern: str


# Each pair has the entries of the development split, then those of the test split.
_SENTENCES = {
    "date": ("I was born on {}|{}", "It expires {}|We moved on {}|{}, I think"),
    "phone": ("Call me at {}|My number is {}", "Her phone is {}|Dial {}|You can reach us on {}"),
    "postal code": ("My zip code is {}|{}", "The zip is {}|Boston, {}|Postal code {}"),
    "email": ("Write to {}|My email is {}", "Send it to {}|The address is {}|It's {}"),
    "URL": ("Go to {}|Visit {} today", "The site is {}|Open {}|It's on {}"),
    "spelled word": ("That's spelled {}|{}", "My name is {}|You spell it {}|It's {}"),
    "code": ("The code is {}|Reference {}", "My booking is {}|It says {}|Serial number {}"),
    "version": ("I run version {}|Install {}", "We shipped {}|Version {} is out|Update to {}"),
    "measure": ("It is {}|About {} in all", "We measured {}|Roughly {}|I said {} before"),
    "money": ("It costs {}|I paid {}", "The total is {}|Send {} now|They charged {}"),
    "de": ("Das macht {}|Es sind {}", "Wir brauchen {}|Ich habe {} gezählt"),
    "es": ("Son {} en total|Tengo {}", "Necesitamos {}|Ayer conté {}"),
    "fr": ("Ça fait {}|Il y a {}", "Il nous faut {}|J'ai compté {}"),
}
_NAMES = ("anna|peter|smith|laura|brown|david", "maria|james|miller|susan|wilson|robert|kate|jones")
_HOSTS = ("example|gmail|orange", "outlook|yahoo|company|garden|hotmail")
_PATHS = ("help|login", "support|news|orders")
_UNITS = {
    "kilograms": "kg", "milligrams": "mg", "kilometers": "km", "centimeters": "cm",
    "milliliters": "ml", "gigabytes": "GB", "miles": "mi", "degrees": "°",
}  # fmt: skip
_FOREIGN_WORDS = {
    "de": ("Euro", "{} Euro und {} Cent", "Bücher"),
    "es": ("euros", "{} euros con {} céntimos", "libros"),
    "fr": ("euros", "{} euros et {} centimes", "livres"),
}
_SYMBOL_NAMES = {".": " dot ", "@": " at ", "_": " underscore ", "/": " slash ", "www": "W W W"}
_LETTERS = "BCDFGHJKLMNPQRSTVWXYZ"

type _Forms = tuple[str, str] | tuple[str, str, str]
"""The spoken form, the written form, and a pattern if other written forms are right too."""


class ValueGenerator:
    def __init__(self, split: str) -> None:
        self._split_index, self._rng = SPLITS.index(split), random.Random(split)

    def generate_values(self) -> Iterator[Value]:
        """Yield values of each kind in turn, without end."""
        creators = {
            "date": self._create_date,
            "phone": self._create_phone,
            "postal code": self._create_postal_code,
            "email": self._create_email,
            "URL": self._create_url,
            "spelled word": self._create_spelled_word,
            "code": self._create_code,
            "version": self._create_version,
            "measure": self._create_measure,
            "money": self._create_money,
        } | {code: functools.partial(self._create_foreign, code) for code in _FOREIGN_WORDS}
        for kind, create_forms in itertools.cycle(creators.items()):
            spoken, written, *patterns = create_forms()
            sentence = self._choose_entry(_SENTENCES[kind]).format(spoken) + "."
            language = kind if kind in _FOREIGN_WORDS else "en"
            pattern = patterns[0] if patterns else re.escape(written)
            yield Value(kind, language, sentence, spoken, written, pattern)

    def _choose_entry(self, entries: tuple[str, str]) -> str:
        return self._rng.choice(entries[self._split_index].split("|"))

    def _draw_digits(self, count: int) -> str:
        return "".join(self._rng.choices("0123456789", k=count))

    def _spell_characters(self, text: str) -> str:
        zero = self._rng.choice(["zero", "oh"]) if text.isdecimal() else "zero"
        return " ".join(num2words(c).replace("zero", zero) if c.isdecimal() else c for c in text)

    def _create_date(self) -> _Forms:
        rng = self._rng
        month, day = rng.choice(calendar.month_name[1:]), rng.randint(1, 28)
        year = rng.randint(1950, 2030)
        ordinal, figure = num2words(day, to="ordinal"), num2words(day, to="ordinal_num")
        spoken_year, day_pattern = num2words(year, to="year"), f"(?:{day}|{figure})"
        if rng.random() < 0.6:
            spoken = f"{month} {ordinal}, {spoken_year}"
            return spoken, f"{month} {figure}, {year}", f"{month} {day_pattern},? {year}"
        spoken, written = f"the {ordinal} of {month} {spoken_year}", f"{figure} of {month} {year}"
        return spoken, written, f"{day_pattern} (?:of )?{month},? {year}"

    def _create_phone(self) -> _Forms:
        groups = [str(self._rng.randint(201, 989)) for _ in range(2)] + [self._draw_digits(4)]
        return ", ".join(map(self._spell_characters, groups)), "-".join(groups)

    def _create_postal_code(self) -> _Forms:
        digits = self._rng.choice("00123456789") + self._draw_digits(4)
        return self._spell_characters(digits), digits

    def _create_address(self, written: str) -> _Forms:
        spoken = re.sub(r"[.@_/]|www", lambda match: _SYMBOL_NAMES[match[0]], written)
        return re.sub(r"\d+", lambda match: f" {num2words(match[0])}", spoken), written

    def _draw_domain(self) -> str:
        ending = self._rng.choice(["com", "com", "org", "net", "co.uk"])
        return f"{self._choose_entry(_HOSTS)}.{ending}"

    def _create_email(self) -> _Forms:
        first, last = self._choose_entry(_NAMES), self._choose_entry(_NAMES)
        endings = ["", f".{last}", f".{last}", f"_{last}", str(self._rng.randint(10, 99))]
        return self._create_address(f"{first}{self._rng.choice(endings)}@{self._draw_domain()}")

    def _create_url(self) -> _Forms:
        path = self._rng.choice(["", f"/{self._choose_entry(_PATHS)}"])
        return self._create_address(self._rng.choice(["", "www."]) + self._draw_domain() + path)

    def _create_spelled_word(self) -> _Forms:
        letters = self._choose_entry(_NAMES).upper()
        return ", ".join(letters), " ".join(letters)

    def _create_code(self) -> _Forms:
        shape = self._rng.choice(["LLDDD", "LDLDLD", "LLLDDDD", "DDLLD", "LDDDL"])
        code = "".join(self._rng.choice(_LETTERS if c == "L" else "0123456789") for c in shape)
        return self._spell_characters(code), code

    def _create_version(self) -> _Forms:
        parts = [self._rng.randint(1, 12), self._rng.randint(0, 15), self._rng.randint(0, 9)]
        parts = parts[: self._rng.choice([2, 3, 3])]
        return " point ".join(map(num2words, parts)), ".".join(map(str, parts))

    def _create_measure(self) -> _Forms:
        rng = self._rng
        unit = rng.choice(list(_UNITS))
        amount = rng.choice([rng.randint(2, 9), rng.randint(10, 900), rng.randint(1, 40) + 0.5])
        pattern = (
            f"{re.escape(str(amount))}(?: {unit.replace('ters', 't(?:er|re)s')}| ?{_UNITS[unit]})"
        )
        return f"{num2words(amount)} {unit}", f"{amount} {unit}", pattern

    def _create_money(self) -> _Forms:
        dollars = self._rng.randint(2, 10 ** self._rng.randint(2, 4))
        spoken = f"{num2words(dollars).replace(',', '')} dollars"
        if cents := self._rng.choice([0, self._rng.randint(2, 99)]):
            return f"{spoken} and {num2words(cents)} cents", f"${dollars:,}.{cents:02}"
        return spoken, f"${dollars:,}"

    def _create_foreign(self, language: str) -> _Forms:
        currency, template, noun = _FOREIGN_WORDS[language]
        count = self._rng.randint(13, 10 ** self._rng.randint(2, 4))
        count += count % 10 == 1  # A final 1 is inflected before a noun.
        cents, spoken = self._rng.randint(2, 19) * 5, num2words(count, lang=language)
        figure = f"{count:,}".replace(",", "[. ]?")
        return self._rng.choice(
            [
                (f"{spoken} {noun}", f"{count} {noun}", f"{figure} {noun}"),
                (f"{spoken} {currency}", f"{count} {currency}", f"{figure} ?(?:{currency}|€)"),
                (
                    template.format(spoken, num2words(cents, lang=language)),
                    f"{count},{cents} {currency}",
                    f"{figure},{cents} ?(?:{currency}|€)",
                ),
            ]
        )
