"""The formats that the templates of the ITN rules name, as "ordinal" in "{day:ordinal}".

A format takes matched text and returns its written form. None rejects the match.
"""

import re
from collections.abc import Callable

from num2words import num2words

from kiku.decoder.text.itn.digits import HOMOPHONES, REPEATS, find_digit_groups
from kiku.decoder.text.itn.values import ORDINALS, NumberParser

type Format = Callable[[str, NumberParser], str | None]

FORMATS: dict[str, Format] = {}

_CENTURIES = range(16, 21)  # "fifteen twenty" is more often a range or a time than a year
_MIN_SEQUENCE_DIGITS = 3
_SYMBOLS = {
    "dot": ".", "period": ".", "point": ".", "slash": "/", "dash": "-", "hyphen": "-",
    "underscore": "_", "colon": ":", "plus": "+", "forward": "",
}  # fmt: skip
_SPAN_OR_WORD = re.compile(r"<[^>]+>|[^\s<]+")


def _register_format(function: Format) -> Format:
    FORMATS[function.__name__.removeprefix("format_")] = function
    return function


@_register_format
def format_text(text: str, _: NumberParser) -> str:
    return re.sub("[<>]", "", text)


@_register_format
def format_title(text: str, _: NumberParser) -> str:
    return text.capitalize()


@_register_format
def format_compact(text: str, _: NumberParser) -> str:
    """Return the letters in lower case, as "pm" for "P. M"."""
    return re.sub(r"\W", "", text).lower()


@_register_format
def format_word(text: str, parser: NumberParser) -> str:
    return str(num2words(text.strip("<>"), lang=parser.grammar.language))


@_register_format
def format_capitalized_word(text: str, parser: NumberParser) -> str:
    return (format_word(text, parser) or "").capitalize()


@_register_format
def format_quantity(text: str, parser: NumberParser) -> str | None:
    return parser.format_quantity(text)


@_register_format
def format_number(text: str, parser: NumberParser) -> str | None:
    """Like `format_quantity`, but figures are kept, and a possible year has no separator."""
    if re.fullmatch(r"<?[0-9]+(?:[.,][0-9]+| [0-9]{3})*>?", text):
        return text.strip("<>")
    return parser.format_quantity(text, may_be_year=True)


@_register_format
def format_integer(text: str, parser: NumberParser) -> str | None:
    """Return the integer part of an amount of money."""
    written = parser.format_quantity(text) if parser.group_separator == "," else None
    written = written or format_number(text, parser)
    is_integer = written and not re.search(rf"[^\W\d]|[{parser.decimal_separator}]", written)
    return written if is_integer else None


@_register_format
def format_cents(text: str, parser: NumberParser) -> str | None:
    value = parser.parse_cardinal(parser.split_text(text))
    return f"{value:02}" if value is not None and value < 100 else None


@_register_format
def format_ordinal(text: str, parser: NumberParser) -> str | None:
    *head, last = parser.split_text(text)
    if last not in ORDINALS or head[:1] == ["a"] or ORDINALS[last] in parser.grammar.scales:
        return None  # "one hundredth" is as often a fraction
    value = parser.parse_cardinal([*head, ORDINALS[last]])
    return str(num2words(value, to="ordinal_num")) if value else None


@_register_format
def format_year(text: str, parser: NumberParser) -> str | None:
    """Reject "19 84", since a model would emit 1984."""
    atoms = parser.split_text(text)
    pair = None if all(map(str.isdecimal, atoms)) else parser.parse_pair(atoms)
    return f"{pair[0]}{pair[1]:02}" if pair and pair[0] in _CENTURIES else None


@_register_format
def format_guess(text: str, parser: NumberParser) -> str | None:
    """Keep two close numbers, as in "twenty thirty minutes", and reject all else."""
    pair = parser.parse_pair(parser.split_text(text))
    return text.strip("<>") if pair and pair[0] <= pair[1] <= pair[0] + 10 else None


@_register_format
def format_day_and_year(text: str, parser: NumberParser) -> str | None:
    """Return "21 1990" for "twenty one nineteen ninety"."""
    atoms = parser.split_text(text)
    for index in (2, 1):
        day, rest = parser.parse_cardinal(atoms[:index]), " ".join(atoms[index:])
        year = format_year(rest, parser) or parser.parse_cardinal(atoms[index:]) or 0
        if day and day <= 31 and int(year) // 100 in _CENTURIES:
            return f"{day} {year}"
    return None


@_register_format
def format_time(text: str, parser: NumberParser) -> str | None:
    """Return a time in the 12-hour format: "9", "9:05"."""
    atoms = parser.split_text(text)
    if len(atoms) == 1 and (time_match := re.fullmatch("([0-9]{1,2})[.:]?([0-9]{2})", atoms[0])):
        atoms = time_match.groups()
    if pair := parser.parse_pair(atoms):
        return f"{pair[0]}:{pair[1]:02}" if 1 <= pair[0] <= 12 and pair[1] < 60 else None
    hour = parser.parse_cardinal(atoms)
    return str(hour) if hour and hour <= 12 else None


@_register_format
def format_digits(text: str, parser: NumberParser) -> str | None:
    """Return the digits of a cardinal, or of groups as in "one ninety two"."""
    atoms = [HOMOPHONES.get(atom, atom) for atom in parser.split_text(text)]
    value = None if "," in text else parser.parse_cardinal(atoms)
    return str(value) if value is not None else "".join(parser.parse_groups(atoms) or ()) or None


@_register_format
def format_sequence(text: str, parser: NumberParser) -> str | None:
    """Return the digits of a span that is a digit sequence, and cannot be several numbers."""
    atoms = parser.split_text(text)
    if len(atoms) < 2 or not (groups := parser.parse_groups(atoms)):
        return None
    single_count = sum(len(group) == 1 for group in groups)
    is_sequence = (
        single_count >= _MIN_SEQUENCE_DIGITS + (atoms[0] == "o")
        or any(len(group) > 1 and group[0] == "0" for group in groups[1:])  # "1 0001"
        or (atoms[0] in ("zero", "0") and len(groups[1]) == 1)
        or any(atom in REPEATS for atom in atoms)
    )
    return "".join(groups) if is_sequence else None


@_register_format
def format_list(text: str, parser: NumberParser) -> str | None:
    """Return each of several numbers from 10 to 99, as "77 77"."""
    groups = parser.parse_groups(parser.split_text(text))
    return " ".join(groups) if groups and all(len(group) == 2 for group in groups) else None


@_register_format
def format_each_number(text: str, parser: NumberParser) -> str | None:
    """Return each of the cardinals that the text consists of."""
    words = text.strip("<>").split()
    groups = find_digit_groups(words, parser.grammar.language)
    has_only_numbers = sum(group.end - group.start for group in groups) == len(words)
    return " ".join(group.digits for group in groups) if has_only_numbers else None


@_register_format
def format_score(text: str, parser: NumberParser) -> str | None:
    """The winner's points come first, so "seven twenty" is no score."""
    groups = parser.parse_groups(parser.split_text(text)) or []
    is_score = len(groups) == 2 and max(map(len, groups)) <= 2 and int(groups[0]) >= int(groups[1])
    return "-".join(groups) if is_score else None


@_register_format
def format_dotted(text: str, parser: NumberParser) -> str | None:
    """Return a version or an IP address."""
    parts = [
        format_digits(part.strip("<> "), parser)
        for part in re.split(r" point | dot |\.", text.lower())
    ]
    return ".".join(filter(None, parts)) if all(parts) else None


@_register_format
def format_phone(text: str, parser: NumberParser) -> str | None:
    """Return a North American number in its groups: 555-0123, 415-555-0123, 1-800-555-0123."""
    words = re.sub("[<>]", "", text).split()
    candidates = (
        format_digits(re.sub("(?i) hundred", " 0 0", text), parser),
        "".join(group.digits for group in find_digit_groups(words, parser.grammar.language)),
    )
    for digits in candidates:
        if match := re.fullmatch(r"(?:(1)?([2-9]\d\d))?([2-9]\d\d)(\d{4})", digits or ""):
            return "-".join(filter(None, match.groups()))
    return None


@_register_format
def format_letters(text: str, _: NumberParser) -> str | None:
    """Return spelled letters as "S M I T H". Reject a stutter such as "I, I, I, I"."""
    letters = re.findall(r"\w", re.sub(r"(?i)double <?(\w)", r"\1\1", text).upper())
    is_stutter = len(set(letters)) == 1 or set(letters) == {"I", "A"}
    return None if is_stutter else " ".join(letters)


@_register_format
def format_address(text: str, parser: NumberParser) -> str:
    """Return part of an email address or a URL, as "anna.smith35"."""
    return _join_characters(text, parser).lower()


@_register_format
def format_code(text: str, parser: NumberParser) -> str | None:
    """Return letters and digits as one word, as "AB123"."""
    code = re.sub("[.,]", "", _join_characters(text, parser))
    return code if re.fullmatch("(?=.*[A-Z])(?=.*[0-9])[A-Z0-9-]+", code) else None


@_register_format
def format_postcode(text: str, parser: NumberParser) -> str | None:
    """Return a British or Canadian postal code in its two parts."""
    pattern = r"([A-Z]{1,2}\d[A-Z\d]?)(\d[A-Z]{2})|([A-Z]\d[A-Z])(\d[A-Z]\d)"
    match = re.fullmatch(pattern, format_code(text, parser) or "")
    return match and " ".join(filter(None, match.groups()))


def _join_characters(text: str, parser: NumberParser) -> str:
    def write_part(part: str) -> str:
        if not part.startswith("<"):
            word = part.rstrip(",") if len(part) > 2 else part.rstrip(".,")  # "J." is a letter.
            return _SYMBOLS.get(word.lower(), word)
        words = part.strip("<>").split()
        if set(words) == {"O"}:  # With no digit beside it, it is the letter.
            return "".join(words)
        return format_digits(part, parser) or "".join(format_digits(w, parser) or w for w in words)

    return "".join(map(write_part, _SPAN_OR_WORD.findall(text)))
