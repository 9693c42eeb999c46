"""Compares the unpruned numba search with exhaustive searches in plain Python."""

import functools
import itertools

import numpy as np
import pytest

from kiku.decoder.lm.fillers import Filler
from kiku.decoder.search.viterbi.lexicon import LexiconOptions, compile_lexicon
from kiku.decoder.search.viterbi.network import IN_WORD, NONE, SKIPPED, Label, NetworkBuilder
from kiku.decoder.search.viterbi.search import Graph, Search, SearchOptions
from support.toy_models import ALPHABET, compile_language_model, compute_log_prob, generate_ngrams

UNPRUNED = SearchOptions(
    lm_weight=1.3, max_active_paths=4096, beam=np.inf, blank_skip_threshold=np.inf
)


def enumerate_ctc_hypotheses(scores):
    """Return the best score of each word sequence, over all frame labellings."""
    best = {}
    for units in itertools.product(range(scores.shape[1]), repeat=len(scores)):
        kept = (unit for unit, _ in itertools.groupby(units) if unit != ALPHABET.blank)
        words = tuple("".join(ALPHABET.names[unit] or " " for unit in kept).split())
        score = sum(row[unit] for row, unit in zip(scores.tolist(), units, strict=True))
        best[words] = max(score, best.get(words, -np.inf))
    return best


@pytest.mark.parametrize("seed", range(12))
def test_ctc_search_matches_exhaustive_search(seed, tmp_path):
    rng = np.random.default_rng(seed)
    vocabulary = ["a", "b", "aa", "ab", "ba", "abb"]
    ngrams = generate_ngrams(rng, vocabulary, order=1 + seed % 3)
    options = LexiconOptions(word_bonus=4.0, filler_penalty=0.5, unknown_penalty=None)
    graph = compile_lexicon(
        ALPHABET, compile_language_model(ngrams, tmp_path), [Filler("c")], options
    )
    scores = np.full((6, 6), -1e4, np.float32)
    scores[:, :5] = rng.normal(0, 3, (6, 5))

    def compute_total_score(words, score):
        history = ["<s>"]
        for word in [*(word for word in words if word != "c"), "</s>"]:
            score += UNPRUNED.lm_weight * compute_log_prob(ngrams, history, word)
            history.append(word)
        word_count = len(history) - 2
        return score + options.word_bonus * word_count - options.filler_penalty * words.count("c")

    totals = {
        words: compute_total_score(words, score)
        for words, score in enumerate_ctc_hypotheses(scores[:, :5]).items()
        if set(words) <= {*vocabulary, "c"}
    }
    search = Search(graph, UNPRUNED)
    search.decode_frames(scores)
    [path] = search.get_final_paths()
    assert path.score == pytest.approx(max(totals.values()), abs=1e-3)
    assert tuple(word.text for word in path.words) == max(totals, key=totals.get)


@pytest.mark.parametrize("seed", range(25))
def test_hmm_search_matches_exhaustive_search(seed, tmp_path):
    """Multi-state words, a pause, two cross-word contexts, and scores on arcs."""
    rng = np.random.default_rng(seed)
    words = ["one", "two", "three"]
    ngrams = generate_ngrams(rng, words)
    model = compile_language_model(ngrams, tmp_path)
    builder = NetworkBuilder(junction_count=2, final_junctions=[0, 1])
    units, arcs, exits = {}, [], []
    for label, word in enumerate([*words, None]):
        lookahead = float(rng.uniform(-3, 0))
        states = []
        for unit in rng.integers(0, 4, rng.integers(1, 4)).tolist():
            states += builder.add_states(unit, IN_WORD, lookahead).tolist()
            units[states[-1]] = unit
        links = [(0, states[0]), (1, states[0]), *itertools.pairwise(states)]
        for source, target in links + [(state, state) for state in states]:
            arcs.append((source, target, rng.uniform(-2, 0), int(rng.choice([NONE, 4]))))
        exits.append((states[-1], int(rng.integers(2)), word, rng.uniform(0, 4)))
        exit_fields = (label, model.word_ids[word]) if word else (NONE, SKIPPED)
        builder.add_exits(*exits[-1][:2], *exit_fields, exits[-1][3])
    builder.add_arcs(*zip(*arcs, strict=True))
    scores = rng.normal(0, 3, (11, 5)).astype(np.float32)

    @functools.cache
    def search_exhaustively(frame, state, history):
        """Return the best score and words. Histories are complete, so nothing is recombined."""
        options = [(-np.inf, history)]
        if frame == len(scores) and state < 2:
            options.append(
                (UNPRUNED.lm_weight * compute_log_prob(ngrams, history, "</s>"), history)
            )
        for source, target, weight, column in arcs if frame < len(scores) else ():
            if source == state:
                score, full_history = search_exhaustively(frame + 1, target, history)
                extra = scores[frame, column] if column != NONE else 0
                options.append(
                    (score + weight + scores[frame, units[target]] + extra, full_history)
                )
        for source, junction, word, weight in exits:
            if source == state:
                score, full_history = search_exhaustively(
                    frame, junction, (*history, word) if word else history
                )
                lm_score = (
                    UNPRUNED.lm_weight * compute_log_prob(ngrams, history, word) if word else 0
                )
                options.append((score + weight + lm_score, full_history))
        return max(options)

    search = Search(
        Graph(builder.build_arrays(0), [Label(word) for word in words], [], model), UNPRUNED
    )
    for chunk in np.split(scores, np.sort(rng.integers(0, len(scores), 3))):
        search.decode_frames(chunk)
    [path] = search.get_final_paths()
    score, history = search_exhaustively(0, 0, ("<s>",))
    assert path.score == pytest.approx(score, abs=1e-3)
    assert tuple(word.text for word in path.words) == history[1:]
