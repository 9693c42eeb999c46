import dataclasses

import numpy as np
import pytest

from kiku.decoder.lm.fillers import Filler
from kiku.decoder.models.wav2vec2.final_scoring import compute_acoustic_scale
from kiku.decoder.search.viterbi.lexicon import LexiconOptions, compile_lexicon
from kiku.decoder.search.viterbi.search import Search, SearchOptions
from kiku.decoder.search.viterbi.tokens import select_nth_largest
from support.toy_models import (
    ALPHABET,
    compile_language_model,
    compute_log_prob,
    generate_ngrams,
    synthesize_ctc_scores,
)

WORDS = ["a", "b", "c", "ab", "cab", "baa"]
DEFAULT_OPTIONS = SearchOptions()


@pytest.fixture
def ngrams():
    return {**generate_ngrams(np.random.default_rng(1), WORDS), ("a", "b", "c"): (-0.01, 0)}


@pytest.fixture
def graph(ngrams, tmp_path):
    fillers = [Filler("ah", ("hh",))]
    return compile_lexicon(
        ALPHABET, compile_language_model(ngrams, tmp_path), fillers, LexiconOptions()
    )


def decode_scores(graph, scores, options=DEFAULT_OPTIONS):
    search = Search(graph, options)
    search.decode_frames(scores)
    return search.get_final_paths()[0]


def synthesize_noisy_scores(rng, word_count):
    gaps = [" ", "_ ", " ________", " ah "]
    pattern = "".join("_".join(rng.choice(WORDS)) + rng.choice(gaps) for _ in range(word_count))
    return synthesize_ctc_scores(pattern, other_score=-16) + rng.normal(
        0, 2.5, (len(pattern), 6)
    ).astype(np.float32)


@pytest.mark.parametrize("between", [" ah ", " h_h ", " " + "_" * 100, " __ ah __ ah _ "])
def test_filler_or_pause_leaves_trigram_history_untouched(graph, ngrams, between):
    words = decode_scores(graph, synthesize_ctc_scores(f"a b{between}c")).words
    assert [word.text for word in words if not word.filler] == ["a", "b", "c"]
    assert [word.text for word in words if word.filler] == ["ah"] * len(
        between.replace("_", "").split()
    )
    assert words[-1].lm_log_prob == pytest.approx(
        compute_log_prob(ngrams, ["a", "b"], "c"), abs=1e-5
    )
    assert words[-1].lm_log_prob != pytest.approx(compute_log_prob(ngrams, [], "c"), abs=0.1)


def test_word_outside_the_vocabulary_is_spelled(graph):
    words = decode_scores(
        graph, synthesize_ctc_scores("a bach_h c", other_score=-60), SearchOptions(beam=60)
    ).words
    assert [(word.text, word.spelled) for word in words] == [
        ("a", False),
        ("bachh", True),
        ("c", False),
    ]


def test_word_times_span_its_letters(graph):
    words = decode_scores(graph, synthesize_ctc_scores("___cc_a_b___ _____ab__")).words
    assert [(word.text, word.start, word.end) for word in words] == [("cab", 3, 9), ("ab", 18, 20)]


@pytest.mark.parametrize("seed", range(5))
def test_result_does_not_depend_on_chunk_size(graph, seed):
    rng = np.random.default_rng(seed)
    scores = synthesize_noisy_scores(rng, 40)
    search = Search(graph, SearchOptions())
    for chunk in np.split(scores, np.sort(rng.integers(0, len(scores), 20))):
        search.decode_frames(chunk)
        search.get_best_partial()
    assert search.get_final_paths()[0] == decode_scores(graph, scores)


@pytest.mark.parametrize("seed", range(5))
def test_skipping_blank_only_frames_changes_no_word(graph, seed):
    scores = synthesize_noisy_scores(np.random.default_rng(seed), 40)
    skipping, full = (
        decode_scores(graph, scores, SearchOptions(blank_skip_threshold=threshold))
        for threshold in (12, np.inf)
    )
    assert [word.text for word in skipping.words] == [word.text for word in full.words]


def test_narrow_beam_keeps_its_size_and_a_long_history(graph):
    search = Search(graph, dataclasses.replace(SearchOptions(), max_active_paths=4))
    for _ in range(500):
        search.decode_frames(synthesize_ctc_scores("cab ab ", other_score=-18))
        assert search._active_count <= 4
    assert [word.text for word in search.get_final_paths()[0].words] == ["cab", "ab"] * 500


def test_history_of_pruned_hypotheses_is_garbage_collected(graph):
    search = Search(graph, SearchOptions(max_active_paths=64))
    size = len(search._beam.history.links)
    search.decode_frames(synthesize_noisy_scores(np.random.default_rng(0), 150) / 3)
    assert len(search._beam.history.links) == size


@pytest.mark.parametrize("seed", range(5))
def test_committed_words_do_not_change(graph, seed):
    scores = synthesize_noisy_scores(np.random.default_rng(seed), 30) / 4
    search, committed = Search(graph, SearchOptions()), []
    for start in range(0, len(scores), 3):
        search.decode_frames(scores[start : start + 3])
        count = search.commit_words(search.frame_count - 2)
        words = search.get_best_partial()
        assert words[: len(committed)] == committed
        committed = words[: max(count, len(committed))]
    assert len(committed) > 5


def test_quickselect_matches_sorting():
    rng = np.random.default_rng(0)
    for _ in range(300):
        values = rng.integers(0, 12, rng.integers(1, 40)).astype(float)
        index = int(rng.integers(len(values)))
        assert select_nth_largest(values.copy(), len(values), index) == np.sort(values)[::-1][index]


def test_confident_scores_get_a_higher_acoustic_scale():
    confident = synthesize_ctc_scores("_ab_c_" * 20)
    uncertain = np.where(confident == 0, np.log(0.6), np.log(0.08))
    assert (
        compute_acoustic_scale(uncertain, ALPHABET.blank)
        < 1
        < compute_acoustic_scale(confident, ALPHABET.blank)
    )
