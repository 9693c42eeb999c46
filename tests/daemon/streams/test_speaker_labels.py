import pytest

from kiku.clients import WarningEvent
from support.daemons import NEVER_OVERLOADED, Daemon, filter_finals, read_until_end, send_utterance
from support.programs import run_kiku
from support.recordings import encode_pcm16, make_wav
from support.two_speakers import list_turn_speakers, make_two_speaker_audio


@pytest.fixture(scope="module")
def diarizing_daemon():
    with Daemon(config=NEVER_OVERLOADED + "streams.speakers = 'auto'") as daemon:
        yield daemon


def test_the_configuration_turns_speakers_on_and_a_stream_turns_them_off(diarizing_daemon, corpora):
    audio = encode_pcm16(make_two_speaker_audio(corpora))
    assert list_turn_speakers(
        filter_finals(diarizing_daemon.decode("on", audio, partials=False))
    ) == [0, 1, 0]
    events = diarizing_daemon.decode("off", audio[:96_000], partials=False, speakers="off")
    assert list_turn_speakers(filter_finals(events)) == [None]


def test_speaker_labels_persist_when_stream_words_change(diarizing_daemon, corpora):
    audio, events = encode_pcm16(make_two_speaker_audio(corpora)), diarizing_daemon.listen("talk")
    with diarizing_daemon.client.open_stream(
        "talk", partials=False, endpoint_silence_s=5
    ) as sender:
        results = [send_utterance(sender, events, audio[:96_000])]
        sender.configure(words="Kiku")
        results.append(send_utterance(sender, events, audio[128_000:]))
    assert list_turn_speakers(results) == [0, 1, 0]


def test_a_stream_is_warned_when_it_changes_to_a_model_without_speakers(diarizing_daemon):
    events = diarizing_daemon.listen("japanese")
    with diarizing_daemon.client.open_stream("japanese") as sender:
        sender.configure(language="ja")
    assert [e.code for e in read_until_end(events) if isinstance(e, WarningEvent)] == [
        "no_speakers"
    ]


def test_transcribe_shows_the_turns(corpora):
    process = run_kiku(
        "transcribe",
        "--speakers",
        "auto",
        "-",
        input=make_wav(encode_pcm16(make_two_speaker_audio(corpora))),
    )
    names = [line.partition(":")[0] for line in process.stdout.splitlines()]
    assert list(dict.fromkeys(names)) == ["Speaker 1", "Speaker 2"] and names[-1] == "Speaker 1"
