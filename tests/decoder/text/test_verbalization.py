import pytest

from kiku.decoder.text.punctuation import is_sentence_end
from kiku.decoder.text.verbalization import verbalize_word


@pytest.mark.parametrize(
    ("written", "spoken_form"),
    [
        ("12,", "twelve"),
        ("21st", "twenty first"),
        ("1984.", "nineteen eighty four"),
        ("1,200", "one thousand two hundred"),
        ("1990s", "nineteen nineties"),
        ("$3.50", "three dollars and fifty cents"),
        ("2.5%", "two point five percent"),
        ("007", "oh oh seven"),
        ("-5", "minus five"),
        ("Mr.", "mister"),
        ("BBC", "b b c"),
        ("café-au-lait", "cafe au lait"),
        ("9" * 20, " ".join(["nine"] * 20)),
    ],
)
def test_verbalization_includes_the_expected_spoken_form(written, spoken_form):
    assert tuple(spoken_form.split()) in verbalize_word(written)


def test_period_of_a_title_or_an_initial_is_not_a_sentence_end():
    words = ["home.", "home?", "I.", "home,", "Dr.", "J.", "U.S."]
    assert list(filter(is_sentence_end, words)) == ["home.", "home?", "I."]
