import gzip
import itertools
import math

import numpy as np
import pytest

from kiku.decoder import ModelError
from kiku.decoder.lm.arpa import read_arpa
from kiku.decoder.lm.automaton import EMPTY_CONTEXT, compile_automaton
from kiku.decoder.lm.sphinx import get_cmu_trigram_path
from kiku.decoder.models.trigrams import load_arpa, load_default_trigram
from support.resource_limits import limit_resources
from support.toy_models import (
    compile_language_model,
    compute_log_prob,
    format_arpa,
    generate_ngrams,
)

WORDS = ["x", "y", "zed"]
TEXT = format_arpa(generate_ngrams(np.random.default_rng(0), WORDS))


def score_after_history(model, history, word):
    context = EMPTY_CONTEXT
    for previous_word in history:
        context = model.score_word(context, model.word_ids[previous_word])[1]
    return model.score_word(context, model.word_ids[word])[0]


@pytest.mark.parametrize("seed", range(9))
def test_scores_follow_the_arpa_back_off_rule(seed, tmp_path):
    ngrams = generate_ngrams(np.random.default_rng(seed), WORDS, order=1 + seed % 3)
    model = compile_language_model(ngrams, tmp_path)
    for *history, word in itertools.product(WORDS, repeat=4):
        expected = compute_log_prob(ngrams, history, word)
        assert score_after_history(model, history, word) == pytest.approx(expected, abs=1e-4)


def test_default_trigram_agrees_with_pocketsphinx():
    import pocketsphinx

    reference = pocketsphinx.NGramModel.readfile(str(get_cmu_trigram_path()))
    model = load_default_trigram()
    assert len(model.words) == 72_547
    words = [
        "<s>",
        "i",
        "want",
        "to",
        "go",
        "to",
        "the",
        "united",
        "states",
        "of",
        "america",
        "and",
        "see",
        "a",
        "purple",
        "aardvark",
        "</s>",
    ]
    triples = [words[start : start + 3] for start in range(len(words) - 2)]
    for *history, word in triples + np.random.default_rng(0).choice(words[1:], (200, 3)).tolist():
        expected = reference.prob([word, *history[::-1]]) * math.log(1.0001)
        assert score_after_history(model, history, word) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(TEXT.encode()),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        ("made by a toolkit\n" + TEXT.replace("\t", "  ")).encode(),
    ],
    ids=["gzip", "windows", "utf-16", "preamble"],
)
def test_encoding_and_compression_do_not_change_an_arpa_model(data, tmp_path):
    (tmp_path / "clean").write_text(TEXT)
    (tmp_path / "saved").write_bytes(data)
    clean, saved = load_arpa(tmp_path / "clean"), load_arpa(tmp_path / "saved")
    assert saved.words == clean.words
    assert np.array_equal(saved.automaton.entries, clean.automaton.entries)


def test_higher_order_is_truncated_to_trigrams_with_a_warning(tmp_path, caplog):
    ngrams = generate_ngrams(np.random.default_rng(0), WORDS, order=4)
    (tmp_path / "four.arpa").write_text(format_arpa(ngrams))
    model = load_arpa(tmp_path / "four.arpa")
    assert "4-gram" in caplog.text
    for *history, word in itertools.product(WORDS, repeat=3):
        expected = compute_log_prob(ngrams, history, word)
        assert score_after_history(model, history, word) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        ("hello", "not an ARPA"),
        (TEXT[: len(TEXT) // 2].rpartition("\n")[0], "cut short"),
        (TEXT.replace("ngram 1=5", "ngram 1=999999999999"), "line 13: the header counts"),
        (TEXT.replace("\tzed", "\tx", 1), "line 11: the word 'x' is listed twice"),
        (TEXT.replace("\\2-grams:\n", "\\2-grams:\nnan x y\n"), "line 14: expected a base-10"),
        (TEXT.replace("\\2-grams:\n", "\\2-grams:\n-1 x q\n"), "line 14: the word 'q'"),
    ],
    ids=["other", "truncated", "count", "twice", "nan", "unknown"],
)
def test_invalid_arpa_error_names_the_cause(text, expected_error, tmp_path):
    (tmp_path / "bad.arpa").write_text(text)
    with pytest.raises(ModelError, match=expected_error):
        load_arpa(tmp_path / "bad.arpa")


def test_fuzzed_arpa_is_read_or_rejected_within_resource_limits(tmp_path):
    rng = np.random.default_rng(0)
    splices = [
        b"\0",
        b"\xff",
        b"\n",
        b"9" * 30,
        b"\\end\\\n",
        b"\\9-grams:\n",
        b"1e999",
        b"-inf",
        b"",
    ]
    path, loaded_count = tmp_path / "fuzzed", 0
    compile_automaton(read_arpa(path.write_text(TEXT) and path))
    with limit_resources(memory_mb=50, cpu_s=30):
        for _ in range(600):
            data = bytearray(gzip.compress(TEXT.encode()) if rng.random() < 0.2 else TEXT.encode())
            for offset in rng.integers(0, len(data), rng.integers(1, 3)):
                data[offset : offset + rng.integers(0, 6)] = splices[rng.integers(len(splices))]
            path.write_bytes(data)
            try:
                assert np.isfinite(load_arpa(path).unigram_log_prob).all()
                loaded_count += 1
            except ModelError as error:
                assert str(error).startswith(str(path))
    assert 0 < loaded_count < 600


def test_oversized_gzipped_line_is_rejected_without_full_decompression(tmp_path):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"x" * 50_000_000, 1))
    with pytest.raises(ModelError, match="line 1: over 10,000 characters"):
        load_arpa(tmp_path / "bomb.gz")
