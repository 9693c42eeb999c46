"""The forwarder against NATS servers that reject it or are down, with no models loaded."""

import asyncio
import contextlib
from types import SimpleNamespace

import nats
import pytest

from kiku.daemon.config.fleet import NatsSettings
from kiku.daemon.fleet.jetstream import Forwarder
from kiku.daemon.outputs.history import History
from kiku.daemon.outputs.publisher import Publisher
from kiku.decoder.hypothesis import Hypothesis, Word
from support.daemons import TIMEOUT_S, wait_until
from support.fleet import PASSWORDS, Fleet


@pytest.fixture
def fleet(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Fleet(tmp_path, stack)


@contextlib.asynccontextmanager
async def run_forwarder(fleet, directory, password=PASSWORDS["KIKU_NATS_PASSWORD"], max_events=100):
    (directory / "password").write_text(f"{password}\r\n", encoding="utf-8-sig")
    settings = NatsSettings(
        servers=(fleet.nats_url,), name="a", user="kiku", password_file=directory / "password"
    )
    history = History(max_events, None)
    publisher = Publisher(SimpleNamespace(send_frames=lambda *_: None), history)
    forwarder = Forwarder(settings, history, publisher)
    yield publisher
    forwarder._task.cancel()


async def wait_until_async(condition):
    return await asyncio.to_thread(wait_until, condition)


@pytest.mark.parametrize(
    ("password", "has_jetstream", "cause"),
    [
        ("wrong", True, "Authorization Violation"),
        (PASSWORDS["KIKU_NATS_PASSWORD"], False, "JetStream is not enabled"),
    ],
)
async def test_warning_gives_the_cause_of_a_rejection(
    password, has_jetstream, cause, fleet, tmp_path
):
    fleet.start_nats(has_jetstream)
    async with run_forwarder(fleet, tmp_path, password) as publisher:
        publisher.listeners.append((events := []).append)
        (warning,) = await wait_until_async(lambda: events)
    assert (warning.code, cause in warning.message) == ("nats_failed", True)
    assert password not in warning.message


async def test_an_outage_longer_than_the_history_leaves_a_reported_gap(fleet, tmp_path):
    async with run_forwarder(fleet, tmp_path, max_events=2) as publisher:
        await wait_until_async(lambda: publisher.event_counts["warning"])
        for code in ("one", "two", "three"):
            publisher.publish_warning(code, "")
        fleet.start_nats()
        await wait_until_async(lambda: len(fleet.read_stored_events()) == 3)
        stored = await asyncio.to_thread(fleet.read_stored_events)
    assert [event["code"] for event in stored] == ["events_lost", "two", "three"]
    assert stored[-1]["subject"] == "kiku.a.%.warning"


async def test_unstored_text_never_reaches_nats_and_key_presses_do(fleet, tmp_path):
    fleet.start_nats()
    async with run_forwarder(fleet, tmp_path) as publisher:
        stream, words = publisher.sequence.create_stream("call"), (Word("secret", 0, 1, 1),)
        final = Hypothesis(utterance=0, final=True, words=words, audio_time=1, value="secret")
        publisher.publish_event(stream.create_transcript(final), store=False)
        publisher.publish_event(stream.create_dtmf("5", 1), store=False)
        publisher.publish_event(stream.create_dtmf("6", 1))
        await wait_until_async(lambda: len(fleet.read_stored_events()) == 3)
        stored = await asyncio.to_thread(fleet.read_stored_events)
    assert "secret" not in str(stored)
    assert [event.get("digit") for event in stored] == [None, "", "6"]


async def test_speech_events_bypass_a_stream_that_the_release_created(fleet, tmp_path):
    fleet.start_nats()
    subjects = [f"kiku.*.*.{event_type}" for event_type in ("start", "final", "warning", "end")]
    await asyncio.to_thread(
        fleet.run_as_nats_user,
        "kiku",
        lambda client: client.jetstream().add_stream(name="KIKU", subjects=subjects),
    )
    login = {"user": "reader", "password": PASSWORDS["READER_NATS_PASSWORD"]}
    async with await nats.connect(fleet.nats_url, **login) as reader:
        live = await reader.subscribe("kiku.>")
        await reader.flush()
        async with run_forwarder(fleet, tmp_path) as publisher:
            publisher.publish_warning("first", "")
            await live.next_msg(TIMEOUT_S)  # Once connected, no transient event expires unsent.
            stream = publisher.sequence.create_stream("call")
            publisher.publish_event(stream.create_speech_start(0, 0))
            publisher.publish_event(stream.create_speech_end(0, 1, 1))
            publisher.publish_event(stream.create_end(1))
            sent = [(await live.next_msg(TIMEOUT_S)).subject for _ in range(3)]
            stored = await wait_until_async(lambda: fleet.read_stored_events("call"))
    assert sent == [
        f"kiku.a.call.{event_type}" for event_type in ("speech_start", "speech_end", "end")
    ]
    assert [event["type"] for event in stored] == ["end"]
    assert publisher.event_counts["warning"] == 1


async def test_password_is_not_sent_to_a_tls_server_that_offers_no_tls(tmp_path):
    received = []

    async def send_plaintext_info(reader, writer):
        writer.write(b'INFO {"auth_required": true, "max_payload": 1048576}\r\n')
        received.append(await reader.readline())
        writer.close()

    async with await asyncio.start_server(send_plaintext_info, "127.0.0.1") as server:
        mock_fleet = SimpleNamespace(
            nats_url=f"tls://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        )
        async with run_forwarder(mock_fleet, tmp_path, "hunter2") as publisher:
            publisher.listeners.append((events := []).append)
            await wait_until_async(lambda: events and received)
    assert b"hunter2" not in b"".join(received)
    assert "secure connection" in events[0].message
