"""The parsers of expected answers, on text as the models write it."""

import datetime
import random

import pytest
from num2words import num2words

from kiku.decoder.custom.answers.expectation import parse_expectation
from kiku.decoder.custom.answers.vocabulary import LANGUAGES, MONTHS, split_phrases
from kiku.decoder.custom.customization import Customization
from kiku.decoder.errors import ModelError
from kiku.decoder.hypothesis import Word
from kiku.decoder.text.itn import apply_itn

KINDS = ("digits", "digits:16", "digits:4-6", "yes-no", "date", "spelling", "email")


def parse_text(expect, text, language="en"):
    """Return the answer in `text`, which must be the same before and after ITN."""
    expectation = parse_expectation(expect)
    words = [Word(word, index, index + 1, 1.0) for index, word in enumerate(text.split())]
    answer = expectation.parse_answer(words, language)
    assert expectation.parse_answer(apply_itn(words, language), language) == answer, text
    return answer


@pytest.mark.parametrize(
    ("expect", "text", "language", "value", "is_incomplete"),
    [
        ("digits:16", "My number is 4111-1111, 1111. 1111, thanks.", "en", "4" + "1" * 15, False),
        ("digits:16", "Four one one one.", "en", None, True),
        ("digits:16", "For.", "en", None, True),
        ("digits:16", "¿Tu?", "en", None, True),
        ("digits:16", "No.", "en", None, False),
        ("digits:16", "4111, hold on, one second.", "en", None, True),
        ("digits:16", "4111 nice.", "en", None, True),
        ("digits:4", "Two, too, too, too.", "en", "2222", False),
        ("digits:4", "One two, Cero, four.", "en", "1204", False),
        ("digits:4", "12345", "en", None, False),
        ("digits:4", "It's 1234 and it expires 12 25 27.", "en", "1234", False),
        ("digits:5", "Oh two one seven three.", "en", "02173", False),
        ("digits:4", "Oh, 2173.", "en", "2173", False),
        ("digits:4-6", "1234", "en", "1234", True),
        ("digits:4-6", "double five and then forty two, 19", "en", "554219", False),
        ("digits:4-6", "12, nice, 3456", "en", None, True),
        ("digits", "123, sorry, 124.", "en", "124", True),
        ("digits:4", "1234, sorry, 12", "en", None, True),
        ("digits:4", "1234, no, it's 1235.", "en", "1235", False),
        ("digits:4", "It's 1234, not 5678.", "en", "1234", False),
        ("digits:4", "1234, no, that's wrong.", "en", None, False),
        ("digits:4", "1234, no, wait.", "en", None, False),
        ("digits:4", "It isn't 1234.", "en", None, False),
        ("digits:4", "No es 1234.", "es", None, False),
        ("digits:4", "No, es 1234.", "es", "1234", False),
        ("digits:4", "No it's 1234.", "en", "1234", False),
        ("digits:4", "Ce n'est pas le 1234.", "fr", None, False),
        ("digits:4", "1234 or 5678.", "en", None, False),
        ("digits:4", "It costs $45.20.", "en", None, False),
        ("digits", "It is 5512 and my ZIP is 02173.", "en", None, True),
        ("digits", "Two, please.", "en", "2", False),
        ("digits", "It is 5512 for my account.", "en", "5512", False),
        ("digits:4", "Die Nummer ist zwo null einundzwanzig.", "de", "2021", False),
        ("digits:4", "Es cero cinco, treinta y dos.", "es", "0532", False),
        ("digits:4", "C'est zéro six quatre-vingt-douze.", "fr", "0692", False),
        ("digits:4", "Vier.", "en", None, True),
        ("date", "It's March 3rd, 2024.", "en", "2024-03-03", False),
        ("date", "the twenty first of may nineteen oh five", "en", "1905-05-21", False),
        ("date", "november ninth sixty five", "en", "1965-11-09", False),
        ("date", "twelve twenty nine fifty nine", "en", "1959-12-29", False),
        ("date", "3/4/2024", "en", "2024-03-04", False),
        ("date", "13/4/2024", "en", "2024-04-13", False),
        ("date", "2024-03-04", "en", "2024-03-04", False),
        ("date", "February 29th.", "en", "--02-29", True),
        ("date", "February 29th, 2023.", "en", None, False),
        ("date", "March 5 1990 am I right", "en", "1990-03-05", False),
        ("date", "March 5 90 am I right", "en", "1990-03-05", False),
        ("date", "March fifth nineteen ninety am I right", "en", "1990-03-05", False),
        ("date", "ten thirty am on March third", "en", "--03-03", True),
        ("date", "March 3rd 09.05 am", "en", "--03-03", False),
        ("date", "3 März 12 am Abend", "de", "2012-03-03", False),
        ("date", "March 3rd, 10 am.", "en", "--03-03", False),
        ("date", "March 1st, 2024, 2:30.", "en", "2024-03-01", False),
        ("date", "Am 3. März, 14 Uhr.", "de", "--03-03", False),
        ("date", "March 1st, 2.", "en", None, True),
        ("date", "March 2024", "en", None, True),
        ("date", "March.", "en", None, True),
        ("date", "12 29", "en", None, True),
        ("date", "May 3rd or May 4th", "en", None, True),
        ("date", "03.04.2024", "de", "2024-04-03", False),
        ("date", "Am dritten März neunzehnhundertachtzig.", "de", "1980-03-03", False),
        ("date", "El primero de mayo del dos mil cinco.", "es", "2005-05-01", False),
        ("date", "Le 1er août 1999.", "fr", "1999-08-01", False),
        ("spelling", "Smith, that's S M I T H.", "en", "SMITH", True),
        ("spelling", "My ID is W-Y-A-T-U 77 77.", "en", "WYATU7777", True),
        ("spelling", "P, A, double T, E, are, S.", "en", "PATTERS", True),
        ("spelling", "B as in David, A for apple, november.", "en", "DAN", True),
        ("spelling", "A.", "en", None, True),
        ("spelling", "M wie Martha, Ü, zett.", "de", "MÜZ", True),
        ("spelling", "B de Barcelona, jota, uve doble.", "es", "BJW", True),
        ("spelling", "D comme Denis, i grec, double v.", "fr", "DYW", True),
        ("email", "My email is anna.smith@example.com.", "en", "anna.smith@example.com", False),
        (
            "email",
            "Sure, anna.smith at example.com, thanks.",
            "en",
            "anna.smith@example.com",
            False,
        ),
        (
            "email",
            "reach me at mike underscore four two at x dot org",
            "en",
            "mike_42@x.org",
            False,
        ),
        ("email", "J, O, E at mail dot co dot U K", "en", "joe@mail.co.uk", False),
        ("email", "joe at mail dot co", "en", "joe@mail.co", True),
        ("email", "Anna. Dot Smith at", "en", None, True),
        ("email", "It's Anna.", "en", None, True),
        ("email", "Sie lautet jan punkt meier ät web punkt de.", "de", "jan.meier@web.de", False),
        (
            "email",
            "Es ana guion bajo gil arroba correo punto es.",
            "es",
            "ana_gil@correo.es",
            False,
        ),
        ("email", "C'est luc tiret roy arobase free point fr.", "fr", "luc-roy@free.fr", False),
    ],
)
def test_value_is_parsed_and_open_until_complete(expect, text, language, value, is_incomplete):
    assert parse_text(expect, text, language) == (value, is_incomplete)


@pytest.mark.parametrize(
    ("value", "texts"),
    [
        (
            "yes",
            "Yes.|Yeah, my debit card.|Okay.|That's right.|I said yes|Ja, bitte.|Sí.|Mais oui.",
        ),
        ("no", "No.|no that was everything|No, that's fine.|That's not right.|Nein, danke."),
        ("no", "Claro que no.|Non merci.|Of course not.|Das stimmt nicht."),
        (None, "Go.|Yes, no.|Yeah, that's wrong.|I don't know.|I'm not sure.|No problem."),
        (None, "I have no card.|No one told me.|Yeah, hold on.|Okay, what was that?|No sé."),
        (None, "Yeah, I'm not sure.|No, I don't know.|Ja, vielleicht.|Oui, je ne sais pas."),
        (None, "Das ist ja teuer.|Okay, I lost my card.|Yes, who is this?|Si tengo tiempo."),
    ],
)
def test_yes_or_no_needs_a_clear_answer(value, texts):
    for text in texts.split("|"):
        assert parse_text("yes-no", text) == (value, False), text


@pytest.mark.parametrize("expect", KINDS)
@pytest.mark.parametrize(
    ("text", "language"),
    [
        ("", "en"),
        ("Hold on.", "en"),
        ("An agent, please.", "en"),
        ("One moment, please.", "en"),
        ("Just a second.", "en"),
        ("Which one?", "en"),
        ("What?", "en"),
        ("May I speak to a person?", "en"),
        ("I have 2 cards at home.", "en"),
        ("Einen Moment, bitte.", "de"),
        ("Quiero hablar con un agente.", "es"),
        ("Un conseiller, s'il vous plaît.", "fr"),
    ],
)
def test_other_speech_has_no_value_and_is_not_held(expect, text, language):
    assert parse_text(expect, text, language) == (None, False)


@pytest.mark.parametrize("language", LANGUAGES)
def test_spoken_digits_and_dates_keep_their_value(language):
    generator = random.Random(0)
    for _ in range(50):
        digits = "".join(generator.choices("0123456789", k=16))
        words = [num2words(int(digit), lang=language) for digit in digits]
        assert parse_text("digits:16", " ".join(words), language) == (digits, False)
        prefix = " ".join(words[: generator.randrange(1, 16)])
        assert parse_text("digits:16", prefix, language) == (None, True)

        date = datetime.date(1930, 1, 1) + datetime.timedelta(generator.randrange(36_000))
        day = num2words(date.day, lang=language, ordinal=language in ("en", "de"))
        month = split_phrases(MONTHS[language])[date.month - 1]
        text = f"{day} {month} {num2words(date.year, lang=language, to='year')}"
        assert parse_text("date", text, language).value == date.isoformat(), text


@pytest.mark.parametrize("expect", KINDS)
def test_any_words_are_parsed_without_an_error(expect):
    generator, expectation = random.Random(0), parse_expectation(expect)
    texts = "a 0 oh double as in at dot @ . - ² ٣ 1/2 may no, B ß and 99999999999999999999 wait"
    for _ in range(200):
        chosen = generator.choices(texts.split(), k=generator.randrange(7))
        value = expectation.parse_answer([Word(text, 0, 1, 1) for text in chosen], None).value
        assert value is None or (value and " " not in value), chosen


@pytest.mark.parametrize("expect", ["number", "digits:", "digits:0", "digits:6-4", "date:8", " "])
def test_invalid_expect_is_refused_with_its_text(expect):
    with pytest.raises(ModelError, match=f"expect must be .*'{expect}'"):
        Customization(expect=expect)
