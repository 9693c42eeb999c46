"""Parses a word list: `kubectl = cube control, cube cuddle :2  # comment`."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

from kiku.decoder.errors import ModelError

MAX_ENTRIES = 10_000
MAX_LENGTH = 100
"""The maximum number of characters in a word, a phrase or a sounds-like form."""
MAX_SOUNDS_LIKE = 8
MAX_BOOST = 10.0

_MAX_LINE_LENGTH = 2_000
_CHARACTER_NORMALIZATION = str.maketrans(
    dict.fromkeys("’‘ʼ´`", "'")
    | dict.fromkeys("“”„«»", '"')
    | dict.fromkeys("\ufeff\u200b\u00ad\u2060\u200e\u200f\x1a", "")
    | {"＝": "=", "−": "-", "‐": "-", "‑": "-"}
)
_BULLET = re.compile(r"(?:[-*•–]|\d{1,3}[.)])\s+")
_HEADING = re.compile(r"^\[.*\]$|:$")
_ARROW = re.compile("[-=]>|<-|[→⇒←]")
_FORM_SEPARATOR = re.compile(r"[,;|]|(?<!\w)/|/(?!\w)")
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
# The "#" of "C#" does not start a comment, nor the colon of "3:16" a boost.
_COMMENT = re.compile(r"(?<!\S)(?:#|//).*")
_BOOST = re.compile(r"(?<!\d):\s*([-+]?(?:\d+(?:[.,]\d*)?|\.\d+))$", re.ASCII)


@dataclass(frozen=True, slots=True)
class WordEntry:
    text: str
    """The written form, as it appears in transcripts."""
    sounds_like: tuple[str, ...] = ()
    boost: float = 0.0
    """Added to its log score. A higher boost raises both recall and false alarms."""
    is_caseless: ClassVar[bool] = False
    """Whether the model's case takes precedence over that of `text`."""

    @property
    def key(self) -> str:
        """Two entries with the same key are the same word."""
        return self.text.casefold()


def parse_words(text: str, origin: str) -> tuple[WordEntry, ...]:
    """Parse a list. `origin` names `text` in errors. Raises `ModelError`.

    A repeated word keeps its first spelling, all its sounds-like forms and its last boost.
    """
    entries: dict[str, WordEntry] = {}
    for line_number, line in enumerate(re.split("\r\n|[\r\n\x85\u2028\u2029]", text), 1):
        try:
            if line and (entry := _parse_line(line)):
                entries[entry.key] = combine_entries(entries.get(entry.key, entry), entry)
            if len(entries) > MAX_ENTRIES:
                raise ValueError(f"a list holds at most {MAX_ENTRIES:,} words")
        except ValueError as error:
            raise ModelError(f"{origin} line {line_number}: {error}") from None
    return tuple(entries.values())


def format_entry(entry: WordEntry) -> str:
    """Return the line that `parse_words` parses to `entry`."""
    line = entry.text.translate(_CHARACTER_NORMALIZATION)
    is_syntax = any(pattern.search(line) for pattern in (_COMMENT, _HEADING, _ARROW))
    if is_syntax or re.search('["=,;:]', line) or _BULLET.match(f"{line} "):
        line = '"' + line.replace('"', '""') + '"'
    if entry.sounds_like:
        line += " = " + ", ".join(entry.sounds_like)
    return f"{line} :{entry.boost:g}" if entry.boost else line


def merge_entries(*lists: Iterable[WordEntry]) -> tuple[WordEntry, ...]:
    """An entry of a later list replaces the same word's entry in an earlier one."""
    return tuple({entry.key: entry for entries in lists for entry in entries}.values())


def combine_entries(first: WordEntry, later: WordEntry) -> WordEntry:
    """Combine two entries of one word. Raises ValueError if the result exceeds a limit."""
    forms = tuple(dict.fromkeys(first.sounds_like + later.sounds_like))
    return _validate_entry(WordEntry(first.text, forms, later.boost or first.boost))


def _parse_line(line: str) -> WordEntry | None:
    line = line.translate(_CHARACTER_NORMALIZATION).strip()
    if line.startswith(("#", "//")):
        return None
    if len(line) > _MAX_LINE_LENGTH:
        raise ValueError("the line is too long; put one word or phrase on each line")
    # after the length check: normalization is quadratic in a run of combining marks
    line = unicodedata.normalize("NFC", line)
    if any(unicodedata.category(c) in ("Cc", "Cs") and not c.isspace() for c in line):
        raise ValueError("it holds a control character; save the file as plain text")
    if bullet := _BULLET.match(line):
        line = line[bullet.end() :]
    quoted = _QUOTED.match(line)
    if line.startswith('"') and not quoted:
        raise ValueError("the quotation mark is not closed")
    rest = _COMMENT.sub("", line[quoted.end() :] if quoted else line).rstrip(",; \t")
    if not rest and not quoted:
        return None
    if _ARROW.search(rest):  # ambiguous: users write it in either direction
        raise ValueError('write the word, "=" and how it sounds, as in "kubectl = cube control"')
    rest, boost = _split_boost(rest)
    unquoted, equals, forms = (part.strip() for part in rest.partition("="))
    if (quoted and unquoted) or re.search(r"[;\t]|,(?!\d)", unquoted):
        raise ValueError(
            'put one word or phrase on each line, as in "kubectl = cube control"; '
            "a phrase with a comma goes in double quotes"
        )
    if _BOOST.search(unquoted):
        raise ValueError(
            'a boost comes last, as in "kubectl = cube control :2"; '
            "if the number is part of the word, put the word in double quotes"
        )
    if _HEADING.search(unquoted):
        raise ValueError('put "#" before a heading; if this is a word, put it in double quotes')
    text = " ".join((quoted[1].replace('""', '"') if quoted else unquoted).split())
    if not text:
        raise ValueError('the word is missing; write it first, as in "kubectl = cube control"')
    return WordEntry(text, _parse_sounds_like(forms) if equals else (), boost)


def _split_boost(line: str) -> tuple[str, float]:
    if boost_match := _BOOST.search(line):
        return line[: boost_match.start()], round(float(boost_match[1].replace(",", ".")), 3) + 0.0
    if re.search(r"\s:", line):
        raise ValueError('a boost is a number at the end of the line, as in "Jarvis :2"')
    return line, 0.0


def _parse_sounds_like(text: str) -> tuple[str, ...]:
    text = text.replace('"', "").lower()
    if re.search("[=:#]|//", text) or _ARROW.search(text):
        raise ValueError('after "=" come plain words, as in "kubectl = cube control, cube cuddle"')
    forms = (" ".join(form.split()) for form in _FORM_SEPARATOR.split(text))
    if not (non_empty_forms := tuple(form for form in forms if form)):
        raise ValueError('nothing follows "="; write how the word sounds, or leave "=" out')
    return non_empty_forms


def _validate_entry(entry: WordEntry) -> WordEntry:
    if max(map(len, (entry.text, *entry.sounds_like))) > MAX_LENGTH:
        raise ValueError(f"a word, phrase or sounds-like form is at most {MAX_LENGTH} characters")
    if len(entry.sounds_like) > MAX_SOUNDS_LIKE:
        raise ValueError(f"a word has at most {MAX_SOUNDS_LIKE} sounds-like forms")
    if abs(entry.boost) > MAX_BOOST:
        raise ValueError(
            f"a boost is from -{MAX_BOOST:g} to {MAX_BOOST:g}, not {entry.boost:g}; "
            "if the number is part of the word, put the word in double quotes"
        )
    return entry
