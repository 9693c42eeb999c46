import dataclasses
import itertools
import random
import re

import numpy as np
import pytest
from num2words import num2words

from kiku.decoder.hypothesis import Alternative, Hypothesis, Word
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.redactor import Redactor
from kiku.decoder.pipeline.speaker_clustering import WordEmbeddings
from kiku.decoder.text.itn import apply_itn

MISRECOGNITIONS = {"0": "oh Cero O", "1": "won", "2": "too to tu", "4": "for", "8": "ate"}
DIGITS_BY_WORD = {
    **{num2words(d, lang=code): str(d) for code in ("de", "es", "fr", "en") for d in range(10)},
    **{word: digit for digit, words in MISRECOGNITIONS.items() for word in words.lower().split()},
}


def create_words(text, start_s=0.0):
    return tuple(
        Word(part, start_s + index / 2, start_s + (index + 1) / 2, 0.9, part.strip(",") == "uh")
        for index, part in enumerate(text.split())
    )


def create_final(text, start_s=0.0, utterance=0, **fields):
    words = create_words(text, start_s)
    end_s = start_s + len(words) / 2
    return Hypothesis(utterance=utterance, final=True, words=words, audio_time=end_s, **fields)


def redact_final(redactor, *arguments, **fields):
    return redactor.redact_result(create_final(*arguments, **fields), None)[0]


def redact_dialogue(text, kind="pci", language="en"):
    """Utterances are separated by " | ", and the placeholder is returned as "#"."""
    redactor = Redactor([kind])
    finals = [
        redact_final(redactor, part, 10.0 * index, index, language=language)
        for index, part in enumerate(text.split(" | "))
    ]
    return " | ".join(final.verbatim for final in finals).replace("[REDACTED]", "#")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("It is 4111 1111 1111 1111, thanks.", "It is #, thanks."),
        ("4532. | Okay, 0151. | Uh 12, uh, 83. | Cero.", "#. | Okay, #. | Uh #. | #."),
        ("Two, too, too, too.", "#."),
        ("My card is four | five. | Hold on. | Three.", "My card is # | #. | Hold on. | #."),
        ("Four. | Five. | Three. | Two. | Zero. | One.", "#. | #. | #. | #. | #. | #."),
        ("It's 45. | Hold on. | Three, two.", "It's #. | Hold on. | #."),
        ("Here goes four five", "Here goes #"),
        ("Gero, Giro, 8, fife, Sicks, thanks.", "#, thanks."),
        ("My order number is 4532 oh too", "My order number is #"),
        ("My order number is 4532, and 015 more.", "My order number is #, and # more."),
        ("Order 4532. | Okay. | 01 more. | 51 more.", "Order 4532. | Okay. | # more. | 51 more."),
        ("It was 45320151128 dollars or $4,532,015.12.", "It was # dollars or #."),
        ("It was $4532 $0151 and 12 euros 83.", "It was # and #."),
        ("4532 fiver 151", "#"),
        ("4532. | Oh, I see, that one is old.", "#. | Oh, I see, that one is old."),
        ("4532015112830366. | March 2027. | 12/27. | 123.", "#. | #. | #. | #."),
        ("It expires in March of 2027.", "It expires in #."),
        ("It expires in 2027, and the CVV is 12 3.", "It expires in #, and the CVV is #."),
        ("My card 4532 0151 1283 0366, pay $45.20.", "My card #, pay $45.20."),
        ("4 5 3 2 0 1 5 1 dollars", "# dollars"),
        ("My phone number is 4532 0151 1283 0366.", "My phone number is #."),
        ("4:53. | 2:01. | 5:11.", "#. | #. | #."),
        ("forty-five thirty two double five", "#"),
        ("４５３２ ٠١٥١ 一二八三", "#"),
    ],
)
def test_pci_redacts_a_card_however_it_is_read(text, expected):
    assert redact_dialogue(text) == expected


@pytest.mark.parametrize(
    ("language", "text"),
    [
        ("de", "viertausendfünfhundertzweiunddreißig null eins"),
        ("fr", "quarante-cinq trente-deux quatre-vingt-dix"),
        ("es", "cuarenta y cinco treinta y dos"),
        ("it", "quarantacinque trentadue"),
        ("ru", "сорок пять тридцать два"),
    ],
)
def test_number_words_are_redacted_even_if_their_language_is_unknown(language, text):
    assert redact_dialogue(text, language=language) == redact_dialogue(text, language=None) == "#"


@pytest.mark.parametrize("kind", ["pci", "ssn"])
@pytest.mark.parametrize(
    "text",
    [
        "I paid $1,250.50 for two tickets, and 300 euros for one of them.",
        "We meet on March 3rd, 2024 at 10:30 am, or from 9:30 to 10:30.",
        "She was born in 1984, and has 250 people and 15% of it.",
        "We have 12,500 people, and it costs 50 cents. | Once a million, the tenants intervene.",
        "It takes 5 to 10 minutes. | Oh, okay. | Oh, I would like a table for four, please.",
        "Um, yeah, that is right.",
        "It rose from $125 to $2.5 million, or 15,000 euros. | 10:30 works for me.",
        "My phone number is 415-926-3857, my ZIP code is 02173, and I am in room 214.",
        "My card was charged $45 on March 3, 2024 at 9 pm. | One moment, I want to look for it.",
        "Das kostet 324,50 Euro, am 3. März 2024 um 14:30 Uhr.",
    ],
)
def test_amounts_times_and_dates_stay_readable(kind, text):
    assert redact_dialogue(text, kind) == text


@pytest.mark.parametrize(
    ("language", "text", "expected"),
    [
        ("en", "four five three two zero one five one one moment", "# moment"),
        ("en", "4532 0151 one sec", "# sec"),
        ("en", "It's four five three two zero one five one more to come", "It's # more to come"),
        ("en", "card 4532015 pound", "card # pound"),
        ("en", "Can I pay over the phone? 3782 822463", "Can I pay over the phone? #"),
        ("en", "four-five-uh-three-two-zero-one", "#"),
        ("en", "nought nought four nought nought five", "#"),
        ("de", "45320151 Moment", "# Moment"),
        ("de", "Sie lautet fünfundvierzigtausenddreihundertzwanzig", "Sie lautet #"),
        ("de", "Sie lautet fünfundvierzigzweiunddreißig", "Sie lautet #"),
        ("de", "Sie lautet nulleinsfünfeins", "Sie lautet #"),
        ("es", "es cuarenta y cinco mil trescientos veinte por favor", "es # por favor"),
        ("fr", "c'est quarante-cinq mille trois cent vingt voilà", "c'est # voilà"),
        ("fr", "carte 453 cent 51 cent 28", "carte #"),
        ("fr", "c'est quatre mille", "c'est #"),
        ("it", "è quattromilacinquecentotrentadue", "è #"),
        ("nl", "is vierduizendvijfhonderdtweeëndertig", "is #"),
    ],
)
def test_digits_are_redacted_after_itn_and_before_the_language_is_known(language, text, expected):
    final = create_final(text, language=language)
    partial = dataclasses.replace(final, final=False, language=None)
    final = dataclasses.replace(final, words=apply_itn(final.words, language))
    partial, final = (Redactor(["pci"]).redact_result(each, None)[0] for each in (partial, final))
    assert final.verbatim.replace("[REDACTED]", "#") == expected
    before, _, after = expected.partition("#")  # A partial's last word may be a truncated digit.
    assert partial.verbatim.replace("[REDACTED]", "#") in (f"{before}#{after}", f"{before}#")


@pytest.mark.parametrize(
    ("language", "text", "expected"),
    [
        ("tr", "Kart numaram kırk beş otuz iki", "Kart numaram #"),
        ("vi", "Số thẻ là bốn mươi lăm ba mươi hai", "Số thẻ là #"),
        ("hi", "मेरा नंबर पैंतालीस बत्तीस शून्य एक है", "मेरा नंबर # है"),
        ("ar", "رقم البطاقة أربعة خمسة ثلاثة اثنين", "رقم البطاقة #"),
        ("ko", "카드 번호는 사오삼이 공일오일입니다", "카드 번호는 #"),
        ("th", "สวัสดีครับ เลขบัตรคือสี่ห้าสามสองครับ", "สวัสดีครับ #"),
        ("ja", "番号は 四五三です | よんごさんにです", "番号は # | #"),
        ("hr", "Broj je četrdeset pet trideset dva", "Broj je #"),
        ("yo", "Nọmba mi ni mẹrin marun mẹta", "#"),
    ],
)
def test_number_words_of_whispers_languages_are_redacted(language, text, expected):
    assert redact_dialogue(text, language=language) == expected
    partial = dataclasses.replace(create_final(text, language=language), final=False)
    assert "[REDACTED]" in Redactor(["pci"]).redact_result(partial, None)[0].text


@pytest.mark.parametrize(
    ("language", "text"),
    [("tr", "Yarın bir bilet almak istiyorum."), ("ko", "안녕하세요, 도와주세요.")],
)
def test_prose_in_whispers_languages_stays_readable(language, text):
    assert redact_dialogue(text, language=language) == text


@pytest.mark.parametrize("text", ["4532 se", "4532, Gero, Giro", "45 second", "$4532"])
def test_a_partial_shows_no_number_and_no_truncated_digit(text):
    partial = dataclasses.replace(create_final(text), final=False)
    assert Redactor(["pci"]).redact_result(partial, None)[0].text == "[REDACTED]"


def test_ssn_and_numbers_have_their_own_rules():
    assert redact_dialogue("078-05-1120 | 078. | 05. | 1120.", "ssn") == "# | #. | #. | #."
    assert redact_dialogue("My social starts with 07.", "ssn") == "My social starts with #."
    assert redact_dialogue("My social starts with 07.", "pci") == "My social starts with 07."
    text = "No one paid $45 for two at 9:30 pm."
    assert redact_dialogue(text, "numbers") == "No one paid # pm."
    with pytest.raises(ValueError, match="redact must be pci, ssn or numbers, not 'pii'"):
        StreamOptions(redact=("pii",))


def test_sensitive_context_ends_after_a_minute_or_twelve_words():
    redactor, finals = Redactor(["pci"]), (("4532", 0), ("try 12", 50), ("try 12", 120))
    texts = [redact_final(redactor, *each).text for each in finals]
    assert texts == ["[REDACTED]", "try [REDACTED]", "try 12"]
    assert redact_dialogue(f"4532 | {'word ' * 12}| try 12").endswith("word | try 12")


def test_every_field_of_a_final_is_redacted_and_embeddings_match_its_words():
    alternatives = [("pay 45 32 now", 0.5), ("pay 45 33 now", 0.25), ("bay 45 now", 0.25)]
    final = create_final(
        "pay 45 32 now",
        alternatives=tuple(itertools.starmap(Alternative, alternatives)),
        slots={"verb": "pay", "group": "forty five"},
        value="4532",
    )
    embeddings = WordEmbeddings(final.words, np.eye(4, dtype=np.float32))
    redacted, embeddings = Redactor(["pci"]).redact_result(final, embeddings)
    assert redacted.words[1] == Word("[REDACTED]", 0.5, 1.5, 0.9)
    assert redacted.alternatives == (
        Alternative("pay [REDACTED] now", 0.75),
        Alternative("bay [REDACTED] now", 0.25),
    )
    assert redacted.slots == {"verb": "pay", "group": "[REDACTED]"}
    assert (redacted.value, redacted.is_value_private) == ("4532", True)
    assert len(embeddings.embeddings) == len(redacted.words) == 3


def test_digits_that_are_enrolled_commands_are_redacted():
    redactor = Redactor(["pci"])
    commands = [redact_final(redactor, "", command=name).command for name in ["six"] * 3 + ["stop"]]
    assert commands == ["[REDACTED]"] * 3 + ["stop"]


def generate_reading(rng, card):
    """Return the texts of the utterances in which `card` is read."""
    language, parts = rng.choice(["en", "en", "en", "de", "es", "fr"]), []
    parts += rng.choice(
        ["", "", "It's", "My card number is", "Sure, here it is. |", "Order number"]
    ).split()
    split_probability, max_size = rng.choice([0, 0.3, 1]), rng.choice([1, 2, 4, 6])
    while card:
        size = rng.randint(1, max_size)
        group, card = card[:size], card[size:]
        if rng.random() < 0.3:
            parts.append(rng.choice(["", "", "-"]).join(group))
        else:
            for digit in group:
                name = num2words(int(digit), lang=language)
                is_wrong = language == "en" and rng.random() < 0.3
                names = MISRECOGNITIONS.get(digit, name) if is_wrong else name
                parts.append(rng.choice(names.split()) + rng.choice(["", "", ",", "."]))
        parts += rng.choices(["dollars", "more", "euros"], k=rng.random() < 0.05 and not card)
        parts += ["|"] * (rng.random() < split_probability)
        parts += rng.choice(
            ["", "", "", "", "uh", "okay,", "Okay. |", "and then", "| Hold on. |", ", let me see,"]
        ).split()
    return language, [
        text for text in " ".join(parts).replace(" ,", ",").split("|") if text.strip()
    ]


def extract_digits(results):
    tokens = re.findall(r"\d|[^\W\d]+", " ".join(result.verbatim for result in results).lower())
    return "".join(token if token.isdigit() else DIGITS_BY_WORD.get(token, "") for token in tokens)


@pytest.mark.parametrize("seed", range(2))
def test_no_five_digits_in_a_row_survive_and_stable_words_never_change(seed):
    rng = random.Random(seed)
    for _ in range(1000):
        card = "".join(rng.choices("0123456789", k=rng.choice([9, 15, 16])))
        language, texts = generate_reading(rng, card)
        redactor, finals, partials = Redactor([rng.choice(["pci", "ssn", "numbers"])]), [], []
        has_itn, has_partials = rng.random() < 0.3, rng.random() < 0.1
        for index, text in enumerate(texts):
            final, stable_words = create_final(text, 5.0 * index, index, language=language), ()
            for count in range(1, len(final.words) + 1, 2) if has_partials else ():
                partial = dataclasses.replace(
                    final, final=False, words=final.words[:count], stable=max(count - 2, 0)
                )
                partials.append(partial := redactor.redact_result(partial, None)[0])
                assert partial.words[: len(stable_words)] == stable_words, texts
                assert partial.stable >= len(stable_words)
                stable_words = partial.words[: partial.stable]
            if has_itn:
                final = dataclasses.replace(final, words=apply_itn(final.words, language))
            finals.append(redactor.redact_result(final, None)[0])
        for digits in (extract_digits(finals), *(extract_digits([each]) for each in partials)):
            assert not any(card[i : i + 5] in digits for i in range(len(card) - 4)), texts
