"""Word lists in capitals."""

import pytest

from kiku.decoder.custom.words.casing import mark_caseless_entries
from kiku.decoder.custom.words.entries import WordEntry
from kiku.decoder.custom.words.respelling import Respeller
from kiku.decoder.custom.words.spoken_forms import SpokenEntry
from kiku.decoder.hypothesis import Word
from kiku.decoder.lm.model import get_empty_language_model

CAPITALS = ["BANK OF AMERICA", "TOM O'MALLEY", "MATT MCGREW", "BACKLOG", "ASTRAZENECA", "AT&T"]


def respell_text(texts, text):
    entries = mark_caseless_entries([*map(WordEntry, texts)])
    spoken = [SpokenEntry(each.text, (), False, each.is_caseless) for each in entries]
    words = tuple(Word(word, 0, 0, 1) for word in text.split())
    respelled = Respeller(spoken, get_empty_language_model()).respell_final(words)
    return " ".join(word.word for word in respelled)


@pytest.mark.parametrize(
    ("recognized", "expected"),
    [
        ("Backlog, our backlog grew", "Backlog, our backlog grew"),
        ("AstraZeneca's Bank of America", "AstraZeneca's Bank of America"),
        ("ask Tom Omalley or Matt Mc Grew", "ask Tom O'Malley or Matt McGrew"),
        ("on github", "on GitHub"),
    ],
)
def test_a_list_in_capitals_takes_the_models_case(recognized, expected):
    assert respell_text([*CAPITALS, "GitHub"], recognized) == expected


def test_acronyms_and_a_few_names_in_capitals_keep_their_case():
    texts = ["NASA", "SWIFT", "NVIDIA", "FORTRAN", "RP-3614"]
    assert respell_text(texts, "Nasa uses swift and Fortran") == "NASA uses SWIFT and FORTRAN"


def test_an_acronym_does_not_match_inside_a_longer_one():
    text = "C M P, then C M I think, and C M U B S"
    assert respell_text(["CM", "UBS"], text) == "C M P, then CM I think, and CM UBS"
