import random

import pytest

from kiku.clients.transcripts import format_transcript
from tests.clients.test_transcripts import make_final


def format_text(text, language="en"):
    return format_transcript([make_final(text, language=language)]).strip()


@pytest.mark.parametrize(
    "spoken, expected",
    [
        ("n n nothing", "nothing"),
        ("N n nothing at all.", "Nothing at all."),
        ("I I I think so.", "I think so."),
        ("And I I think so.", "And I think so."),
        ("Well, I, I think so.", "Well, I think so."),
        ("The the um the pain is in the in the knee.", "The pain is in the knee."),
        ("It it was a a sharp pain.", "It was a sharp pain."),
        ("so w we th thought it's it’s over", "so we thought it’s over"),
        ("It was pre- prepared.", "It was prepared."),
        ("Th the the end.", "The end."),
        ("It hurts in the, the knee and, and here.", "It hurts in the knee and here."),
        ("I was I was there.", "I was there."),
    ],
)
def test_stutters_are_removed(spoken, expected):
    assert format_text(spoken) == expected


@pytest.mark.parametrize(
    "text",
    [
        *("stop stop stop", "She had had enough.", "It is very very good.", "No no no thanks."),
        *("two two two four", "7 7 7 please", "oh oh seven", "I know that that is true."),
        *("H A W A I I is the code", "A A 1 2", "code A A please", "a a b c", "I I 7 4"),
        *("j e n n never mind", "B B bravo", "type C C code", "Take vitamin C capsules."),
        *("a graph with n nodes", "the 5 m mark", "Ask Dr Drake.", "a CT ctx", "C comes next."),
        *("I told you you could.", "Check in in the morning.", "What it is is luck."),
        *("It went on and on and on forever.", "So do I. I think so.", "So do I, I think."),
        *("In World War I I lost him.", "My, my, my, what luck.", "the theory", "an answer"),
        *("a apple", "to today", "I know I know it.", "the place I went to to eat"),
        *("Is plan A a good idea?", "It is hepatitis A, a virus.", "Go to the OR or the ICU."),
        "IT it is not.",
    ],
)
def test_codes_and_deliberate_repeats_stay(text):
    assert format_text(text) == text


@pytest.mark.parametrize(
    "language, spoken, expected",
    [
        ("de", "Ich ich kenne die die die Regeln machen", "Ich kenne die die die Regeln machen"),
        ("fr", "nous nous levons et et partons", "nous nous levons et partons"),
        ("es", "yo yo creo", "yo creo"),
        ("es", "Dio a cada una una copia.", "Dio a cada una una copia."),
        ("de", "weil die eine eine Brille trägt", "weil die eine eine Brille trägt"),
        ("pl", "w w wodzie i i tak", "w w wodzie i i tak"),
    ],
)
def test_rules_follow_the_language(language, spoken, expected):
    assert format_text(spoken, language) == expected


def test_verbatim_subtitles_and_other_speakers_keep_repeats():
    final = make_final("I I think so.")
    assert format_transcript([final], "md") == "[00:00:00] I think so.\n"
    for format, verbatim in [("text", True), ("md", True), ("srt", False)]:
        assert "I I think" in format_transcript([final], format, verbatim=verbatim)
    assert format_text("@0 and @1 and then") == "Speaker 1: and\nSpeaker 2: and then"


def test_spelled_codes_always_stay_whole():
    rng = random.Random(0)
    for _ in range(500):
        code = " ".join(rng.choices(rng.choice(["AIN7", "ain7"]), k=rng.randint(3, 8)))
        if len(set(code.split())) > 1:
            text = f"The code is {code} {rng.choice(['and', 'now', 'if'])} that is all."
            assert format_text(text) == text
