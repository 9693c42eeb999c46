"""The context of a number in English, German, Spanish and French, as patterns of token keys."""

import re

_MONTH = (
    "january|february|march|april|may|june|july|august|september|october|november|december"
    "|januar|februar|marz|mai|juni|juli|oktober|dezember"
    "|enero|febrero|marzo|abril|mayo|junio|julio|agosto|septiembre|octubre|noviembre|diciembre"
    "|janvier|fevrier|mars|avril|juin|juillet|aout|septembre|octobre|novembre|decembre"
)
_CURRENCY = r"[$€£¥]|dollars?|dolares|euros?|pounds|pfund|bucks|francs?"
_UNIT = (
    "%|percent|prozent|por 100|pour 100|cents?|centimos|centimes|more|times?|people|cards|items?"
    "|(?:sec|second|minute|hour|day|week|month|year|mile|meter|kilometer|kilo|gram|degree)s?"
    "|feet|inches|[kmc]m|[km]g|ml|[kmgt]b|mph|lbs?"
    "|sekunden?|minuten|stunden?|tagen?|wochen?|monaten?|jahren?"
    "|segundos?|minutos?|horas?|dias?|semanas?|meses|anos?|secondes?|jours?|semaines?|mois|ans?"
)
_PREPOSITION = "in|since|from|until|till|by|before|after|of|year|seit|bis|jahr|en|desde|depuis"
_RANGE = r"(?:\d{1,4} (?:to|or|bis|oder|a|o|ou) )?"
_ROUND = r"(?:\d\d?[,.]?\d00|\d{3}[,.]?000)(?:[,.]?000){0,2}"
_DECIMAL = r"\d{1,3}(?:[.,]\d\d?)?"
_AMOUNT = rf"(?:{_DECIMAL}|\d{{4}}|\d[,.]\d{{3}}(?:[.,]\d\d?)?|{_ROUND})"
# ITN joins dictated digits to the "one" of "one sec", so only a round quantity may be long.
_QUANTITY = rf"(?:{_DECIMAL}|{_ROUND})"
_YEAR = r"(?:19|20)\d\d"
_DAY = r"[0-3]?\d"
_CLOCK = r"[0-2]?\d:[0-5]\d"
_IS = r"(?: (?:number|code|is|ist|lautet|es|est),?)"


def _compile_spans(*patterns: str) -> tuple[re.Pattern[str], ...]:
    return tuple(re.compile(rf"(?<!\S)(?:{pattern}),?(?!\S)") for pattern in patterns)


_UNMISTAKABLE_FORMATS = _compile_spans(
    rf"[$€£¥]{_DECIMAL}(?:[kmb]| [mb]illion| 1000000(?:000)?)",
    r"[0-2]?\d(?:[:.][0-5]\d)? ?(?:[ap]\.?m|o'clock|uhr|h|heures?)(?: ?[0-5]\d)?",
    rf"(?:(?:{_MONTH}) )?{_DAY}(?:st|nd|rd|th|er)(?:,? {_YEAR})?",
    rf"(?:{_MONTH}) {_DAY},? {_YEAR}",
    rf"{_DAY}(?:st|nd|rd|th|er)?,? (?:of |de )?(?:{_MONTH})(?:,? (?:de )?{_YEAR})?",
    rf"{_DAY}[/.]{_DAY}[/.]{_YEAR}|{_YEAR}-[01]\d-[0-3]\d",
    # A card may follow "Can I pay over the phone?".
    rf"(?:(?:(?:tele|cell)?phone|mobile|telefono){_IS}+|telefonnummer,?{_IS}*)"
    r" (?:\+?\d[-,. ]*){9,10}\d",
    rf"(?:zip|postal|postcode|postleitzahl),?{_IS}* (?:\d,? ?){{4}}\d",
)
_ORDINARY_FORMATS = _compile_spans(
    rf"(?:{_PREPOSITION}|{_MONTH}),? {_YEAR}(?: (?:to|and|or) {_YEAR})?",
    rf"(?:{_PREPOSITION}|at|to|around|between|um|las|a) {_CLOCK}(?: (?:to|and|or) {_CLOCK})?",
)
FIXED_FORMATS = frozenset(_UNMISTAKABLE_FORMATS + _ORDINARY_FORMATS)
"""The patterns whose digits do not count toward the limit of a digit sequence."""
UNMISTAKABLE = _UNMISTAKABLE_FORMATS + _compile_spans(
    rf"[$€£¥]{_AMOUNT}|{_AMOUNT}[$€£¥%]",
    rf"{_RANGE}{_AMOUNT} (?:{_CURRENCY})",
    rf"{_RANGE}\d\d? (?:{_UNIT})",
    rf"(?:room|flight|gate|seat|page|extension|apartment|suite|order){_IS}* \d{{1,4}}",
)
"""Amounts, times, dates and named numbers that are no card's number, expiry or security code."""
ORDINARY = _ORDINARY_FORMATS + _compile_spans(
    rf"{_RANGE}{_QUANTITY} (?:{_UNIT})", rf"(?:{_MONTH}) {_DAY}"
)
"""Those that could be, and so are readable only outside a sensitive context."""

CLOCK_TIME = re.compile(f"{_CLOCK},?")
MONTH = re.compile(f"(?:{_MONTH}),?")
KEYWORDS = {
    "pci": re.compile(
        r"(?:card|visa|mastercard|amex|cv[vc]2?|security|expir\w*|valid|\w*karte(?:nnummer)?"
        r"|pruf(?:nummer|ziffer)|gultig|ablauf\w*|tarjeta|caduc\w*|vence|vencimiento|carte"
        r"|cryptogramme|d'expiration),?"
    ),
    "ssn": re.compile(r"(?:social|ssn|sozialversicherung\w*),?"),
}
"""For each kind of redaction, the words that start a sensitive context."""
CONNECTOR = re.compile(
    r"(?:ok|okay|yes|yeah|yep|no|right|alright|sorry|and|then|next|so|is|it's|that's|dash|slash"
    r"|space|hyphen|mhm|mm-hmm|uh-huh|ja|nein|und|dann|si|vale|y|luego|oui|non|et|puis"
    r"|number|nummer|numero|ist|lautet|es|est|c'est|sure|well|please|thanks|bitte|danke|gracias"
    r"|merci|\W*),?"
)
"""Words that a speaker puts around groups of digits."""
