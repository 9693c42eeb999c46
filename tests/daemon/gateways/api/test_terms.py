import random

import pytest

from kiku.daemon.gateways.api.terms import build_word_list, extract_prompt_terms
from kiku.decoder.custom.words.entries import WordEntry, parse_words


@pytest.mark.parametrize(
    ("prompt", "terms"),
    [
        ("kubectl", ["kubectl"]),
        ("kubectl, etcd,\r\nSøren Kierkegaard; C#", ["kubectl", "etcd", "Søren Kierkegaard", "C#"]),
        ("Glossary: “istio”, GPT-4.", ["istio", "GPT-4"]),
        ("ZyntriQix, Digique Plus, and etcd.", ["ZyntriQix", "Digique Plus", "etcd"]),
        ("Harper Valley National Bank, Ann", ["Harper Valley National Bank", "Ann"]),
        ("Hello, welcome to my lecture.", []),
        ("Thanks. So I asked Nguyen about k8s and Node.js.", ["Nguyen", "k8s", "Node.js"]),
        ("The following is a talk about OpenAI", ["OpenAI"]),
        ("Okay, here's what I'm, like, thinking.", []),
        (
            "The following conversation is a smart home user talking to Home Assistant.",
            ["Home Assistant"],
        ),
        ("We saw Priya Nguyen at Home, in the Living Room.", ["Priya Nguyen", "Priya", "Nguyen"]),
        ("Do NOT translate what the Speaker says.", []),
        ("Okay, so, yeah.", ["so", "yeah"]),
        ("That is all. Thanks", []),
        ("Home, Office", ["Home", "Office"]),
        ("", []),
    ],
)
def test_a_prompt_gives_its_list_or_else_its_names(prompt, terms):
    assert extract_prompt_terms(prompt) == terms


def test_no_prompt_is_read_as_the_syntax_of_a_word_list():
    rng = random.Random(0)
    parts = [*'=:#"“”,;.-*[]/\\ \t\n\0\u200b\u2028', "->", "Ab", "c", "1", ":2", "東", "1. "]
    for _ in range(3000):
        terms = extract_prompt_terms("".join(rng.choices(parts, k=rng.randrange(12))))
        entries = parse_words(build_word_list("prompt", map(WordEntry, terms)) or "", "prompt")
        assert len(entries) <= len(terms)
        assert not any(entry.sounds_like or entry.boost for entry in entries)
