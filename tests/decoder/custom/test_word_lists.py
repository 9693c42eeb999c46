import random

import pytest

from kiku.decoder.custom.customization import read_customization
from kiku.decoder.custom.words.entries import MAX_ENTRIES, WordEntry, format_entry, parse_words
from kiku.decoder.errors import ModelError
from kiku.decoder.text.hotword_forms import verbalize_hotword

CLEAN = "kubectl = cube control, cube cuddle :2\nO'Neill\nZoë\nC#\n"
ENTRIES = (
    WordEntry("kubectl", ("cube control", "cube cuddle"), 2.0),
    WordEntry("O'Neill"),
    WordEntry("Zoë"),
    WordEntry("C#"),
)


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", "  # a note, with = and :3\n\n# another\n\t").encode(),
        CLEAN.replace("\n", ",\n").encode(),
        CLEAN.replace("'", "’").replace(" ", "\u00a0").replace("ë", "e\u0308").encode(),
        CLEAN.replace("cube control", "“Cube  CONTROL”").replace(" :2", ":2,0").encode(),
        "".join(f"- {line}\n" for line in CLEAN.splitlines()).encode(),
        "".join(f"{n}. {line}\n" for n, line in enumerate(CLEAN.splitlines(), 9)).encode(),
        CLEAN.replace("\n", " // a note\n// another\n1) ").removesuffix("1) ").encode(),
        CLEAN.replace(", ", " / ").encode(),
        (CLEAN + "\ufeff" + CLEAN.upper()).encode(),
        (CLEAN.replace(", cube cuddle :2", "") + "Kubectl = cube cuddle :2").encode(),
    ],
)
def test_encoding_and_layout_do_not_change_the_entries(tmp_path, data):
    (tmp_path / "words.txt").write_bytes(data)
    assert read_customization(tmp_path / "words.txt", None, None).words == ENTRIES


@pytest.mark.parametrize("text", ["John 3:16", "C++", "10,000 Maniacs", "Disney+", "-ism"])
def test_punctuation_inside_a_word_is_literal(text):
    assert parse_words(text, "list") == (WordEntry(text),)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("= cube control", "the word is missing"),
        ("kubectl =", 'nothing follows "="'),
        ("a = b = c", "plain words"),
        ("Jarvis :lots", "a boost is a number"),
        ("ubuntu:22.04", "double quotes"),
        ("Jarvis, Snowboy", "one word or phrase on each line"),
        ("kubectl\tcube control", "one word or phrase on each line"),
        ("cube control -> kubectl", 'write the word, "="'),
        ("kubectl => cube control", 'write the word, "="'),
        ("kubectl:2 = cube control", "a boost comes last"),
        ("Names:", "heading"),
        ("[names]", "heading"),
        ('"Jarvis', "not closed"),
        ("Jar\0vis", "control character"),
        ("x" * 101, "at most 100 characters"),
        ("x = " + ",".join("abcdefghi"), "at most 8"),
    ],
)
def test_an_error_names_the_line_and_the_cause(line, cause):
    with pytest.raises(ModelError, match=f"^words.txt line 3: .*{cause}"):
        parse_words(f"fine\r\n\r\n{line}\r\n", "words.txt")


def test_oversized_list_is_rejected():
    with pytest.raises(ModelError, match=f"line {MAX_ENTRIES + 1}: .*at most"):
        parse_words("\n".join(f"w{n}" for n in range(MAX_ENTRIES + 1)), "list")


def test_format_and_parse_round_trip():
    rng, entry_count = random.Random(0), 0
    fragments = [*"aB3 \"'=,;:#-*.|/>[])\t’é\u0301\u200b東", " :2", '""', "- ", "3. ", " = "]
    for _ in range(20_000):
        line = "".join(rng.choices(fragments, k=rng.randint(1, 7)))
        try:
            entries = parse_words(line, "list")
        except ModelError:
            continue
        for entry in entries:
            entry_count += 1
            assert parse_words(format_entry(entry), "list") == (entry,), line
    assert entry_count > 5_000


@pytest.mark.parametrize(
    ("text", "spoken_form"),
    [
        ("GPT-4", "g p t four"),
        ("NASA", "nasa"),
        ("SQLite", "sqlite"),
        ("PostgreSQL", "postgre s q l"),
        ("Node.js", "node j s"),
        ("Node.js", "node dot j s"),
        (".NET", "dot net"),
        ("C++", "c plus plus"),
        ("C#", "c sharp"),
        ("AT&T", "a t and t"),
        ("R2-D2", "r two d two"),
        ("Boeing 747", "boeing seven forty seven"),
        ("Henry VIII", "henry the eighth"),
        ("Dr. Okafor", "doctor okafor"),
        ("MS Teams", "m s teams"),
        ("aws", "a w s"),
        ("Москва 24", "москва twenty four"),
    ],
)
def test_digits_acronyms_and_symbols_are_verbalized(text, spoken_form):
    assert spoken_form in verbalize_hotword(text)
