import random

import pytest

from kiku.clients.messages import FinalEvent, Word
from kiku.clients.spacing import join_words
from kiku.daemon.outputs.corrections import Correction, correct_final, correct_text


def build_final(text):
    """Each word lasts 1 s. A leading "+" marks an attached word, and "um" is a filler."""
    words = tuple(
        Word(
            word=word.removeprefix("+"),
            start=index,
            end=index + 1,
            confidence=0.2,
            filler=word == "um",
            attached=word.startswith("+") or None,
        )
        for index, word in enumerate(text.split())
    )
    header = {"stream": "s", "stream_id": "i", "epoch": 1, "seq": 1, "time": 0, "audio_time": 9}
    text = join_words(word for word in words if not word.filler)
    return FinalEvent(utterance=0, text=text, verbatim=join_words(words), words=words, **header)


@pytest.mark.parametrize(
    ("text", "wrong", "right", "expected"),
    [
        ('Ask "Smyth," not Smythe.', "smyth", "Smith", 'Ask "Smith," not Smythe.'),
        ("Smyth’s dog, non-Smyth.", "Smyth", "Smith", "Smith’s dog, non-Smith."),
        ("Don, I don't know.", "don", "Dawn", "Dawn, I don't know."),
        ("It’s fine.", "it's", "that is", "That is fine."),
        ("Take 5, not 2.5 or 5,000.", "5", "15", "Take 15, not 2.5 or 5,000."),
        ("Yes. Cube, control it.", "cube control", "kubectl", "Yes. Kubectl it."),
        ("Kubectl works.", "Kubectl", "kubectl", "kubectl works."),
        ("Eye phone", "eye phone", "iPhone", "iPhone"),
        ("schon schön", "scho\u0308n", "toll", "schon toll"),
        ("a.b axb", "a.b", r"\1 $&", r"\1 $& axb"),
        ("明日は +東 +京で +会議", "東京", "京都", "明日は京都で会議"),
        ("met um forming now", "met forming", "metformin", "metformin um now"),
    ],
)
def test_correction_replaces_complete_words(text, wrong, right, expected):
    final = correct_final(build_final(text), [Correction.create(wrong, right)])
    assert final.verbatim == expected


def test_replacement_divides_the_time_of_the_words_that_it_replaces():
    final = correct_final(build_final("see a b c now"), [Correction("a b c", "x y")])
    assert [(word.word, word.start, word.end, word.confidence) for word in final.words] == [
        ("see", 0, 1, 0.2),
        ("x", 1, 2.5, 1),
        ("y", 2.5, 4, 1),
        ("now", 4, 5, 0.2),
    ]


def test_words_and_indexed_text_get_the_same_corrections():
    rng, words = random.Random(0), ["a", "A.", "b,", "a-a", "b's", "um", "+東", "+京東", "5"]
    phrases = ["a", "b", "a b", "a a", "東", "東京", "5", "c d e"]
    for _ in range(500):
        final = build_final(" ".join(rng.choices(words, k=8)))
        corrections = [Correction(*rng.sample(phrases, 2)) for _ in range(3)]
        assert correct_final(final, corrections).text == correct_text(final.text, corrections)
