"""Dates, addresses, codes and measures, and the numbers of German, Spanish and French."""

import random
import re

import pytest
from num2words import num2words

from kiku.decoder.hypothesis import Word
from kiku.decoder.text.itn import abbreviate_units, apply_itn, rewrite_text, write_numerals


def parse_rows(table):
    return [tuple(row.strip().split(" => ")) for row in table.strip().splitlines()]


ENGLISH_VALUES = """
    born on september twenty fourth, twenty sixteen. => born on September 24th, 2016.
    The twenty fourth of february twenty fifteen. => The 24th of February 2015.
    due may eighth, nineteen sixty => due May 8th, 1960
    on march first => on March 1st
    the second of may. => the 2nd of May.
    June Third, two thousand and five => June 3rd, 2005
    March twenty one nineteen ninety => March 21 1990
    April five, nineteen sixty => April 5, 1960
    on 3 March, or march 3rd, 2024 => on 3 March, or March 3rd, 2024
    oh three slash fifteen slash nineteen ninety => 03/15/1990
    Call me at six zero six eight three five seven zero zero one. => Call me at 606-835-7001.
    My number is four one five, nine two six, thirty eight fifty seven => My number is 415-926-3857
    dial one eight hundred five five five one two one two => dial 1-800-555-1212
    Her phone is 415 926 3857. => Her phone is 415-926-3857.
    call plus four four two oh seven nine four six oh nine five eight => call +442079460958
    the account is four one five nine two six three eight five seven => the account is 4159263857
    O two One Seven Three => 02173
    My zip code is O, two, eight, oh, seven. => My zip code is 02807.
    zip nine oh two ten dash one two three four => zip 90210-1234
    The postcode is S W one A one A A. => The postcode is SW1A 1AA.
    I live on SW four zero NG. => I live on SW4 0NG.
    apartment four oh five, nine C, Elm Road => apartment 405, nine C, Elm Road
    Yes, M Jones at Gmail dot com => Yes, mjones@gmail.com
    postal code K one A zero B one. => postal code K1A 0B1.
    Write to anna.smith at example.com. => Write to anna.smith@example.com.
    Write to peteratexample.com. => Write to peter@example.com.
    kateatgmail.com => kate@gmail.com
    My email is brown twenty six at example dot com. => My email is brown26@example.com.
    use Laura dot Davis at orange dot co dot uk, please => use laura.davis@orange.co.uk, please
    try anna underscore smith at my dash shop dot org => try anna_smith@my-shop.org
    I have smith35 at example.com => I have smith35@example.com
    ask Peter at gmail dot com => ask peter@gmail.com
    It's J D O E at example.com. => It's jdoe@example.com.
    Peter at example.com. => peter@example.com.
    look at example dot com => look at example.com
    find us at www dot example dot org slash help. => find us at www.example.org/help.
    Go to www.example.co.uk slash help. => Go to www.example.co.uk/help.
    on example. co dot uk => on example.co.uk
    The code is 91 PW8. => The code is 91PW8.
    W W W dot example dot net => www.example.net
    https colon slash slash example dot com => https://example.com
    W. Y. A. T. U. seventy seven seventy seven. => W Y A T U 77 77.
    D. A. J. N. H. Ninety Six. => D A J N H 96.
    A, N, N, A. => A N N A.
    It's S-M-I-T-H, I think => It's S M I T H, I think
    B R O W N I think => B R O W N I think
    spelled SMITH. => spelled S M I T H.
    spelled L, double E => spelled L E E
    The code is nine one PW eight. => The code is 91PW8.
    It says C three V five F six. => It says C3V5F6.
    flight B A two forty nine is late => flight BA249 is late
    Reference A, B, dash 1 2 => Reference AB-12
    Two, too, too, too. => 2222.
    Install two point six point five. => Install 2.6.5.
    version eleven point thirteen => version 11.13
    one ninety two dot one sixty eight dot zero dot one => 192.168.0.1
    Llama three point one seventy B => Llama 3.1 70B
    We use Llama 3.170B. => We use Llama 3.1 70B.
    The score was twenty one nineteen. => The score was 21-19.
    The score was twenty nineteen. => The score was 20-19.
    twenty one nineteen => 21 19
    It is four gigabytes, or 5kg => It is 4 gigabytes, or 5 kg
    two or three miles => 2 or 3 miles
    minus five degrees => -5 degrees
    six foot two => 6 foot 2
"""
ENGLISH_PROSE = """
    meet me at noon
    I work at example.com
    It is available at example.com.
    Look at example.com.
    I bought two at example.com
    Write to corporation.com
    the dot com bubble
    a red dot in the middle
    the red dot it shows
    we march first, and they may second it
    an august body
    I, I, I, I think so
    options A, B, C and D
    J. R. R. Tolkien
    the number one CEO
    two three MRI scans
    In Q3 2024 EPS was up
    I have two, too.
    revenue of $3.170B
    my credit score is seven twenty
    one foot in the grave
    call 911
    Son 3.697 euros
"""
OTHER_LANGUAGES = """
    de => Das sind dreihundertvierundzwanzig Euro und fünfzig Cent. => Das sind 324,50 Euro.
    de => drei Euro fünfzig => 3,50 Euro
    de => ein Euro und 5 Cent => 1,05 Euro
    de => zwölftausend Einwohner, zwei Millionen Autos => 12.000 Einwohner, 2 Millionen Autos
    de => drei Komma fünf Prozent => 3,5 Prozent
    de => im Jahr neunzehnhundertachtzig => im Jahr 1980
    es => Son 948 euros con 95 céntimos en total. => Son 948,95 euros en total.
    es => de 3.697 euros y cinco céntimos => de 3.697,05 euros
    es => La factura es de 324,50 céntimos. => La factura es de 324,50 euros.
    es => un euro con veinte. => 1,20 euro.
    es => treinta y un libros y doscientas sillas => 31 libros y 200 sillas
    es => un cinco por ciento => un 5 por ciento
    fr => quatre-vingt-dix-sept euros cinquante => 97,50 euros
    fr => 12 000 euros et dix centimes => 12 000,10 euros
    fr => soixante et onze livres, cent euros => 71 livres, 100 euros
    fr => vingt pour cent => 20 pour cent
"""
OTHER_LANGUAGES_PROSE = """
    de => Gib acht, ein Mann und eine Frau
    de => zwei oder dreihundert Leute
    de => Die deutsche Elf sagt tausend Dank
    de => Das kostet 132,50 Cent pro Liter
    de => am 3. März 2024 um 14.30 Uhr
    es => mil gracias, una vez a las ocho y veinte
    es => entre treinta y cinco
    es => veinte o treinta mil personas
    fr => un livre neuf à huit heures vingt
    fr => vingt ou trente mille
    it => venti euro
"""


@pytest.mark.parametrize(
    ("language", "recognized", "expected"),
    [("en", *row) for row in parse_rows(ENGLISH_VALUES)] + parse_rows(OTHER_LANGUAGES),
)
def test_value_has_its_written_form(language, recognized, expected):
    assert rewrite_text(recognized, apply_itn, language) == expected
    assert rewrite_text(expected, apply_itn, language) == expected


@pytest.mark.parametrize(
    ("language", "text"),
    [("en", *row) for row in parse_rows(ENGLISH_PROSE)] + parse_rows(OTHER_LANGUAGES_PROSE),
)
def test_prose_is_unchanged(language, text):
    assert rewrite_text(text, apply_itn, language) == text


def spell_number(value, language):
    return num2words(value, lang=language).replace(",", "")


def read_figures(text):
    return [int(re.sub(r"\D", "", figure)) for figure in re.findall(r"\d+(?:[.,]\d{3})*", text)]


@pytest.mark.parametrize(
    ("language", "connectors"),
    [("en", "and or to"), ("de", "und oder bis"), ("es", "y o a"), ("fr", "et ou à")],
)
def test_two_numbers_never_merge_into_another_value(language, connectors):
    rng = random.Random(0)
    rewritten_count = 0
    for _ in range(600):
        values = [rng.randrange(1, 10 ** rng.choice([1, 2, 2, 2, 3, 5])) for _ in range(2)]
        gap = rng.choice(["", "", ",", ".", " " + rng.choice(connectors.split())])
        first, second = (spell_number(value, language) for value in values)
        spoken = f"{first}{gap} {second}"
        figures = read_figures(rewrite_text(spoken, apply_itn, language))
        rewritten_count += bool(figures)
        if len(figures) == 1 and figures[0] not in values:
            # Only words that also are the name of one number, as "twenty five", may become one.
            names = [spell_number(figures[0], language), num2words(figures[0], to="year")]
            names.append(f"{num2words(figures[0] // 100)} hundred {num2words(figures[0] % 100)}")
            ignored = r"\W|\band\b|s\b"
            assert re.sub(ignored, "", spoken) in [re.sub(ignored, "", n) for n in names], spoken
        else:
            assert figures in ([], values[:1], values[1:], values), spoken
    assert rewritten_count > 200


@pytest.mark.parametrize(
    ("language", "template"),
    [
        ("de", "{} Euro und {} Cent"),
        ("es", "{} euros con {} céntimos"),
        ("fr", "{} euros {} centimes"),
    ],
)
def test_random_amount_keeps_its_value(language, template):
    rng = random.Random(0)
    for _ in range(200):
        euros, cents = rng.randrange(2, 10 ** rng.randint(1, 6)), rng.randrange(2, 100)
        spoken = template.format(spell_number(euros, language), spell_number(cents, language))
        figure, _ = rewrite_text(spoken, apply_itn, language).split()
        assert figure.replace(".", "") == f"{euros},{cents:02}", spoken


@pytest.mark.parametrize(
    ("recognized", "expected"),
    [
        ("March five nineteen sixty", [("March", 0, 0.5), ("5", 1, 1.5), ("1960", 2, 3.5)]),
        ("forty seventy seven", [("40", 0, 0.5), ("77", 1, 2.5)]),
        ("A, N, N, A", [("A", 0, 0.5), ("N", 1, 1.5), ("N", 2, 2.5), ("A", 3, 3.5)]),
        ("two point five million", [("2.5", 0, 2.5), ("million", 3, 3.5)]),
        ("bo dot li at example dot com", [("bo.li@example.com", 0, 6.5)]),
    ],
)
def test_written_word_has_the_times_of_its_spoken_words(recognized, expected):
    words = [Word(text, n, n + 0.5, 1, speaker=2) for n, text in enumerate(recognized.split())]
    assert apply_itn(words) == tuple(Word(*word, 1, speaker=2) for word in expected)


@pytest.mark.parametrize(
    ("language", "text", "expected"),
    [
        ("en", "Two or three hundred came third.", "2 or 300 came 3rd."),
        ("en", "two fifty, a hundred, $5", "2 50, 100, $5"),
        ("en", "Oh, wait a second, no one", "Oh, wait a second, no one"),
        ("de", "ein Mann, drei Hunde", "ein Mann, 3 Hunde"),
    ],
)
def test_numerals_are_figures(language, text, expected):
    assert rewrite_text(text, write_numerals, language) == expected


def test_metric_units_after_a_number_are_abbreviated():
    text = "Take five milligrams, 1.5 litres and 1 gram, 20 kilometers from the meter."
    expected = "Take 5 mg, 1.5 l and 1 g, 20 km from the meter."
    assert rewrite_text(text, abbreviate_units) == expected
