import itertools
import random

import pytest

from kiku.clients.subtitles import Cue, CueSegmenter, CueWord, format_srt, format_vtt


def make_words(text):
    """Return words of 0.3 s each. A | in `text` is a pause of 0.6 s."""
    words, now = [], 0.0
    for token in text.split():
        if token != "|":
            words.append(CueWord(token, now, now + 0.3))
        now += 0.6 if token == "|" else 0.3
    return words


def make_cues(words):
    segmenter = CueSegmenter()
    return segmenter.add_words(words) + segmenter.flush_cues(words[-1].end)


@pytest.mark.parametrize(
    "cues",
    [
        ["We met Dr. Hale at noon.", "She had walked all the way from the station."],
        [
            "we waited there for the train |",
            "nobody came so we all walked home along the dark river bank",
        ],
        [
            "When the rain had stopped and the streets were dry again,",
            "the children went out to play in the yard behind the school.",
        ],
    ],
    ids=["sentence", "pause", "comma"],
)
def test_cues_break_at_sentences_pauses_and_commas(cues):
    actual_cues = make_cues(make_words(" ".join(cues)))
    assert [" ".join(cue.lines) for cue in actual_cues] == [cue.removesuffix(" |") for cue in cues]


def test_a_line_does_not_end_on_an_article():
    (cue,) = make_cues(make_words("she quietly opened up the window over his old desk"))
    assert not cue.lines[0].endswith(" the")


@pytest.mark.parametrize("seed", range(10))
def test_cues_contain_every_word_fit_the_screen_and_never_overlap(seed):
    tokens = ["a", "the", "and", "river", "extraordinarily", "stop.", "well,", "|"]
    words = make_words(" ".join(random.Random(seed).choices(tokens, k=80)))
    cues = make_cues(words)
    lines = [line for cue in cues for line in cue.lines]
    assert " ".join(lines).split() == [word.word for word in words]
    assert max(map(len, lines)) <= 42
    assert all(len(cue.lines) <= 2 and 0.799 < cue.end - cue.start <= 7 for cue in cues)
    assert all(" " in " ".join(cue.lines) for cue in cues)
    assert all(one.end <= two.start + 1e-9 for one, two in itertools.pairwise(cues))


def test_times_round_into_the_next_hour():
    cue = Cue(3599.9996, 3601.5, ("yes",))
    assert format_srt(cue, 7) == "7\n01:00:00,000 --> 01:00:01,500\nyes\n\n"
    assert format_vtt(cue._replace(label="Ann")) == "01:00:00.000 --> 01:00:01.500\n<v Ann>yes\n\n"


def test_cue_extends_into_a_pause_for_its_reading_time():
    fast_words = [
        CueWord(word, n / 10, (n + 1) / 10) for n, word in enumerate(["understandably"] * 2)
    ]
    first, _ = make_cues([*fast_words, CueWord("so", 9, 9.2), CueWord("then", 9.2, 9.5)])
    assert first.end == pytest.approx(29 / 17)


def test_attached_words_have_no_space_between_them_on_either_line():
    text = "毎朝 駅前の 喫茶店で 紅茶を 飲んでから、 "
    words = [word._replace(attached=True) for word in make_words(text * 2)]
    (cue,) = make_cues(words)
    assert cue.lines == (text.replace(" ", ""),) * 2


def test_full_width_characters_take_two_columns():
    (cue,) = make_cues([CueWord("語", n / 10, (n + 1) / 10, attached=True) for n in range(30)])
    assert cue.lines == ("語" * 15,) * 2


@pytest.mark.parametrize(
    "value",
    [
        *("March 3rd, 2024", "3rd of March, 2024", "March the third, twenty twenty-four"),
        *("$2.5 million", "three hundred and twenty dollars and fifteen cents", "9:05 p.m."),
        *("eighteen thousand, nine hundred pounds", "twelve point five per cent", "Sept. 30, 1999"),
        *("3. März 2024", "einunddreißigsten Mai zweitausendsiebzehn", "324 Euro und 50 Cent"),
        *("2,5 Mio. Euro", "3. 4. 2024", "sechzehn Komma fünf Prozent", "1 200 000 €"),
        *("3 de marzo de 2024", "veintitrés de mayo de dos mil dieciséis", "15 por ciento"),
        *("trescientos veinticuatro euros con cincuenta céntimos", "dos millones de dólares"),
        *("1er août 2024", "quatre-vingt-dix-neuf euros et vingt centimes", "2 milliards d’euros"),
        *("vingt et un février deux mille vingt-quatre", "trois virgule cinq pour cent"),
    ],
)
def test_a_cue_never_splits_a_date_or_an_amount(value):
    rng = random.Random(value)
    for lead_count in range(4, 20):
        paused_value = " ".join(f"{'| ' * rng.randrange(2)}{word}" for word in value.split())
        words = make_words(f"{'word ' * lead_count}{paused_value} {'word ' * 9}")
        # The words arrive in two finals, which may meet inside the value.
        segmenter, split = CueSegmenter(), lead_count + rng.randrange(len(value.split()))
        cues = segmenter.add_words(words[:split]) + segmenter.add_words(words[split:])
        texts = [" ".join(cue.lines) for cue in cues + segmenter.flush_cues(words[-1].end)]
        assert any(value in text for text in texts), texts


def test_a_run_of_numbers_that_no_cue_can_hold_keeps_the_limits():
    cues = make_cues(make_words("twenty three " * 40))
    assert all(cue.end - cue.start <= 7 and max(map(len, cue.lines)) <= 42 for cue in cues)
