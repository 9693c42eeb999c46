"""The context graph and the grammar FSA, against plain string matching on random texts."""

import itertools
import random
import re

import numpy as np
import pytest

from kiku.decoder.search.transducer.character_fsa import FORBIDDEN, consume_character
from kiku.decoder.search.transducer.context_graph import build_context_graph
from kiku.decoder.search.transducer.grammar_fsa import FsaTooLargeError, build_grammar_fsa


def score_text(fsa, text):
    total, state = 0.0, 0
    for character in text:
        weight, state = consume_character(fsa, state, ord(character))
        if state == FORBIDDEN:
            return -np.inf
        total += weight
    return total + fsa.states[state]["final_weight"]


def draw_phrase(rng, max_words):
    words = ("".join(rng.choices("aж", k=rng.randint(1, 2))) for _ in range(max_words))
    return " ".join(itertools.islice(words, rng.randint(1, max_words)))


@pytest.mark.parametrize("seed", range(20))
def test_text_gets_the_rewards_of_its_hotwords_and_keeps_no_partial_boost(seed):
    rng = random.Random(seed)
    rewards = {draw_phrase(rng, 3): rng.uniform(1, 9) for _ in range(4)}
    for form in list(rewards):  # A form within another shares its reward, as the next test shows.
        if any(form != other and f" {form} " in f" {other} " for other in rewards):
            del rewards[form]
    graph = build_context_graph(rewards)
    for text in (draw_phrase(rng, 8) for _ in range(100)):
        found = {form: len(re.findall(f"(?= {form} )", f" {text} ")) for form in rewards}
        expected = sum(rewards[form] * count for form, count in found.items())
        assert score_text(graph, f"{text} ") == pytest.approx(expected, abs=1e-4)


def test_a_phrase_and_its_first_word_are_not_both_rewarded():
    graph = build_context_graph({"new": 2.0, "new york": 7.0}, ("", "'s"))
    scores = [
        score_text(graph, text) for text in ("new york ", "new yorker ", "new york's ", "renew ")
    ]
    assert scores == pytest.approx([7, 2, 7, 0], abs=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_grammar_fsa_accepts_exactly_the_sentences_regardless_of_word_boundaries(seed):
    rng = random.Random(seed)
    arcs = [[(draw_phrase(rng, 1), rng.randrange(4)) for _ in range(3)] for _ in range(4)]
    finals = rng.sample(range(4), 2)

    def is_accepted(text, state):
        results = (is_accepted(text[len(w) :], to) for w, to in arcs[state] if text.startswith(w))
        return any(results) if text else state in finals

    fsa = build_grammar_fsa(arcs, finals, 10_000)
    for length in range(1, 7):
        for text in map("".join, itertools.product("aж", repeat=length)):
            assert score_text(fsa, f"{text} ") == (0 if is_accepted(text, 0) else -np.inf)


def test_graph_with_exponential_determinization_is_rejected():
    arcs = [[("a", 0), ("b", 0), ("a", 1)], *([("a", n), ("b", n)] for n in range(2, 40)), []]
    with pytest.raises(FsaTooLargeError):
        build_grammar_fsa(arcs, [39], 10_000)
