import random
import re

import pytest
from num2words import num2words

from kiku.decoder.hypothesis import Word
from kiku.decoder.text.itn import apply_itn

DIGITS = [num2words(n) for n in range(10)]


def make_words(text):
    return tuple(
        Word(word, index, index + 0.5, 0.9, filler=word.strip(",") == "uh")
        for index, word in enumerate(text.split())
    )


def apply_itn_to_text(text, language="en"):
    return " ".join(word.word for word in apply_itn(make_words(text), language))


@pytest.mark.parametrize(
    ("recognized", "expected"),
    [
        ("One hundred and five thousand and twelve.", "105,012."),
        ("105 thousand", "105,000"),
        ("five thousand, two hundred and six", "5,206"),
        ("a hundred and five days", "105 days"),
        ("twelve hundred", "1,200"),
        ("two point five million dollars", "$2.5 million"),
        ("three hundred million people", "300 million people"),
        ('"Twenty-four," she said', '"24," she said'),
        ("at nine oh five p.m.", "at 9:05 pm."),
        ("at 9.05 p.m. on Friday", "at 9:05 pm on Friday"),
        ("at 9.05pm, or 11AM?", "at 9:05 pm, or 11 am?"),
        ("Is it 905 P.M.?", "Is it 9:05 pm?"),
        ("at nine a.m. Monday", "at 9 am Monday"),
        ("at six thirty p m. Then we eat", "at 6:30 pm. Then we eat"),
        ("nine oh five in the morning", "9:05 in the morning"),
        ("nineteen dollars and ninety-nine cents.", "$19.99."),
        ("$19 and five cents", "$19.05"),
        ("1200 euros", "€1,200"),
        ("twenty pounds", "20 pounds"),
        ("fifty percent, or 5 per cent", "50%, or 5%"),
        ("call nine one one, two people are hurt", "call 911, two people are hurt"),
        ("three point five", "3.5"),
        ("zero point oh five", "0.05"),
        ("Four, zero, zero, 7.", "4007."),
        ("My PIN is 5, 4, 5, 3.", "My PIN is 5453."),
        ("a two hundred dollar fine, or twenty-five dollar bills", "a $200 fine, or $25 bills"),
        ("4-0-0-7", "4007"),
        ("1 0001", "10001"),
        ("nine oh two one oh", "90210"),
        ("Oh, zero one eight zero three", "Oh, 01803"),
        ("seven one five, one three nine, zero seven eight seven", "7151390787"),
        ("double five", "55"),
        ("four triple two oh eighty nine", "4222089"),
        ("in twenty twenty-four", "in 2024"),
        ("nineteen oh five", "1905"),
        ("two thousand and five", "2005"),
        ("March twenty first twenty twenty", "March 21st 2020"),
        ("the second of May", "the 2nd of May"),
        ("the nineteenth century", "the 19th century"),
        ("5 people had 2 each.", "Five people had two each."),
        ("five to ten days", "5 to 10 days"),
        ("five mg", "5 mg"),
    ],
)
def test_number_has_one_written_form(recognized, expected):
    assert apply_itn_to_text(recognized) == expected
    assert apply_itn_to_text(expected) == expected


@pytest.mark.parametrize(
    "text",
    [
        "one of them, and no one else",
        "two or three days",
        "two three four days",
        "wait a second, first of all",
        "Oh, one more",
        "oh one more",
        "One, two, three.",
        "two, uh, two, three times",
        "I'm twenty, twenty three years old",
        "twenty thirty minutes",
        "two or three hundred",
        "twenty to thirty thousand",
        "ten or twenty dollars",
        "between one hundred and two thousand",
        "two hundred and three hundred",
        "a few hundred and fifty",
        "thanks a million",
        "not a hundred percent sure",
        "half a million dollars",
        "twelve and a half",
        "at one point two people left",
        "point five percent",
        "a thirty second wait",
        "a tenth, or one twentieth",
        "you may first ask",
        "the nineteen nineties",
        "a twenty four-hour shop",
        "fifty-fifty",
        "I'm five two",
        "it was two fifty",
        "nineteen dollars ninety",
        "Ocean's Eleven",
        "Which one am I?",
        "Room 5 has an iPhone 7",
        "in 2020 300 came",
        "The ratings were 5, 4, 5, 3.",
        "I rolled five, four, five.",
        "It is 5, 4, 5, 3, and 2.",
        "two thousand twenty dollar bills",
        "three hundred five pound sugar bags",
        "twenty five year olds",
        "2-3 of 555-1234, 9.05 and 007",
    ],
)
def test_prose_and_ambiguous_numbers_are_unchanged(text):
    assert apply_itn(make_words(text)) == make_words(text)


def test_number_spans_its_words_and_has_their_minimum_confidence():
    words = [Word("(Nine", 1, 2, 0.9), Word("thirty", 3, 4, 0.4), Word("p.m.)", 5, 6, 0.8)]
    assert apply_itn(words) == (Word("(9:30", 1, 4, 0.4), Word("pm.)", 5, 6, 0.4))


def test_filler_inside_a_number_is_kept_and_does_not_split_it():
    words = make_words("one hundred uh and five left")
    assert apply_itn(words) == (Word("105", 0, 4.5, 0.9), words[2], words[5])


def test_random_cardinals_keep_their_value():
    rng = random.Random(0)
    for _ in range(1000):
        value = rng.randrange(10, 10 ** rng.randint(2, 14))
        value -= value % rng.choice([1, 1, 10, 1000]) if value > 1000 else 0
        spoken = num2words(value).replace(",", "").replace("-", rng.choice("- "))
        spoken = spoken.replace(" and ", rng.choice([" and ", " "]))
        figure, *scale = apply_itn_to_text(spoken).split()
        factor = {"million": 10**6, "billion": 10**9, "trillion": 10**12}[scale[0]] if scale else 1
        assert int(figure.replace(",", "")) * factor == value, spoken


def test_random_prices_years_and_times_round_trip():
    rng = random.Random(0)
    for _ in range(300):
        dollars, cents = rng.randrange(1, 10**5), rng.randrange(100)
        spoken = f"{num2words(dollars)} dollars and {num2words(cents)} cents".replace(",", "")
        assert apply_itn_to_text(spoken) == f"${dollars:,}.{cents:02}"
        year = rng.randrange(1900, 2100)
        assert apply_itn_to_text(num2words(year, to="year")) == str(year)
        hour, minute = rng.randint(1, 12), rng.randint(1, 59)
        spoken = f"{num2words(hour)} {'oh ' * (minute < 10)}{num2words(minute)} pm"
        assert apply_itn_to_text(spoken) == f"{hour}:{minute:02} pm"


def test_random_digit_sequences_become_one_number():
    rng = random.Random(0)
    for _ in range(500):
        run = "".join(rng.choices("0123456789", k=rng.randint(4, 16)))
        gaps = rng.choice([[" "], [", "], ["-"], [" ", ", "]])
        spoken = "".join(rng.choice([d, DIGITS[int(d)]]) + rng.choice(gaps) for d in run)
        assert apply_itn_to_text(spoken.rstrip(", -") + ".") == run + ".", spoken


def test_itn_is_idempotent_and_preserves_prose_fillers_and_order():
    rng = random.Random(0)
    pool = """zero one two five nine ten twelve nineteen twenty twenty-one sixty hundred thousand
        million oh O double a and point to or first second tenth 0 1 5 05 12 905 1,200 9.05 9pm $5
        dollars cents percent p.m. am p m May of the at half between uh cat cat days mg ² ٣"""
    for _ in range(3000):
        chosen = rng.choices(pool.split(), k=rng.randint(1, 8))
        words = make_words(" ".join(w + rng.choice([*[""] * 7, ",", ",", "."]) for w in chosen))
        once = apply_itn(words)
        assert apply_itn(once) == once, " ".join(word.word for word in words)
        kept = re.compile("uh|cat|days|May|of|the|half|to|or")
        assert [w for w in once if kept.match(w.word)] == [w for w in words if kept.match(w.word)]
        assert [word.start for word in once] == sorted(word.start for word in once)


@pytest.mark.parametrize(
    "token", ["seven", "7,", "thousand", "oh,", "million", "one point", "9" * 50]
)
def test_very_long_number_does_not_raise(token):
    text = f"{token} " * 5000
    assert apply_itn_to_text(text) in (text.strip(), "7" * 5000, "7" * 5000 + ",")


@pytest.mark.parametrize(
    ("groups", "expected"),
    [
        ("four one five,|nine two six,|three eight five seven", "4159263857"),
        ("one,|two,|three,|four,|nine,|six", "123496"),
        ("one zero zero zero one,|nine oh two one oh", "10001, 90210"),
    ],
)
def test_pause_ends_a_number_only_after_more_digits_than_a_group_has(groups, expected):
    words = []
    for group in groups.split("|"):
        start = words[-1].end + 0.6 if words else 0
        words += [
            Word(word, start + index, start + index + 1, 1)
            for index, word in enumerate(group.split())
        ]
    assert " ".join(word.word for word in apply_itn(words)) == expected
