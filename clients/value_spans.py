"""Finds the words that form one date or amount, in English, German, Spanish or French.

The languages share one set of patterns, since a false match only moves a break by a few words.
"""

import functools
import re
import unicodedata
from collections.abc import Sequence

_NUMBER_PARTS = (
    "zero one two three four five six seven eight nine ten eleven twelve teen thir fif twent "
    "thirt fort fift sixt sevent eighteen eighty ninet hundred thousand million billion trillion "
    "first second third eighth ninth twelfth half "
    "null ein zwei drei vier funf sech sieb acht neun zehn elf zwolf zwanzig dreissig hundert "
    "tausend milliard mio mrd erst dritt "
    "cero un dos tres cuatro cinco seis siete ocho nueve diez dieci once doce trece catorce quince "
    "veint treinta cuarenta cincuenta sesenta setenta ochenta noventa cien quinient setecient "
    "novecient mil millon primer "
    "deux trois quatre cinq sept huit neuf dix onze douze treize quatorze quinze seize vingt "
    "trente quarante cinquante soixante cent mille premier"
)
_NUMBER_INFIXES = "y ie th zig und et e en er es em s st t i o a os as -"
_WORD_CLASSES = {
    "U": "dollars? euros? cents? centimos? centavos? centimes? pounds? pence pfund libras? livres? "
    "dolar(es)? francs? franken pesos? yen(es|s)? yuan rupees? usd eur gbp chf [$€£¥%] percent "
    "prozent pourcent uhr heures? [ap]\\.?m o'clock k?g mg ml [kcm]m "
    "(kilo|milli|mili|centi|zenti)?(gramm?e?|gramo|meter|metre|metro|liter|litre|litro)s? kilos?",
    "M": "january february march april may june july august september october november december "
    "januar janner februar marz mai juni juli oktober dezember enero febrero marzo abril mayo "
    "junio julio agosto sep?tiembre octubre noviembre diciembre janvier fevrier mars avril juin "
    "juillet aout septembre octobre novembre decembre jan feb mar apr aug sept? o[ck]t nov de[cz]",
    "C": "of the and point per oh und komma de del y con coma punto por et virgule pour",
    "N": ".*\\d.* ciento",
}
"""Patterns for a unit, a month, a connector and a number, in lowercase and without accents."""
_VALUE = re.compile(r"U?[NM](?:C{0,2}[NMU])*(?:C{1,2}$)?")
"""A connector at the end may lead to a word that has not been decoded yet."""
_ORDINAL_OR_ABBREVIATION = re.compile(
    r"(?i)(\d\d?\.)+|(mio|mrd|jan|feb|mar|apr|aug|sept?|o[ck]t|nov|de[cz])\."
)
"""Its period need not end a sentence, as in "3. März" and "2 Mio. Euro" in German."""
_MAX_WORD_LENGTH = 80


def _compile_alternatives(patterns: str) -> str:
    return f"(?:{'|'.join(sorted(patterns.split(), key=len, reverse=True))})"


_PATTERNS = [
    *((name, re.compile(_compile_alternatives(each))) for name, each in _WORD_CLASSES.items()),
    (
        "N",
        re.compile(
            f"{_compile_alternatives(_NUMBER_PARTS)}"
            f"{_compile_alternatives(f'{_NUMBER_PARTS} {_NUMBER_INFIXES}')}*+"
        ),
    ),
]


def find_value_continuations(texts: Sequence[str]) -> set[int]:
    """Return the index of each word that belongs to the same value as the word before it."""
    classes = [*map(_classify_word, texts)]
    starts = [
        index
        for index in range(1, len(texts))
        if _ends_clause(texts[index - 1], "M" in classes[max(index - 4, 0) : index], texts[index])
    ]
    indices: set[int] = set()
    for start, stop in zip([0, *starts], [*starts, len(texts)], strict=True):
        for match in _VALUE.finditer("".join(classes[start:stop])):
            indices.update(range(start + match.start() + 1, start + match.end()))
    return indices


def _ends_clause(text: str, follows_month: bool, next_text: str) -> bool:
    if text.endswith(","):  # not in "March 3, 2024" or "two thousand, five hundred"
        is_continued = follows_month or text.endswith(("thousand,", "illion,"))
        return not (is_continued and _classify_word(next_text) == "N")
    return text.endswith(tuple(".?!;:…")) and not _ORDINAL_OR_ABBREVIATION.fullmatch(text)


@functools.lru_cache(4096)
def _classify_word(text: str) -> str:
    decomposed = unicodedata.normalize("NFD", text[:_MAX_WORD_LENGTH].casefold().replace("’", "'"))
    key = re.sub("[\u0300-\u036f]", "", decomposed).strip(".,;:?!…¿¡\"'()«»“”„").removeprefix("d'")
    return next((name for name, pattern in _PATTERNS if pattern.fullmatch(key)), "-")
