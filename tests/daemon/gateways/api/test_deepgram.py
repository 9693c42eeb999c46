import hashlib
import io
import itertools
import time

import av
import numpy as np
import pytest
from deepgram.core import ApiError
from deepgram.listen.v1.types import ListenV1Configure
from websockets.exceptions import ConnectionClosedError

from kiku.clients.messages import Word
from kiku.daemon.gateways.api.deepgram.query import read_query
from kiku.daemon.gateways.api.deepgram.results import build_alternative
from support.api import UPGRADE_ERRORS, fetch_json, normalize_text, validate_model
from support.daemons import read_until
from support.gateways import split_chunks
from support.recordings import convert_to_pipe, make_wav

RAW = {"model": "nova-3", "encoding": "linear16", "sample_rate": 16000}


@pytest.fixture(scope="module")
def call(speech):
    """A sentence on each channel, the second channel's first."""
    both = np.frombuffer(speech.both, "<i2")
    fox_sample_count = len(speech.fox) // 2
    left, right = (
        np.pad(both[fox_sample_count:], (fox_sample_count, 0)),
        np.pad(both[:fox_sample_count], (0, len(both) - fox_sample_count)),
    )
    return np.stack([left, right], axis=1).tobytes()


def stream_audio(deepgram, messages, **options):
    with deepgram.connect(**options) as socket:
        for message in messages:
            socket.send_media(message)
        socket.send_close_stream()
        return list(map(validate_model, socket))


def get_finals(messages):
    return [each for each in messages if each.type == "Results" and each.is_final]


def get_transcript(results):
    return results.channel.alternatives[0].transcript


def receive_message(socket, condition):
    return validate_model(read_until(iter(socket), condition)[-1])


def test_post_results_match_transcribe(deepgram, sample, sentences):
    audio = sample.read_bytes()
    response = deepgram.media.transcribe_file(
        request=audio,
        smart_format=True,
        utterances=True,
        detect_language=True,
        tag="a",
        topics=False,
    )
    (channel,) = validate_model(response).results.channels
    best = channel.alternatives[0]
    assert best.transcript == " ".join(sentences)
    assert [word.word for word in best.words] == normalize_text(best.transcript).split()
    assert [utterance.transcript for utterance in response.results.utterances] == sentences
    assert best.paragraphs.transcript.split() == best.transcript.split()
    assert channel.detected_language == "en"
    metadata = response.metadata
    assert (metadata.sha256, metadata.tags) == (hashlib.sha256(audio).hexdigest(), ["a"])
    assert metadata.duration == pytest.approx(7.905, 0.01)


def test_posted_channels_are_decoded_separately_with_key_terms(deepgram, call, sentences):
    response = deepgram.media.transcribe_file(
        request=iter(split_chunks(call, 50_001)),
        encoding="linear16",
        multichannel=True,
        punctuate=True,
        utterances=True,
        keyterm=["Fox"],
        request_options={"additional_query_parameters": {"sample_rate": 16000, "channels": 2}},
    ).results
    fox = sentences[0].replace("fox", "Fox")
    assert [each.alternatives[0].transcript for each in response.channels] == [sentences[1], fox]
    assert [utterance.channel for utterance in response.utterances] == [1, 0]


def test_the_socket_sends_its_messages_in_deepgram_s_order(deepgram, speech, plain_sentences):
    audio = speech.both + bytes(64_000)
    options = {"interim_results": "true", "vad_events": "true", "utterance_end_ms": 1000}
    *messages, metadata = stream_audio(deepgram, split_chunks(audio, 3201), **RAW, **options)
    first, second = get_finals(messages)
    assert [get_transcript(first), get_transcript(second)] == plain_sentences
    assert first.speech_final and second.speech_final
    assert first.start == 0 and second.start == pytest.approx(first.duration)
    assert messages[0].type == "SpeechStarted" and not messages[1].is_final
    ends = [each for each in messages if each.type == "UtteranceEnd"]
    assert [end.last_word_end for end in ends] == [
        each.channel.alternatives[0].words[-1].end for each in (first, second)
    ]
    assert messages.index(first) < messages.index(ends[0]) < messages.index(second)
    starts = [each.start for each in messages if each.type == "Results"]
    assert starts == sorted(starts)
    assert (metadata.type, metadata.sha256) == ("Metadata", hashlib.sha256(audio).hexdigest())
    assert metadata.duration == pytest.approx(len(audio) / 32_000, abs=0.001)


def test_silence_gets_empty_results_that_cover_its_duration(deepgram, speech):
    with deepgram.connect(**RAW) as socket:
        socket.send_media(speech.fox)
        socket.send_media(bytes(320_000))
        socket.send_close_stream()
        results = [validate_model(each) for each in socket if each.type == "Results"]
    spoken_final, *empty_finals = get_finals(results)
    silence = results[results.index(spoken_final) + 1 :]
    assert "fox" in get_transcript(spoken_final) and empty_finals
    assert not any(get_transcript(each) or each.speech_final for each in silence)
    for previous, following in itertools.pairwise(get_finals(results)):
        assert following.start == pytest.approx(previous.start + previous.duration, abs=0.002)
        assert following.duration >= 3


def test_a_second_of_silence_gets_an_empty_interim_as_vocode_needs(deepgram, speech):
    with deepgram.connect(**RAW, interim_results="true") as socket:
        socket.send_media(speech.fox)
        socket.send_finalize()
        final = receive_message(socket, lambda each: each.is_final)
        socket.send_media(bytes(48_000))
        interim = validate_model(socket.recv())
    assert (get_transcript(interim), interim.is_final) == (
        "",
        False,
    ) and 1 <= interim.duration <= 1.5
    assert interim.start == pytest.approx(final.start + final.duration, abs=0.002)


def test_finalize_is_answered_and_keep_alive_keeps_the_stream_open(
    daemon, deepgram, speech, plain_sentences
):
    with deepgram.connect(**RAW, endpointing="false") as socket:
        socket.send_media(make_wav(speech.fox))
        for expected in (plain_sentences[0], ""):
            socket.send_finalize()
            results = validate_model(socket.recv())
            assert (get_transcript(results), results.from_finalize) == (expected, True)
            assert results.is_final and not results.speech_final
        stream_id = daemon.get_stream_status("deepgram")["stream_id"]
        for _ in range(8):
            time.sleep(0.5)
            socket.send_keep_alive()
        assert daemon.get_stream_status("deepgram")["stream_id"] == stream_id
        socket._send("nonsense")
        assert validate_model(socket.recv()).variant == "SchemaError"
        socket.send_configure(ListenV1Configure(features={"sentiment": True}))
        assert validate_model(socket.recv()).description.startswith("features.sentiment:")
        socket.send_configure(ListenV1Configure(keyterms=["LazyDog"], features={"numerals": False}))
        assert validate_model(socket.recv()).type == "ConfigureSuccess"
        socket.send_media(speech.fox)
        socket.send_close_stream()
        assert get_transcript(socket.recv()).endswith("lazydog")


@pytest.mark.parametrize("container", ["webm -c:a libopus", "ogg -c:a libopus", "flac", "wav"])
def test_a_container_is_decoded_incrementally(deepgram, sample, plain_sentences, container):
    with deepgram.connect(model="nova-3") as socket:
        for chunk in split_chunks(convert_to_pipe(sample, f"-t 6.5 -f {container}"), 997):
            socket.send_media(chunk)
        assert (
            get_transcript(receive_message(socket, lambda each: each.is_final))
            == plain_sentences[0]
        )


def test_raw_opus_packets_are_decoded(deepgram, sample, plain_sentences):
    with av.open(io.BytesIO(convert_to_pipe(sample, "-t 3.2 -f opus"))) as ogg:
        packets = [bytes(packet) for packet in ogg.demux() if packet.size]
    messages = stream_audio(deepgram, packets, model="nova-3", encoding="opus", sample_rate=48000)
    assert list(map(get_transcript, get_finals(messages))) == plain_sentences[:1]


@pytest.mark.parametrize("has_header", [False, True])
def test_the_socket_decodes_channels_separately(deepgram, call, plain_sentences, has_header):
    audio, options = (
        (make_wav(call, channels=2), {"model": ""}) if has_header else (call, RAW | {"channels": 2})
    )
    messages = stream_audio(deepgram, split_chunks(audio, 6401), multichannel="true", **options)
    transcripts = {
        tuple(each.channel_index): get_transcript(each)
        for each in get_finals(messages)
        if get_transcript(each)
    }
    assert transcripts == {(0, 2): plain_sentences[1], (1, 2): plain_sentences[0]}


def test_samples_without_an_encoding_get_the_reason_and_a_close(deepgram, speech):
    with deepgram.connect(model="nova-3") as socket:
        socket.send_media(speech.fox)
        assert "encoding and sample_rate" in validate_model(socket.recv()).description
        with pytest.raises(ConnectionClosedError, match="1008"):
            socket.recv()


@pytest.mark.parametrize(
    "query",
    [
        *("redact=pii", "replace=:x", "summarize=v2", "search=x", "alternatives=2"),
        *("callback=http://127.0.0.1:1/", "encoding=g729", "diarize=maybe", "endpointing=nan"),
        *("sample_rate=1&encoding=mulaw", "channels=99&encoding=alaw&sample_rate=8000"),
    ],
)
def test_an_unsupported_parameter_is_rejected_by_name(daemon, query):
    for method in ("POST", "GET"):
        status, response = fetch_json(daemon, method, f"/v1/listen?{query}")
        assert (status, response["err_code"]) == (400, "INVALID_QUERY_PARAMETER")
        assert response["err_msg"].startswith(query.partition("=")[0] + ":")


def test_the_sdk_sees_a_rejected_language_or_url_as_a_bad_request(deepgram):
    with pytest.raises(UPGRADE_ERRORS, match="400"), deepgram.connect(**RAW, language="klingon"):
        pass
    with pytest.raises(ApiError, match="fetches nothing"):
        deepgram.media.transcribe_url(url="http://127.0.0.1:1/a.wav")


def test_a_multipart_body_is_rejected(daemon):
    status, response = fetch_json(
        daemon, "POST", "/v1/listen", b"--b", Content_Type="multipart/form-data"
    )
    assert status == 400 and "not in a form" in response["err_msg"]


def test_case_and_punctuation_are_returned_only_on_request():
    written_words = ["“Well,", "C++", "isn't", "3.5", "U.S.", "years?”"]
    words = [Word(word=word, start=0, end=1, confidence=1, speaker=1) for word in written_words]
    plain, full = (build_alternative(words, read_query(q)) for q in ([], [("punctuate", "true")]))
    assert plain["transcript"] == "well c++ isn't 3.5 u.s years"
    assert (
        full["transcript"].split()
        == [word["punctuated_word"] for word in full["words"]]
        == written_words
    )
    assert {word["speaker"] for word in plain["words"]} == {1}
