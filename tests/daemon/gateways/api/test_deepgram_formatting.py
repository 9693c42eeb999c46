import pytest

from kiku.clients.messages import FinalEvent, PartialEvent, Word
from kiku.daemon.gateways.api.deepgram.live_results import LiveResults
from kiku.daemon.gateways.api.deepgram.query import read_query
from kiku.daemon.gateways.api.deepgram.results import format_transcript

HEADER = {"stream": "s", "stream_id": "s", "epoch": 0, "seq": 0, "time": 0, "audio_time": 0}


def format_text(text, *pairs, speaker_count=1, language=None):
    query = read_query([("punctuate", "true"), *(pair.split("=") for pair in pairs)])
    words = tuple(
        Word(word=word, start=index, end=index + 1, confidence=1, speaker=index % speaker_count)
        for index, word in enumerate(text.split())
    )
    final = FinalEvent(
        **HEADER, utterance=0, text=text, verbatim=text, words=words, language=language
    )
    formatted = query.formatting.format_words(final)
    assert {word.speaker for word in formatted} <= set(range(speaker_count))
    return format_transcript(formatted, query)


@pytest.mark.parametrize(
    ("parameter", "text", "expected"),
    [
        ("numerals=true", "I have two cats.", "I have 2 cats."),
        ("measurements=true", "Take five milligrams.", "Take 5 mg."),
        ("profanity_filter=true", "Oh, Shit! In Scunthorpe?", "Oh, ****! In Scunthorpe?"),
        ("replace=monika jon:Monica John", "Ask Monika Jon, please.", "Ask Monica John, please."),
        ("replace=really", "It is really good.", "It is good."),
        ("replace=really", "It is good, really. Really? Yes.", "It is good. Yes."),
        ("replace=well", "A well-known man.", "A known man."),
        ("dictation=true", "Hello, comma, you. New line. bye", "Hello, you.\nBye"),
        ("dictation=true", "Say open quote yes close quote", "Say “yes”"),
        ("dictation=true", "The trial period ends. Scratch that.", None),
        ("dictation=true", "Question mark.", "?"),
    ],
)
def test_option_rewrites_the_transcript_only_on_request(parameter, text, expected):
    assert format_text(text, parameter) == (expected or text)
    assert format_text(text) == text


@pytest.mark.parametrize(("requested", "final_count"), [("de-DE", 0), ("multi", 1)])
def test_a_partial_is_formatted_in_the_language_of_its_stream(requested, final_count):
    query, messages = read_query([("numerals", "true"), ("language", requested)]), []
    live = LiveResults(query, "id", lambda: [0, 1], lambda message, **_: messages.append(message))
    words = (Word(word="drei", start=0, end=1, confidence=1),)
    fields = {**HEADER, "utterance": 0, "text": "drei", "verbatim": "drei", "words": words}
    for _ in range(final_count):
        live.handle_final(FinalEvent(**fields, language="de"))
    live.handle_partial(PartialEvent(**fields, stable=0))
    assert messages[-1]["channel"]["alternatives"][0]["transcript"] == "3"


def test_no_measure_spans_two_speakers():
    assert format_text("five milligrams", "measurements=true", speaker_count=2) == "five milligrams"


def test_dictated_line_break_survives_the_other_options():
    options = "dictation=true", "replace=monika:Monica", "numerals=true"
    text = "Ask Monika. New line. Buy two. New line. bye"
    assert format_text(text, *options) == "Ask Monica.\nBuy 2.\nBye"


@pytest.mark.parametrize(
    ("language", "text", "expected"),
    [("hr", "dva puta", None), ("it", "nebbia fitta", None), ("es", "la puta", "la ****")],
)
def test_profanity_depends_on_the_language(language, text, expected):
    assert format_text(text, "profanity_filter=true", language=language) == (expected or text)
