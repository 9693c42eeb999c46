"""The transducer search against an exhaustive one in plain Python, on small random networks."""

import functools
import re
from collections import defaultdict

import numpy as np
import pytest
from scipy.special import expit, log_softmax

from kiku.decoder.models.neural.int8 import create_product_scratch, multiply_rows, pack_matrix
from kiku.decoder.models.parakeet.network.transducer import ParakeetTransducer
from kiku.decoder.models.parakeet.network.weights import DecoderWeights
from kiku.decoder.search.transducer.character_fsa import FsaState, build_accept_all_fsa, build_fsa
from kiku.decoder.search.transducer.characters import build_token_characters
from kiku.decoder.search.transducer.ngram_fusion import TrigramOptions, build_trigram_scorer
from kiku.decoder.search.transducer.scorers import Scorers
from kiku.decoder.search.transducer.search import BeamOptions, TransducerSearch
from support.toy_models import compile_language_model, compute_log_prob, generate_ngrams

TOKENS = ["▁a", "▁H", "b", ","]
WORDS, FILLER = ["a", "ab", "hb"], "h"
BLANK, DURATION_COUNT, WIDTH, MAX_TOKENS = len(TOKENS), 3, 16, 2
TRIGRAM = TrigramOptions(
    weight=0.7, word_bonus=1.1, min_log_prob=-9.0, number_log_prob=-4.0, filler_penalty=0.4
)
BLANK_PENALTY = 0.3
UNPRUNED = BeamOptions(
    max_active_paths=1500, score_threshold=np.inf, max_tokens_per_frame=MAX_TOKENS
)


class ToyModel:
    def __init__(self, seed, directory, frame_count=2):
        rng = np.random.default_rng(seed)

        def draw_normal(*shape):
            return rng.normal(0, 0.5, shape).astype(np.float32)

        sizes = (2 * WIDTH, 4 * WIDTH), (2 * WIDTH, 4 * WIDTH), (WIDTH, WIDTH)
        matrices = [
            pack_matrix(draw_normal(*s), draw_normal(s[1])) for s in (*sizes, (WIDTH, BLANK + 4))
        ]
        self.weights = DecoderWeights(draw_normal(BLANK + 1, WIDTH), *matrices)
        self.transducer = ParakeetTransducer(self.weights, DURATION_COUNT)
        self.frames, self.bias = draw_normal(frame_count, WIDTH), -abs(draw_normal(BLANK))
        self.ngrams = generate_ngrams(rng, WORDS)
        trigram = build_trigram_scorer(
            compile_language_model(self.ngrams, directory), [FILLER], TRIGRAM
        )
        self.scorers = Scorers(
            build_token_characters(TOKENS),
            self.bias,
            trigram,
            build_accept_all_fsa(),
            BLANK_PENALTY,
        )

    def create_search(self, options=UNPRUNED, fsa=None):
        scorers = self.scorers if fsa is None else self.scorers._replace(fsa=fsa)
        return TransducerSearch(self.transducer, scorers, options)

    def compute_scorer_score(self, text):
        score, history = sum(self.bias[token] for token in text), ["<s>"]
        for word in split_words(text):
            if word == FILLER:
                score -= TRIGRAM.filler_penalty
                continue
            known = compute_log_prob(self.ngrams, history, word) if word in WORDS else -np.inf
            score += TRIGRAM.weight * max(known, TRIGRAM.min_log_prob) + TRIGRAM.word_bonus
            history = [*history, word] if word in WORDS else []
        return score

    def search_exhaustively(self):
        """Return every text's score, summed over all its alignments."""
        totals = defaultdict(lambda: -np.inf)

        @functools.cache
        def run_joint(text, frame):
            projected = self.transducer.compute_state(text)[-WIDTH:]
            logits = multiply_row(np.maximum(self.frames[frame] + projected, 0), self.weights.head)
            return log_softmax(logits[: BLANK + 1]), log_softmax(logits[BLANK + 1 : BLANK + 4])

        def visit_paths(text, frame, emitted_count, score):
            if frame >= len(self.frames):
                totals[text] = np.logaddexp(totals[text], score)
                return
            for token, token_score in enumerate(run_joint(text, frame)[0]):
                for duration, duration_score in enumerate(run_joint(text, frame)[1]):
                    total = score + token_score + duration_score
                    if token == BLANK:
                        moved = max(duration, 1)
                        visit_paths(text, frame + moved, 0, total - BLANK_PENALTY * moved)
                    elif text[-1:] == (token,) and TOKENS[token].startswith("▁"):
                        visit_paths((*text, token), frame + 2, 0, total)
                    elif duration:
                        visit_paths((*text, token), frame + duration, 0, total)
                    elif emitted_count + 1 < MAX_TOKENS:
                        visit_paths((*text, token), frame, emitted_count + 1, total)

        visit_paths((), 0, 0, 0.0)
        return {text: score + self.compute_scorer_score(text) for text, score in totals.items()}


def split_words(text):
    return re.findall("[a-z]+", "".join(TOKENS[token] for token in text).lower())


def multiply_row(row, matrix):
    out = np.empty((1, len(matrix.bias)), np.float32)
    multiply_rows(row[None].astype(np.float32), matrix, out, create_product_scratch(1, len(row)))
    return out[0]


def get_scores(search, count=10**6):
    return {tuple(path.token_ids): path.score for path in search.get_final_paths(count)}


@pytest.mark.parametrize("seed", range(12))
def test_without_pruning_every_text_gets_the_exhaustive_score(seed, tmp_path):
    toy = ToyModel(seed, tmp_path)
    search = toy.create_search()
    search.consume_frames(toy.frames)
    assert get_scores(search) == pytest.approx(toy.search_exhaustively(), abs=1e-3)


def test_fsa_allows_only_its_texts_and_adds_its_weights(tmp_path):
    toy = ToyModel(1, tmp_path)
    only_ab = [
        FsaState({ord("a"): (1, 0.5)}),
        FsaState({ord("b"): (2, 0.0)}),
        FsaState({ord(" "): (3, -0.25)}),
        FsaState(final_weight=2.0),
    ]
    search = toy.create_search(fsa=build_fsa(only_ab))
    search.consume_frames(toy.frames)
    expected = {
        t: score + 2.25
        for t, score in toy.search_exhaustively().items()
        if split_words(t) == ["ab"]
    }
    assert len(expected) > 1
    assert get_scores(search) == pytest.approx(expected, abs=1e-3)


def test_the_compiled_predictor_is_an_lstm(tmp_path):
    toy = ToyModel(0, tmp_path)
    outputs, cells = np.zeros((2, 2, WIDTH))
    for token in (BLANK, 2, 0, 3):
        value = toy.weights.embedding[token]
        for layer, matrix in enumerate((toy.weights.lstm_1, toy.weights.lstm_2)):
            input_gate, forget_gate, cell_input, output_gate = multiply_row(
                np.append(value, outputs[layer]), matrix
            ).reshape(4, -1)
            cells[layer] = expit(forget_gate) * cells[layer] + expit(input_gate) * np.tanh(
                cell_input
            )
            value = outputs[layer] = expit(output_gate) * np.tanh(cells[layer])
    expected = multiply_row(value, toy.weights.projection)[:WIDTH]
    assert toy.transducer.compute_state([2, 0, 3])[-WIDTH:] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_result_does_not_depend_on_earlier_searches(seed, tmp_path):
    toy, narrow = (
        ToyModel(seed, tmp_path, frame_count=30),
        BeamOptions(max_active_paths=3, score_threshold=6.0),
    )

    def compute_scores(transducer, prompt):
        search = TransducerSearch(transducer, toy.scorers, narrow, prompt=prompt)
        search.consume_frames(toy.frames)
        return get_scores(search)

    for prompt in ([], [], [2, 0], [0, 2], [2], [2, 0]):
        unused = ParakeetTransducer(toy.weights, DURATION_COUNT)
        assert compute_scores(toy.transducer, prompt) == compute_scores(unused, prompt)
        assert unused._cache.states.any()


@pytest.mark.parametrize("seed", range(6))
def test_pruned_search_does_not_depend_on_block_sizes(seed, tmp_path):
    toy, narrow = (
        ToyModel(seed, tmp_path, frame_count=150),
        BeamOptions(max_active_paths=3, score_threshold=6.0),
    )
    one_shot, stepped = toy.create_search(narrow), toy.create_search(narrow)
    one_shot.consume_frames(toy.frames)
    boundaries = np.sort(np.random.default_rng(seed).integers(0, 150, 20))
    for frames in np.split(toy.frames, boundaries):
        stepped.consume_frames(frames)
    assert get_scores(stepped) == get_scores(one_shot)
