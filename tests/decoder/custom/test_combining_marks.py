"""Normalization is quadratic in a run of combining marks and holds the GIL. Clients send text."""

import unicodedata

import pytest

from kiku.decoder import ModelError
from kiku.decoder.custom.grammar.parsing import parse_grammar
from kiku.decoder.custom.words.entries import parse_words


@pytest.mark.parametrize("parse", [parse_words, parse_grammar])
def test_long_run_of_combining_marks_is_rejected_without_normalizing_it(parse, monkeypatch):
    normalize = unicodedata.normalize

    def normalize_bounded(form, text):
        assert len(text) <= 2_000
        return normalize(form, text)

    with monkeypatch.context() as patched, pytest.raises(ModelError, match="line 2: "):
        patched.setattr(unicodedata, "normalize", normalize_bounded)
        parse("cafe\u0301\na" + "\u0301" * 100_000 + "\u0316" * 100_000, "sent")
