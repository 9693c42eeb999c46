import random

import pytest

from kiku.clients.dictated_text import ERASE_TIMEOUT_S, DictatedText


def type_utterances(*utterances, document="", **options):
    """Return the document after `utterances`, in which " / " is a pause."""
    text = DictatedText(**options)
    for utterance in utterances:
        backspace_count, addition = text.add_utterance(utterance.split(" / "))
        document = document[: len(document) - backspace_count] + addition
    return document


@pytest.mark.parametrize(
    ("utterances", "expected"),
    [
        ("hello comma world period|i think i'm late", "Hello, world. I think I'm late"),
        ("Hello, comma, world. Period.|Is it question mark?", "Hello, world. Is it?"),
        ("Dear Ann.|Comma.|New line.|thanks", "Dear Ann,\nThanks"),
        ("It works. New paragraph. So, new-line, go", "It works.\n\nSo\nGo"),
        ("one comma|new line|two", "One,\nTwo"),
        ("she utterances open quote no close quote period / ok", 'She utterances "no". Ok'),
        ("well hyphen known open parenthesis so close parenthesis", "Well-known (so)"),
        ("a period of the new line", "A period of the new line"),
        ("say literal comma or literal scratch that", "Say comma or scratch that"),
        ("be literal", "Be literal"),
        ("It is new. Line up.", "It is new. Line up."),
        ("Done.|iPhone i.e. it", "Done. iPhone i.e. it"),
        ("one|two|Scratch that.|three", "One three"),
        ("one|two|three|scratch that scratch that", "One"),
        ("one|two scratch that / three", "One three"),
        ("Stop.|comma|scratch that", "Stop."),
        ("one||scratch that|scratch that|two", "Two"),
        ("go\x1b\tb\x08\rc", "Go b c"),
    ],
)
def test_utterances_produce_the_expected_text(utterances, expected):
    assert type_utterances(*utterances.split("|")) == expected


@pytest.mark.parametrize(
    "sentence",
    [
        "The trial period ends on Friday.",
        "Colon cancer is treatable.",
        "When was your last period?",
        "Over this six week period, have you had a fever?",
        "Sales rose during this period.",
        "We launched a whole new line of shoes.",
        "There is a big question mark over it.",
        "Please remove that comma from the title.",
        "You should not scratch that surface.",
        "He is in a deep coma.",
        "I gave example dot com a try.",
        "Our brand new line sells well.",
        "We hired two new line managers.",
        "Please use an Oxford comma here",
        "It was a difficult period.",
        "It was a long and difficult period.",
        "We met during that difficult period.",
        "We like Picasso's blue period.",
        "The car came to a sudden full stop.",
        "Remove that question mark.",
        "It has an unmatched close parenthesis.",
        "Don't let the cat scratch that.",
    ],
)
def test_command_name_without_a_boundary_is_text(sentence):
    assert type_utterances(sentence) == sentence


@pytest.mark.parametrize(
    ("utterance", "expected"),
    [
        ("the trial / period / ends are near", "The trial. Ends are near"),
        ("It was a trial. Period. Ends are near.", "It was a trial. Ends are near."),
        ("Our brand / new line / sells well", "Our brand\nSells well"),
        ("Thanks for the trial, period, see you", "Thanks for the trial. See you"),
        ("We need three things, / colon, / milk", "We need three things: milk"),
        ("I know that / comma but no", "I know that, but no"),
        ("Dear Dr. Patel com a new paragraph.", "Dear Dr. Patel,\n\n"),
        ("it is done period new line bye", "It is done.\nBye"),
        ("Two, scratch that, three", "Three"),
    ],
)
def test_command_name_at_a_pause_or_model_punctuation_is_a_command(utterance, expected):
    assert type_utterances(utterance) == expected


@pytest.mark.parametrize(
    ("utterance", "expected"),
    [
        ("the test is done period", "The test is done."),
        ("that's all period", "That's all."),
        ("it's late comma sorry", "It's late, sorry"),
        ("the dogs ran far away today period", "The dogs ran far away today."),
        ("say open quote the end close quote", 'Say "the end"'),
        ("It was a difficult period new paragraph", "It was a difficult period\n\n"),
        ("It was a / difficult period.", "It was a difficult period."),
    ],
)
def test_determiner_affects_only_its_noun_phrase(utterance, expected):
    assert type_utterances(utterance) == expected


def test_text_older_than_the_timeout_is_never_erased():
    now = 0
    text = DictatedText(clock=lambda: now)
    text.add_utterance(["Old."])
    now += ERASE_TIMEOUT_S - 1
    text.add_utterance(["New."])
    now += 2
    assert text.add_utterance(["Scratch that."]) == (len(" New."), "")
    assert text.add_utterance(["Scratch that."]) == (0, "")
    assert text.add_utterance(["Comma."]) == (0, ",")
    text.add_utterance(["done."])
    now += ERASE_TIMEOUT_S + 1
    assert text.add_utterance(["Period."]) == (0, "")
    assert text.add_utterance(["Scratch that.", "Scratch that."]) == (0, "")


def test_english_rules_do_not_apply_to_other_languages():
    assert DictatedText().add_utterance(["il comma e i gatti"], "it").text == "Il comma e i gatti"
    assert DictatedText().add_utterance(["so comma i utterances"], "en").text == "So, I utterances"


def test_japanese_gets_a_space_only_between_latin_words():
    text = DictatedText()
    utterances = ["今日は。", "New York へ行きます。"]
    assert (
        "".join(text.add_utterance([each], "ja").text for each in utterances)
        == "今日は。New Yorkへ行きます。"
    )


def test_literal_dictation_has_no_commands():
    assert (
        type_utterances("hello comma", "scratch that", literal=True) == "Hello comma scratch that"
    )


def test_existing_text_is_never_erased_and_all_dictated_text_can_be_undone():
    rng = random.Random(0)
    words = ["go", "Go.", "é", "comma", "new line", "open quote", "a", "literal", "...", "hyphen"]
    for _ in range(300):
        utterances = [
            " ".join(rng.choices([*words, "scratch that"], k=rng.randrange(5))) for _ in range(6)
        ]
        assert type_utterances(*utterances, document="Mine.").startswith("Mine.")
        assert type_utterances(*utterances, *["scratch that"] * 6, document="Mine.") == "Mine."
