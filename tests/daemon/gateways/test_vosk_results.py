import json
import random

import pytest

from kiku.clients.messages import Alternative, FinalEvent, PartialEvent, Word
from kiku.daemon.gateways.vosk.config import Config
from kiku.daemon.gateways.vosk.normalization import (
    NormalizedWord,
    align_timestamps,
    normalize_words,
)
from kiku.daemon.gateways.vosk.results import ResultBuffer
from kiku.decoder import hypothesis
from kiku.decoder.text.itn import apply_itn


def build_event(kind, utterance, text, **fields):
    words = tuple(
        Word(word=word, start=n, end=n + 1, confidence=0.9, filler=word == "um")
        for n, word in enumerate(text.split(), 10 * utterance)
    )
    envelope = {"stream": "s", "stream_id": "i", "epoch": 1, "seq": 1, "time": 0, "audio_time": 0}
    return kind(utterance=utterance, text=text, verbatim=text, words=words, **envelope, **fields)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("Well, I don’t know... 'Really?'", "well i don't know really"),
        ("A well-known café — in the U.S.", "a well known café in the u s"),
        ("Press 1, or pay $20.", "press one or pay twenty dollars"),
        ("It cost £2.5 billion.", "it cost two point five billion pounds"),
        ("नमस्ते।", "नमस्ते"),
    ],
)
def test_text_is_in_lower_case_without_punctuation_or_digits(written, expected):
    assert normalize_words(written) == expected.split()


def test_a_number_is_verbalized_as_in_the_partial():
    results = ResultBuffer()
    results.add_partial(build_event(PartialEvent, 0, "call nine one one", stable=0))
    results.add_final(build_event(FinalEvent, 0, "Call um 911."), 100, Config())
    reply = json.loads(results.pop_reply(Config()))
    assert reply["text"] == "call nine one one"
    assert [word["start"] for word in reply["result"]] == [100, 102, 102.333, 102.667]


def test_numbers_are_verbalized_in_the_language_of_the_last_final():
    results = ResultBuffer()
    results.add_final(build_event(FinalEvent, 0, "Es sind 3.", language="de"), 0, Config())
    results.add_partial(build_event(PartialEvent, 1, "Nein, 4", stable=0))
    replies = [json.loads(results.pop_reply(Config())) for _ in range(2)]
    assert (replies[0]["text"], replies[1]["partial"]) == ("es sind drei", "nein vier")


def test_chinese_has_no_spaces_and_keeps_its_word_timestamps():
    results, config = ResultBuffer("zh"), Config(max_alternatives=2)
    others = (
        Alternative(text="你好，朋友。", confidence=0.75),
        Alternative(text="您好", confidence=0.25),
    )
    results.add_final(
        build_event(FinalEvent, 0, "你 好， 朋友。", language="zh", alternatives=others), 0, config
    )
    results.add_partial(build_event(PartialEvent, 1, "好，再见", stable=0))
    best, other = json.loads(results.pop_reply(config))["alternatives"]
    assert (best["text"], best["confidence"], other["text"]) == ("你好朋友", 0.75, "您好")
    assert [word["start"] for word in best["result"]] == [0, 1, 2]
    assert json.loads(results.pop_reply(config)) == {"partial": "好再见"}


def test_a_large_amount_s_currency_comes_last():
    results = ResultBuffer()
    results.add_final(build_event(FinalEvent, 0, "Send $5 million, now."), 0, Config())
    reply = json.loads(results.pop_reply(Config()))
    assert reply["text"] == "send five million dollars now"
    assert [word["start"] for word in reply["result"]] == [0, 1, 2, 2.5, 3]


def test_a_later_utterance_s_partial_waits_for_the_final_before_it():
    results = ResultBuffer()
    results.add_partial(build_event(PartialEvent, 0, "one", stable=0))
    results.add_partial(build_event(PartialEvent, 1, "two", stable=0))
    replies = [results.pop_reply(Config(words=False))]
    results.add_final(build_event(FinalEvent, 0, "One."), 0, Config())
    replies += [results.pop_reply(Config(words=False)) for _ in range(2)]
    assert list(map(json.loads, replies)) == [
        {"partial": "one"},
        {"text": "one"},
        {"partial": "two"},
    ]


def test_the_last_reply_joins_the_alternatives_of_all_unsent_finals():
    results = ResultBuffer()
    for index, posteriors in enumerate(
        [{"Go.": 0.5, "Go!": 0.25, "No": 0.25}, {"up": 0.6, "a": 0.4}]
    ):
        others = tuple(Alternative(text=text, confidence=posteriors[text]) for text in posteriors)
        results.add_final(
            build_event(FinalEvent, index, others[0].text, alternatives=others), 0, Config()
        )
    reply = json.loads(results.pop_merged_finals(Config(words=False, max_alternatives=3)))
    assert reply["alternatives"] == [
        {"text": "go up", "confidence": 0.45},
        {"text": "go a", "confidence": 0.3},
        {"text": "no up", "confidence": 0.15},
    ]


def test_any_alternative_gets_monotonic_timestamps():
    rng = random.Random(0)
    for _ in range(300):
        first, other = (rng.choices("abc", k=rng.randrange(6)) for _ in range(2))
        best = [NormalizedWord(word, 2 * n, 2 * n + 1, 1) for n, word in enumerate(first)]
        aligned = align_timestamps(other, best, 7.0)
        times = [time for word in aligned for time in (word.start, word.end)]
        assert [word.word for word in aligned] == other and times == sorted(times)


@pytest.mark.parametrize(
    "spoken",
    [
        "one hundred five thousand twelve",
        "nine oh five pm",
        "eleven thirty am",
        "nineteen dollars and ninety nine cents",
        "nineteen dollars and five cents",
        "three point five dollars",
        "two point five million euros",
        "four zero zero seven",
        "zero one eight zero three",
        "seven one five one three nine zero seven eight seven",
        "twenty twenty four",
        "fifty percent",
        "three point one four",
        "March twenty first",
        "call four one five nine two six three eight five seven",
        "call plus four four two zero seven nine four six zero nine five eight",
        "write to anna dot smith thirty five at example dot com",
        "w w w dot example dot org slash page dash twelve",
        "code A B one two three",
        "version two point twelve point five",
        "three slash fifteen slash nineteen ninety",
        "minus five degrees",
    ],
)
def test_a_written_number_is_verbalized_to_its_spoken_form(spoken):
    words = [hypothesis.Word(word, 0, 1, 1) for word in f"{spoken}.".split()]
    written = " ".join(word.word for word in apply_itn(words))
    assert any(map(str.isdigit, written))
    assert normalize_words(written) == spoken.lower().split()


@pytest.mark.parametrize(
    ("written", "language", "expected"),
    [
        ("Привет, «мой» Straße-2!", "en", "привет мой strasse two"),
        ("Die Straße hat 12 Häuser, 3,5%.", "de", "die straße hat zwölf häuser drei komma fünf %"),
        ("Son 12.000,05 euros.", "es", "son doce mil euros cinco"),
        ("Έχω 12 γάτες.", "el", "έχω 12 γάτες"),
        ("¿L’été?", "fr", "l'été"),
    ],
)
def test_other_languages_keep_their_words_and_their_numbers(written, language, expected):
    assert normalize_words(written, language=language) == expected.split()
