"""Speaker labels, and speech that is split at the maximum utterance length."""

import base64
import itertools

import numpy as np
import pytest

from kiku.decoder import Recognizer
from support.api import create_api_daemon, validate_model
from support.daemons import read_until
from support.gateways import split_chunks
from support.recordings import encode_pcm16, make_wav
from support.two_speakers import make_two_speaker_audio


@pytest.fixture(scope="module")
def running_daemon():
    with create_api_daemon("streams.longest_utterance_s = 4") as daemon:
        yield daemon


@pytest.fixture(scope="module")
def dialogue_pcm(corpora):
    return encode_pcm16(make_two_speaker_audio(corpora))


@pytest.fixture(scope="module")
def expected_finals(dialogue_pcm):
    """The finals of `kiku transcribe`. A forced split falls inside the second turn."""
    finals = list(
        Recognizer().transcribe(make_wav(dialogue_pcm), speakers="auto", longest_utterance_s=4)
    )
    assert len(finals) >= 3
    return finals


@pytest.fixture(scope="module")
def live_finals(dialogue_pcm):
    blocks = iter([np.frombuffer(dialogue_pcm, "<i2")])
    return list(Recognizer().transcribe(blocks, longest_utterance_s=4))


def get_labelled_words(finals):
    return [
        (word.word, word.speaker) for final in finals for word in final.words if not word.filler
    ]


def collapse_runs(speakers):
    return [speaker for speaker, _ in itertools.groupby(speakers)]


def test_openai_s_diarized_form_has_the_speakers_of_transcribe(
    openai, dialogue_pcm, expected_finals
):
    options = {
        "file": ("a.wav", make_wav(dialogue_pcm)),
        "model": "any",
        "response_format": "diarized_json",
    }
    segments = validate_model(openai.audio.transcriptions.create(**options)).segments
    recognized = [
        (word, "AB".index(each.speaker)) for each in segments for word in each.text.split()
    ]
    assert recognized == get_labelled_words(expected_finals) and collapse_runs(
        each.speaker for each in segments
    ) == list("ABA")

    events = list(map(validate_model, openai.audio.transcriptions.create(**options, stream=True)))
    streamed = [each for each in events if each.type == "transcript.text.segment"]
    assert collapse_runs(each.speaker for each in streamed) == list("ABA")
    assert " ".join(each.text for each in streamed) == events[-1].text


def test_deepgram_s_post_has_the_speakers_of_transcribe(deepgram, dialogue_pcm, expected_finals):
    response = deepgram.media.transcribe_file(
        request=make_wav(dialogue_pcm), diarize=True, smart_format=True
    )
    best = validate_model(response).results.channels[0].alternatives[0]
    assert [(word.punctuated_word, word.speaker) for word in best.words] == get_labelled_words(
        expected_finals
    )
    assert collapse_runs(each.speaker for each in best.paragraphs.paragraphs) == [0, 1, 0]


def test_deepgram_s_socket_labels_speakers_and_continues_after_a_forced_split(
    deepgram, dialogue_pcm, live_finals
):
    options = {"encoding": "linear16", "sample_rate": 16000, "punctuate": "true"}
    with deepgram.connect(model="any", diarize="true", **options) as socket:
        for chunk in split_chunks(dialogue_pcm, 3200):
            socket.send_media(chunk)
        socket.send_close_stream()
        *results, _ = map(validate_model, socket)
    recognized = [each.channel.alternatives[0] for each in results]
    assert [each.transcript for each in recognized] == [final.text for final in live_finals]
    assert collapse_runs(word.speaker for each in recognized for word in each.words) == [0, 1, 0]
    assert collapse_runs(each.speech_final for each in results)[-2:] == [False, True]


def test_a_realtime_turn_contains_all_the_finals_of_continuous_speech(
    openai, dialogue_pcm, live_finals
):
    with openai.realtime.connect(extra_query={"intent": "transcription"}) as session:
        input_fields = {"format": {"type": "audio/pcm", "rate": 16000}}
        session.session.update(session={"type": "transcription", "audio": {"input": input_fields}})
        session.input_audio_buffer.append(audio=base64.b64encode(dialogue_pcm).decode())
        session.input_audio_buffer.commit()
        session.input_audio_buffer.clear()
        events = read_until(iter(session), lambda event: event.type.endswith("cleared"))
    items = [event.transcript for event in events if event.type.endswith("completed")]
    assert " ".join(items) == " ".join(final.text for final in live_finals)
    assert len(items) < len(live_finals)
