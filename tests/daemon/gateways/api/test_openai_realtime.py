import base64
import json
import random

import pytest
from openai.types.beta.realtime import TranscriptionSessionUpdatedEvent
from websockets.sync.client import connect

from kiku.clients.messages import Word
from kiku.daemon.gateways.api.openai.turns import get_unsent_words
from support.api import normalize_text, validate_model
from support.daemons import TIMEOUT_S, get_final_texts, read_until, read_until_end, wait_until
from support.gateways import split_chunks
from support.recordings import convert_to_pipe

COMPLETED = "conversation.item.input_audio_transcription.completed"
AT_16_KHZ = {"type": "audio/pcm", "rate": 16000}


@pytest.fixture
def session(openai):
    with openai.realtime.connect(extra_query={"intent": "transcription"}) as connection:
        assert validate_model(connection.recv()).type == "session.created"
        yield connection


def update_session(session, **inputs):
    session.session.update(session={"type": "transcription", "audio": {"input": inputs}})
    return session.recv()


def append_audio(session, audio, size=4801):
    for chunk in split_chunks(audio, size):
        session.input_audio_buffer.append(audio=base64.b64encode(chunk).decode())


def receive_items(session, item_count=1):
    """Return the events until `item_count` items are complete."""
    events = iter(session)
    return [
        e
        for _ in range(item_count)
        for e in read_until(events, lambda e: e.type in (COMPLETED, "error"))
    ]


def filter_events(events, type_suffix):
    return [event for event in events if event.type.endswith(type_suffix)]


def test_the_server_detects_turns_and_a_commit_ends_the_last(session, sample, sentences):
    append_audio(session, convert_to_pipe(sample, "-f s16le -ar 24000"))
    session.input_audio_buffer.commit()
    events = list(map(validate_model, receive_items(session, 2)))
    first, second = filter_events(events, "completed")
    assert [first.transcript, second.transcript] == sentences
    assert [
        e.type.rpartition(".")[2] for e in events if getattr(e, "item_id", "") == first.item_id
    ] == [*("speech_started", "speech_stopped", "committed", "delta", "completed")]
    assert [e.delta for e in filter_events(events, "delta")] == sentences
    assert [e.previous_item_id for e in filter_events(events, "committed")] == [None, first.item_id]
    starts, (stop,) = (
        filter_events(events, "speech_started"),
        filter_events(events, "speech_stopped"),
    )
    assert starts[0].audio_start_ms < 1000 < 3000 < stop.audio_end_ms < starts[1].audio_start_ms


def test_without_turn_detection_an_item_is_all_since_the_clear(session, speech, sentences):
    update_session(session, format=AT_16_KHZ, turn_detection=None)
    append_audio(session, speech.fox)
    session.input_audio_buffer.clear()
    session.input_audio_buffer.commit(event_id="too early")
    cleared, error = validate_model(session.recv()), validate_model(session.recv()).error
    assert cleared.type == "input_audio_buffer.cleared"
    assert (error.code, error.event_id) == ("input_audio_buffer_commit_empty", "too early")
    append_audio(session, speech.both)
    session.input_audio_buffer.commit()
    events = receive_items(session)
    assert events[0].type == "input_audio_buffer.committed" and not filter_events(
        events, "speech_started"
    )
    assert events[-1].transcript == "".join(e.delta for e in filter_events(events, "delta"))
    assert normalize_text(events[-1].transcript) == normalize_text(" ".join(sentences))


def send_and_clear(daemon, session, audio, *, commits_after=None):
    """Return the session's events and the published ones. All is sent before any is decoded."""
    published = daemon.subscribe()
    with daemon.block_stage("steps"):
        if commits_after:
            append_audio(session, commits_after)
            session.input_audio_buffer.commit()
        append_audio(session, audio)
        session.input_audio_buffer.clear()
        session._connection.ping().wait(TIMEOUT_S)
    events = read_until(iter(session), lambda event: event.type.endswith("cleared"))
    session.close()
    return events, read_until_end(published)


@pytest.mark.parametrize("model", ["whisper-1", "gpt-live-transcribe"])
def test_cleared_audio_is_not_published(daemon, session, speech, model):
    update_session(session, format=AT_16_KHZ, transcription={"model": model}, turn_detection=None)
    events, published = send_and_clear(daemon, session, speech.both)
    assert len(events) == 1 and published[-1].audio_time > 7
    assert not any(getattr(event, "words", None) for event in published)


def test_a_clear_keeps_the_item_committed_before_it(daemon, session, speech, plain_sentences):
    update_session(session, format=AT_16_KHZ, turn_detection=None)
    rest = speech.both.removeprefix(speech.fox)
    events, published = send_and_clear(daemon, session, rest, commits_after=speech.fox)
    assert [event.transcript for event in filter_events(events, "completed")] == get_final_texts(
        published
    )
    assert list(map(normalize_text, get_final_texts(published))) == plain_sentences[:1]


def test_a_clear_keeps_the_turns_that_ended_before_it(daemon, session, speech, sentences):
    update_session(session, format=AT_16_KHZ)
    events, published = send_and_clear(daemon, session, speech.both)
    assert [event.transcript for event in filter_events(events, "completed")] == sentences[:1]
    assert get_final_texts(published) == sentences[:1]


def test_a_live_model_s_deltas_come_before_the_commit_and_never_repeat(
    session, speech, plain_sentences
):
    model = {"model": "gpt-live-transcribe", "languages": ["en"]}
    updated = update_session(session, format=AT_16_KHZ, transcription=model).session
    assert updated.audio.input.turn_detection is None
    append_audio(session, speech.fox)
    early = validate_model(session.recv())
    session.input_audio_buffer.commit()
    events = receive_items(session)
    assert early.item_id == events[-1].item_id
    deltas = "".join(e.delta for e in [early, *filter_events(events, "delta")])
    assert normalize_text(deltas) == normalize_text(events[-1].transcript) == plain_sentences[0]


def test_a_burst_of_noise_starts_no_turn(session, speech):
    model, detector = {"model": "gpt-live-transcribe"}, {"type": "server_vad"}
    update_session(session, format=AT_16_KHZ, transcription=model, turn_detection=detector)
    append_audio(session, bytes(64_000) + random.Random(0).randbytes(6400) + bytes(96_000))
    append_audio(session, speech.fox + bytes(96_000))
    events = receive_items(session)
    assert len(filter_events(events, "speech_started")) == 1 and "fox" in events[-1].transcript


def test_timestamps_and_keywords_persist_after_an_idle_timeout(daemon, session, speech):
    update_session(session, format=AT_16_KHZ, transcription={"keywords": ["Fox"]})
    append_audio(session, bytes(2 * 16000 * 5))
    wait_until(lambda: daemon.client.status()["streams"])
    wait_until(lambda: not daemon.client.status()["streams"])
    append_audio(session, speech.fox + bytes(64_000))
    events = receive_items(session)
    assert 5000 < events[0].audio_start_ms < 6000 and "Fox" in events[-1].transcript


def test_a_beta_session_accepts_g711_audio(daemon, sample, plain_sentences):
    protocols = ["realtime", "openai-insecure-api-key.unused", "openai-beta.realtime-v1"]
    address = f"ws://127.0.0.1:{daemon.port}/v1/realtime?intent=transcription"
    settings = {
        "input_audio_format": "g711_ulaw",
        "input_audio_transcription": {"model": "gpt-4o-transcribe", "prompt": "", "language": ""},
        "turn_detection": {"type": "server_vad", "threshold": 0.5, "silence_duration_ms": 500},
        "input_audio_noise_reduction": {"type": "near_field"},
        "include": ["item.input_audio_transcription.logprobs"],
    }
    audio = base64.b64encode(convert_to_pipe(sample, "-t 4 -f mulaw -ar 8000")).decode()
    with connect(address, subprotocols=protocols) as socket:
        socket.send(json.dumps({"type": "transcription_session.update", "session": settings}))
        socket.send(json.dumps({"type": "input_audio_buffer.append", "audio": audio}))
        messages = (json.loads(socket.recv(TIMEOUT_S)) for _ in range(100))
        created, updated, *events = read_until(messages, lambda event: event["type"] == COMPLETED)
    assert created["type"] == "transcription_session.created"
    assert (
        TranscriptionSessionUpdatedEvent.construct(**updated).session.input_audio_format
        == "g711_ulaw"
    )
    assert "conversation.item.created" in [event["type"] for event in events]
    assert normalize_text(events[-1]["transcript"]) == plain_sentences[0]
    assert len(events[-1]["logprobs"]) == 9


def build_update(**fields):
    return {"type": "session.update", "session": {"audio": {"input": fields}}}


def test_an_invalid_event_is_reported_and_leaves_the_session_unchanged(
    session, sample, plain_sentences
):
    prefix = "session.audio.input."
    for event, param in [
        ({"type": "response.create"}, "type"),
        ({"type": "input_audio_buffer.append", "audio": "not base64!"}, "audio"),
        ({"type": "input_audio_buffer.append"}, "audio"),
        ({"type": "session.update"}, "session"),
        ({"type": "session.update", "session": {"type": "realtime"}}, "session.type"),
        ({"type": "session.update", "session": {"voice": "alloy"}}, "session.voice"),
        (build_update(format={"type": "audio/opus"}), f"{prefix}format.type"),
        (build_update(format={"rate": 1}), f"{prefix}format.rate"),
        (build_update(transcription={"keywords": [1]}), f"{prefix}transcription.keywords"),
        (
            build_update(turn_detection={"idle_timeout_ms": 9}),
            f"{prefix}turn_detection.idle_timeout_ms",
        ),
        (build_update(transcription={"keywords": ["a"] * 10_001}), "keywords"),
        (build_update(turn_detection={"silence_duration_ms": 1e9}), "silence_duration_ms"),
        (
            build_update(format={"type": "audio/pcma"}, transcription={"language": "klingon"}),
            "language",
        ),
    ]:
        session.send_raw(json.dumps(event))
        assert validate_model(session.recv()).error.param == param
    append_audio(session, convert_to_pipe(sample, "-t 3.2 -f s16le -ar 24000"))
    session.input_audio_buffer.commit()
    assert normalize_text(receive_items(session)[-1].transcript) == plain_sentences[0]


@pytest.mark.parametrize(
    ("sent", "final", "rest"),
    [
        ("", "a b", "a b"),
        ("a b", "A, b. c", "c"),
        ("a x", "a b c", "c"),
        ("x y", "a b c x", "c x"),
        ("a a", "a a a", "a"),
        ("a b c", "a b", ""),
    ],
)
def test_a_final_s_delta_begins_after_the_words_sent_early(sent, final, rest):
    def build_words(text):
        return [
            Word(word=w, start=n, end=n + 0.9, confidence=1) for n, w in enumerate(text.split())
        ]

    assert [
        word.word for word in get_unsent_words(build_words(sent), build_words(final))
    ] == rest.split()
