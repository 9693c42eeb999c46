"""The daemon under `--profile fast`. The other daemon tests run the default model."""

import contextlib

import numpy as np
import pytest

from kiku.clients import ClientError
from support.daemons import (
    NEVER_OVERLOADED,
    TIMEOUT_S,
    Daemon,
    filter_finals,
    get_final_texts,
    read_until_end,
    send_utterance,
)


@pytest.fixture(scope="module")
def daemon():
    with Daemon(config=NEVER_OVERLOADED, profile="fast") as daemon:
        yield daemon


def test_stream_gives_partials_and_the_finals_of_transcribe(daemon, speech, fast_recognizer):
    subscription = daemon.subscribe()
    daemon.decode("talk", speech.both)
    events = read_until_end(subscription)
    expected = list(fast_recognizer.transcribe(np.frombuffer(speech.both, "<i2")))
    assert get_final_texts(events) == [final.text for final in expected]
    assert get_final_texts(events)[0] == "the quick brown fox jumps over the lazy dog"
    assert {event.utterance for event in events if event.type == "partial"} == {0, 1}


def test_stream_words_and_grammar_apply(daemon, speech):
    [text] = get_final_texts(daemon.decode("words", speech.fox, words=["QuickBrown = quick brown"]))
    assert "QuickBrown fox" in text
    matched, unmatched = filter_finals(daemon.decode("grammar", speech.both, grammar=[text, "no"]))
    assert (matched.rejected, unmatched.rejected) == (False, True)


def test_language_other_than_english_is_refused_and_the_stream_continues(daemon, speech):
    with pytest.raises(ClientError, match="fast profile knows only English") as raised:
        daemon.client.open_stream("talk", language="de")
    assert raised.value.code == "bad_language"
    events = daemon.listen("talk", partials=False)
    with daemon.client.open_stream("talk", language="en-US") as sender:
        with pytest.raises(ClientError, match="fast profile knows only English"):
            sender.configure(language="de")
        assert "fox" in send_utterance(sender, events, speech.fox).text


def test_stream_that_requests_speakers_is_refused(daemon):
    with pytest.raises(ClientError, match="cannot tell speakers apart") as raised:
        daemon.client.open_stream("meeting", speakers="auto")
    assert raised.value.code == "no_speakers"


def test_daemon_with_speakers_configured_does_not_start():
    with contextlib.closing(Daemon("--speakers", "2", profile="fast")) as daemon:
        assert daemon.start(wait=False).process.wait(TIMEOUT_S) == 1
        assert "cannot tell speakers apart" in daemon.log and "Traceback" not in daemon.log
