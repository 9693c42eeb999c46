"""Filler lists: hesitations that the search matches but the language model skips."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from kiku.decoder.errors import ModelError
from kiku.decoder.text.files import read_text

ENGLISH_FILLERS = Path(__file__).with_name("fillers.txt")
MAX_FILLERS = 1000
MAX_FILLER_LENGTH = 100


class Speller(Protocol):
    def get_spellings(self, text: str) -> list[tuple[int, ...]]:
        """Return the unit sequences of a word or phrase, most common first; possibly none."""


@dataclass(frozen=True)
class Filler:
    text: str
    """The form shown in `verbatim`."""
    other_forms: tuple[str, ...] = ()

    def list_spellings(self, topology: Speller) -> list[tuple[int, ...]]:
        forms = (self.text, *self.other_forms)
        return list(
            dict.fromkeys(spelling for form in forms for spelling in topology.get_spellings(form))
        )


def map_filler_forms(fillers: Sequence[Filler]) -> dict[str, str]:
    """Map each spelling of a filler to the form shown in `verbatim`."""
    return {form: filler.text for filler in fillers for form in (*filler.other_forms, filler.text)}


def read_fillers(path: Path, topology: Speller | None) -> list[Filler]:
    forms_by_filler: dict[str, list[str]] = {}
    for line_number, line in enumerate(read_text(path).split("\n"), 1):
        line = unicodedata.normalize("NFKC", line).partition("#")[0].lower().replace("’", "'")
        text, equals, others = line.partition("=")
        texts, forms = _split_items(text), _split_items(others)
        location = f"{path} line {line_number}"
        if equals and len(texts) != 1:
            raise ModelError(f'{location}: "=" needs one filler before it, as in "um = ahm, erm"')
        for form in (*texts, *forms):
            if len(form) > MAX_FILLER_LENGTH:
                raise ModelError(f"{location}: a filler is at most {MAX_FILLER_LENGTH} characters")
            has_controls = any(unicodedata.category(character) == "Cc" for character in form)
            if has_controls or (topology and not topology.get_spellings(form)):
                raise ModelError(f"{location}: no way to say {form!r}; write it in plain letters")
        for text in texts:
            forms_by_filler.setdefault(text, []).extend(forms)
    if sum(1 + len(set(forms)) for forms in forms_by_filler.values()) > MAX_FILLERS:
        raise ModelError(f"{path}: more than {MAX_FILLERS:,} fillers and spellings")
    return [Filler(text, tuple(dict.fromkeys(forms))) for text, forms in forms_by_filler.items()]


def _split_items(text: str) -> list[str]:
    items = (" ".join(item.split()).strip('"“”') for item in re.split("[,;]", text))
    return [item for item in items if item]
