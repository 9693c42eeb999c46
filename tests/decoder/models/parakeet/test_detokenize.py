"""Detokenization, word times and filler marking."""

from types import SimpleNamespace

import numpy as np
import pytest

from kiku.decoder.hypothesis import Word
from kiku.decoder.models.parakeet.detokenize import (
    count_before_filler_prefix,
    detokenize_words,
    find_word_spans,
    mark_fillers,
)
from kiku.decoder.search.transducer.beam import LINK

FILLERS = {"um": "um", "umm": "um", "you know": "you know"}


def detokenize_texts(tokens, frames=None):
    emissions = np.zeros(len(tokens), LINK)
    emissions["token"] = range(len(tokens))
    emissions["frame"] = frames or range(len(tokens))
    return detokenize_words(SimpleNamespace(vocabulary=tokens), emissions)


@pytest.mark.parametrize(
    ("tokens", "expected"),
    [
        (" He|llo|,| there|.", ["Hello,", "there."]),
        (".| Yes", ["Yes"]),
        (" one| |.| Two", ["one.", "Two"]),
        (" at| |9|.|0|5", ["at", "9.05"]),
        (" |¿|Qué|?", ["¿Qué?"]),
        (" well|-|known", ["well-known"]),
        (" |,", []),
        (" Moscow| -| the| |-|5", ["Moscow\N{NO-BREAK SPACE}-", "the", "-5"]),
        (" said| '| it|'|s", ["said", "'it's"]),
    ],
)
def test_punctuation_stays_with_its_word(tokens, expected):
    assert [word.text for word in detokenize_texts(tokens.split("|"))] == expected


@pytest.mark.parametrize(
    ("written", "text", "verbatim"),
    [
        ("Umm, well, yes.", "Well, yes.", "um Well, yes."),
        ("I think, um.", "I think.", "I think. um"),
        ("It is, you know, big.", "It is, big.", "It is, you know big."),
        ("You are. Know it.", "You are. Know it.", "You are. Know it."),
    ],
)
def test_text_is_well_formed_without_its_fillers(written, text, verbatim):
    words = mark_fillers([Word(word, 0, 0, 1) for word in written.split()], FILLERS)
    assert " ".join(word.word for word in words if not word.filler) == text
    assert " ".join(word.word for word in words) == verbatim


def test_filler_prefix_is_not_yet_stable():
    words = [Word(word, 0, 0, 1) for word in ("Well,", "you", "know")]
    assert [count_before_filler_prefix(words[:count], FILLERS) for count in (1, 2, 3)] == [1, 1, 3]


def test_word_ends_where_its_energy_does():
    levels = np.full(200, -70, np.float32)
    levels[18:55] = levels[122:150] = -20
    levels[30:35] = -70  # the closure of a stop
    times = find_word_spans(detokenize_texts([" a", " b"], [2, 15]), levels, np.arange(0, 800, 8))
    assert times == [(18, 55), (122, 150)]


@pytest.mark.parametrize("seed", range(50))
def test_times_are_monotonic(seed):
    rng = np.random.default_rng(seed)
    frames = np.sort(rng.integers(0, 12, 8)).tolist()
    times = find_word_spans(
        detokenize_texts([" a"] * 8, frames),
        rng.uniform(-70, 0, 90).astype(np.float32),
        np.arange(0, 800, 8),
    )
    edges = np.ravel(times)
    assert all(start < end for start, end in times) and (np.diff(edges) >= 0).all()
    assert edges[-1] <= 90


@pytest.mark.parametrize(("tokens", "index"), [(" Then", 0), (",| John", 0), (".| Then", 1)])
def test_leading_period_shifts_the_first_token_index(tokens, index):
    assert detokenize_texts(tokens.split("|"))[0].first_token == index
