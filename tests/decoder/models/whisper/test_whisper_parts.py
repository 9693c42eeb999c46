"""Tests that need no model: word segmentation, repetition, timestamps and energy spans."""

import itertools
import subprocess
import sys

import numpy as np
import pytest

from kiku.decoder.hypothesis import Word, join_words
from kiku.decoder.models.whisper.energy_spans import find_energy_spans
from kiku.decoder.models.whisper.search import count_looped_tokens, find_restart_index
from kiku.decoder.models.whisper.timestamps import find_token_boundaries
from kiku.decoder.models.whisper.words import Character, split_words


def segment_tokens(tokens, language):
    characters = [Character(c, n, n + 1) for n, text in enumerate(tokens.split("|")) for c in text]
    return [Word(w.text, 0, 0, 0, attached=w.attached) for w in split_words(characters, language)]


@pytest.mark.parametrize(
    ("language", "tokens", "words"),
    [
        ("ja", "学校|へ|行|き|ます|。", "学校へ 行きます。"),
        ("ja", "はい|、|「|コ|ー|ヒー|」|です", "はい、 「コーヒー」 です"),
        ("zh", "我们|有|3|.|5|个|i|Phone|,|好|吗|?", "我们 有 3.5 个 iPhone, 好 吗?"),
        ("zh", " 用| Word| 写", "用 Word 写"),
        ("ko", " 오|늘| 날|씨|가|.", "오늘 날씨가."),
    ],
)
def test_segmented_words_join_back_into_the_text(language, tokens, words):
    actual = segment_tokens(tokens, language)
    assert [word.word for word in actual] == words.split()
    assert join_words(actual) == tokens.replace("|", "").strip()


@pytest.mark.parametrize(
    ("tokens", "kept"),
    [
        ((9, *[1] * 12), 2),
        ((9, *[1, 2, 3, 4, 5] * 3), 6),
        ((9, 1, 1, 1, 1), 5),  # as in a telephone number
        ((1, 2, 3, 1, 2, 3), 6),
    ],
)
def test_repetition_loop_is_truncated_but_a_short_repeat_is_not(tokens, kept):
    assert len(tokens) - count_looped_tokens(tokens) == kept


@pytest.mark.parametrize(
    ("tokens", "start"),
    [
        ((1, 2, 3, 4, 5, 6, 7, 2, 3, 4, 5, 6), 6),
        ((1, 2, 1, 2), 2),
        ((1, 2, 3, 4, 5, 6, 2, 3, 8, 9), None),
        ((1, 1), 1),
        ((1,), None),
        ((), None),
    ],
)
def test_restart_of_the_text_is_detected(tokens, start):
    assert find_restart_index(tokens) == start


def test_token_boundaries_match_exhaustive_search():
    rng = np.random.default_rng(0)
    for _ in range(50):
        row_count, frame_count = rng.integers(2, 5), rng.integers(5, 9)
        attention = rng.random((row_count, 3, frame_count), np.float32)
        z_scores = ((attention - attention.mean(0)) / attention.std(0)).mean(1)
        segmentations = [
            (0, *boundaries)
            for boundaries in itertools.combinations(range(1, frame_count), row_count - 1)
        ]
        rows = [
            np.searchsorted(segmentation, np.arange(frame_count), "right") - 1
            for segmentation in segmentations
        ]
        totals = [z_scores[each, np.arange(frame_count)].sum() for each in rows]
        assert (
            totals[segmentations.index(tuple(find_token_boundaries(attention)))]
            > max(totals) - 1e-3
        )


def test_energy_spans_exclude_gaps_and_stationary_noise():
    noise = np.random.default_rng(0).normal(0, 0.1, 32_000).astype(np.float32)
    assert (
        find_energy_spans(noise)
        == find_energy_spans(0 * noise)
        == find_energy_spans(noise[:10])
        == []
    )
    noise[12_800:19_200] *= 0.01
    assert find_energy_spans(noise) == [(0, 12_800), (19_200, 32_000)]


def test_is_converted_imports_no_runtime_or_hub_client(tmp_path, monkeypatch):
    monkeypatch.setenv("KIKU_CACHE_DIR", str(tmp_path))
    code = (
        "import sys; from kiku.decoder.models.whisper.cache_path import is_converted;"
        "print(is_converted(), {'onnxruntime', 'huggingface_hub'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False set()\n"
