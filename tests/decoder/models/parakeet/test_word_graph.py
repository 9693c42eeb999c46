"""Parsing Parakeet's output into a grammar's words."""

import random
import string

import pytest

from kiku.decoder.custom.grammar.parsing import parse_grammar
from kiku.decoder.lm.model import get_empty_language_model
from kiku.decoder.models.parakeet.grammar.lexicon import (
    add_number_arcs,
    collect_arcs,
    generate_spellings,
)
from kiku.decoder.models.parakeet.grammar.word_graph import DecodedText, WordGraph

ALPHABET = set(string.ascii_lowercase + string.digits + "'%")


def build_word_graph(rule):
    grammar = parse_grammar(f"public <s> = {rule};", "test")
    arcs = collect_arcs(grammar.automaton)
    spellings = {
        key: generate_spellings(token.text, (), get_empty_language_model(), "en", ALPHABET)
        for key, token in grammar.nfa.first_uses.items()
    }
    add_number_arcs(arcs, spellings, "en")
    return WordGraph(arcs, grammar.automaton.finals, spellings, {"uh": "uh"})


@pytest.mark.parametrize(
    ("rule", "written", "expected"),
    [
        ("(zero | four | seven)+", "407.", "four zero seven"),
        ("(4 | 0 | 7)+", "Four, oh, seven", "4 0 7"),
        ("twenty five percent", "25%", "twenty five percent"),
        ("twelve ounce", "12oz", "twelve ounce"),
        ("(a | b | c)+", "ABC", "a b c"),
        ("7:30", "7.30", "7:30"),
        ("1.5 | 15", "1.5", "1.5"),
        ("1.5 | 15", "15", "15"),
        ("15", "1.5", None),
        ("5 | -5", "-5", "-5"),
        ("-5", "5", None),
        ("now here | nowhere", "Nowhere.", "nowhere"),
        ("lights on", "Lights, uh, on!", "lights uh on"),
        ("C#", "C", None),
    ],
)
def test_sentence_is_parsed_in_any_spelling(rule, written, expected):
    parse = build_word_graph(rule).parse_sentence(DecodedText(written.split()))
    assert (parse and " ".join(parsed.key for parsed in parse)) == expected


@pytest.mark.parametrize("seed", range(20))
def test_stable_prefix_does_not_depend_on_later_words(seed):
    rng = random.Random(seed)
    keys = ["".join(rng.choices("ao", k=rng.randint(1, 4))) for _ in range(4)]
    graph = build_word_graph(f"({' | '.join(keys)})+")
    letters = rng.choices(keys, k=10)
    words = "".join(each + rng.choice(["", " ", " "]) for key in letters for each in key).split()
    for count in range(len(words)):
        stable = graph.parse_stable_prefix(DecodedText(words[:count]))
        for later in range(count, len(words) + 1):
            assert graph.parse_stable_prefix(DecodedText(words[:later]))[: len(stable)] == stable
        assert graph.parse_sentence(DecodedText(words))[: len(stable)] == stable
