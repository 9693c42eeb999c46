"""The syntax tree of a grammar's rules, and the tokenization of its words."""

import re
import unicodedata
from dataclasses import dataclass, field

from kiku.decoder.custom.grammar.limits import MAX_WORD_LENGTH, create_grammar_error, quote_text

_PUNCTUATION = ".,;:!?\"'“”„«»…¿¡‚‹›「」『』。、，！？：；।؟،"
_LOOKALIKES = str.maketrans("’‘ʼ`´‐‑", "'''''--", "\u00ad\u200b\u2060\ufeff")
_ACCENTED = re.compile(r".?[^\x00-\x7f\s]{1,400}")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1b\x7f-\x84\x86-\x9f\ud800-\udfff]")


@dataclass(frozen=True, slots=True)
class Token:
    text: str
    line: int = field(compare=False)


@dataclass(frozen=True, slots=True)
class Reference:
    name: str
    line: int


@dataclass(frozen=True, slots=True)
class Concatenation:
    items: tuple[Expansion, ...]


@dataclass(frozen=True, slots=True)
class Choice:
    options: tuple[tuple[Expansion, float], ...]
    """Each with the log of its weight relative to the maximum."""


@dataclass(frozen=True, slots=True)
class Repeat:
    """One or more repetitions of `item`."""

    item: Expansion


@dataclass(frozen=True, slots=True)
class Tagged:
    item: Expansion
    slot: str


Expansion = Token | Reference | Concatenation | Choice | Repeat | Tagged

NULL = Concatenation(())
VOID = Choice(())


@dataclass(frozen=True, slots=True)
class Rule:
    body: Expansion
    public: bool
    line: int


def create_concatenation(items: list[Expansion]) -> Expansion:
    items = [item for item in items if item is not NULL]
    return NULL if not items else items[0] if len(items) == 1 else Concatenation(tuple(items))


def create_choice(*options: Expansion) -> Choice:
    return Choice(tuple((option, 0.0) for option in options))


def normalize_grammar_text(text: str, origin: str) -> str:
    """Normalize newlines, apostrophes and diacritics, and remove invisible characters."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise create_grammar_error(
            origin, line, f"{quote_text(control[0])} is not text; save the file as plain text"
        )
    # Normalize in chunks: one long run of combining marks would hold the GIL for minutes.
    return _ACCENTED.sub(
        lambda chunk: unicodedata.normalize("NFC", chunk[0]), text.translate(_LOOKALIKES)
    )


def tokenize_phrase(text: str, origin: str, line: int) -> list[Token]:
    """Return the words of a phrase, without surrounding punctuation."""
    tokens = []
    for written in text.split():
        word = written.strip(_PUNCTUATION)
        if len(word) > MAX_WORD_LENGTH:
            raise create_grammar_error(
                origin, line, f"a word is at most {MAX_WORD_LENGTH} characters"
            )
        if word[:1].isdigit() and f".{word}" in written:  # .5
            word = f".{word}"
        elif word[-2:-1] == "." and word[-1].isalpha() and f"{word}." in written:  # p.m.
            word = f"{word}."
        if word.strip("-–—"):
            tokens.append(Token(word, line))
    return tokens
