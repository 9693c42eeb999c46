import random
import textwrap

import pytest

from kiku.decoder.errors import ModelError
from kiku.training.ngrams.prose import read_sentences, split_sentences

CLEAN = "It's a mild rash. Take two tablets!\nDoes it itch?\n"


def normalize_prose(text):
    return " | ".join(" ".join(sentence) for sentence in split_sentences(text))


@pytest.mark.parametrize(
    ("written", "spoken"),
    [
        ('"Stop," she said. (Why?) Go!', "stop she said | why | go"),
        ("Um, I, uh... erm, I am a vet. Mm-hmm.", "i i am a vet"),
        ("Dr. Ng saw Mrs. Day at 9 a.m. today.", "doctor ng saw missus day at nine a m today"),
        ("It was 37.5 on the 21st.", "it was thirty seven point five on the twenty first"),
        ("Pay $3,200 or 15%", "pay three thousand two hundred dollars or fifteen percent"),
        ("In 1984, at 10:05 or 6:00", "in nineteen eighty four at ten oh five or six o'clock"),
        ("Take 5mg, cut 3 mm", "take five milligrams cut three millimeters"),
        ("1½ pills, or 3/4, by 1/20", "one and a half pills or three quarters by one twenty"),
        ("A follow-up X-ray and/or 'tests'", "a follow up x ray and or tests"),
        ("Café Zoë, Привет, नमस्ते", "café zoë привет नमस्ते"),
        ("<s> yes [laughter] <b>please</b> </s>", "yes please"),
        ("See https://example.org/a. Mail a@example.org now", "see | mail now"),
        ("Er, the ER was at -5°C", "the e r was at minus five degrees"),
        ("7\n00:00:01,000 --> 00:00:02,000\n\x1b[32mDr. Ng", "doctor ng"),
        ("1. Wash it\n- Dry it", "wash it | dry it"),
        ("lights on\nlights off\nlights on", "lights on | lights off | lights on"),
    ],
)
def test_prose_is_normalized_to_spoken_form(written, spoken):
    assert normalize_prose(written) == spoken


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n\r\n").encode(),
        CLEAN.replace("'", "’").replace(" ", "\u00a0").encode(),
        CLEAN.upper().encode(),
        CLEAN.lower().encode(),
        ("# From the clinic\n" + CLEAN.replace("!\n", "!  # checked\n")).encode(),
    ],
)
def test_encoding_case_and_comments_do_not_change_the_sentences(data, tmp_path):
    (tmp_path / "text").write_bytes(data)
    assert list(read_sentences(tmp_path / "text")) == list(split_sentences(CLEAN))


def test_wrapped_paragraphs_read_like_unwrapped_ones():
    paragraph = "The nurse will see you in the morning. Please bring all of your medicines. " * 9
    assert normalize_prose(textwrap.fill(paragraph, 64)) == normalize_prose(paragraph)


def test_long_lines_without_punctuation_stay_sentences():
    assert (
        len(list(split_sentences("please turn on all of the lights in the living room\n" * 9))) == 9
    )


@pytest.mark.parametrize("data", [b"fine\ncaf\xe9\n", b"fine\nbinary\0data and more of it"])
def test_non_text_is_rejected_with_its_line_number(data, tmp_path):
    (tmp_path / "text").write_bytes(data)
    with pytest.raises(ModelError, match="line 2"):
        read_sentences(tmp_path / "text")


def test_any_characters_give_words_that_an_arpa_file_can_hold():
    rng = random.Random(0)
    fragments = [*"ab 019.,:'$£%&<>[]#@-/\\\n\té²½٣’\u0301\u2028\x1c日。", "st", "<s>", "9" * 30]
    for _ in range(500):
        for sentence in split_sentences("".join(rng.choices(fragments, k=30))):
            assert sentence
            assert all(word.split() == [word] and word[0] not in "<[#\\" for word in sentence)


def test_another_language_keeps_its_words_and_has_its_own_numbers():
    text = "Er kam um 12 zu Dr. Öz. „Die Straße ist 10 000 km lang.“ OK"
    assert [" ".join(sentence) for sentence in split_sentences(text, language="de")] == [
        "er kam um zwölf zu dr öz",
        "die straße ist zehntausend km lang",
        "ok",
    ]
