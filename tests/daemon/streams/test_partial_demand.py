"""The daemon computes a stream's partials only while someone consumes them."""

import asyncio
import contextlib
import json
import re
import subprocess
import urllib.request
from types import SimpleNamespace

import msgpack
import pytest
import zmq

from kiku.clients import AsyncClient
from kiku.clients.dictated_text import DictatedText
from kiku.clients.dictation import Dictation
from kiku.clients.topics import create_filter_topic
from kiku.daemon.outputs.partial_demand import PartialDemand
from support.daemons import TIMEOUT_S, filter_finals, find_free_port, read_until_end, wait_until
from support.gateways import (
    WyomingClient,
    connect_websocket,
    create_gateway_daemon,
    get_wyoming_texts,
)

ONE_SECOND = 32_000


@pytest.fixture(scope="module")
def running_daemon():
    port = find_free_port()
    with create_gateway_daemon(f'metrics.address = "127.0.0.1:{port}"') as daemon:
        daemon.metrics_port = port
        yield daemon


@pytest.fixture
def daemon(running_daemon):
    running_daemon.wait_for_no_subscriptions()
    return running_daemon


def count_partials(daemon):
    """Return how many partials the daemon has published in this run."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{daemon.metrics_port}/metrics") as response:
        match = re.search(r'kiku_events_total\{\w+="partial"\} (\S+)', response.read().decode())
    return float(match[1])


def send_audio(daemon, name, audio):
    """Decode `audio` as one stream, and return how many partials were published meanwhile."""
    initial_count = count_partials(daemon)
    with daemon.client.open_stream(name, live=True) as sender:
        sender.write(audio)
    return count_partials(daemon) - initial_count


@contextlib.contextmanager
def open_subscriber(daemon, prefix):
    with zmq.Context.instance().socket(zmq.SUB) as subscriber:
        subscriber.linger, subscriber.rcvtimeo = 0, TIMEOUT_S * 1000
        subscriber.subscribe(prefix)
        subscriber.connect(f"ipc://{daemon.runtime_dir}/events.sock")
        wait_until(lambda: daemon.client.status()["subscriptions"])
        yield subscriber


def wait_until_decoded(daemon, name, duration_s):
    wait_until(lambda: daemon.get_stream_status(name)["audio_time"] > duration_s - 0.5)


def test_finals_are_the_same_with_and_without_a_consumer(daemon, speech):
    first_seq = daemon.client.status()["seq"]
    assert send_audio(daemon, "talk", speech.both) == 0
    with open_subscriber(daemon, b""):
        assert send_audio(daemon, "talk", speech.both) > 0
    events = daemon.listen(since=first_seq)
    unconsumed, consumed = (
        [(final.utterance, final.words) for final in filter_finals(read_until_end(events))]
        for _ in range(2)
    )
    assert unconsumed == consumed and len(consumed) == 2


def test_partials_start_inside_an_utterance_and_stop_after_a_disconnect(daemon, speech):
    with daemon.client.open_stream("talk", live=True, endpoint_silence_s=10) as sender:
        sender.write(speech.fox[: 2 * ONE_SECOND])
        wait_until_decoded(daemon, "talk", 2)
        with open_subscriber(daemon, b"talk/") as subscriber:  # No more audio wakes the stream.
            while "quick" not in (event := msgpack.unpackb(subscriber.recv_multipart()[1])).get(
                "text", ""
            ):
                pass
            assert (event["type"], event["utterance"]) == ("partial", 0)
        daemon.wait_for_no_subscriptions()
        sender.write(speech.fox[2 * ONE_SECOND :])
        wait_until_decoded(daemon, "talk", 3.2)
        partial_count = count_partials(daemon)
        sender.write(speech.both[len(speech.fox) :])
    assert count_partials(daemon) == partial_count


def test_finals_only_listeners_request_no_partials_and_cancel_no_other_subscriber(daemon, speech):
    listeners = [
        daemon.spawn("listen", *arguments, stdout=subprocess.PIPE, text=True)
        for arguments in (["--finals", "--format", "jsonl"], ["talk"])
    ]
    wait_until(lambda: daemon.client.status()["subscriptions"] == 2)
    assert send_audio(daemon, "talk", speech.fox) == 0
    with open_subscriber(daemon, b""):
        wait_until(lambda: daemon.client.status()["subscriptions"] == 3)
        assert send_audio(daemon, "talk", speech.fox) > 0
    for listener in listeners:
        assert all("brown fox" in listener.stdout.readline() for _ in range(2))
        listener.kill()


def test_listener_of_one_stream_requests_only_its_partials(daemon, speech):
    events = daemon.listen("mine")
    wait_until(lambda: daemon.client.status()["subscriptions"])
    assert send_audio(daemon, "other", speech.fox) == 0
    assert send_audio(daemon, "mine", speech.fox) > 0
    assert "partial" in [event.type for event in read_until_end(events)]


async def test_dictation_requests_no_partials(daemon, speech):
    edits, stop = [], asyncio.Event()
    keyboard = SimpleNamespace(
        apply_edit=edits.append, to_typable=str, get_focused_window=lambda: None
    )
    dictation = Dictation(AsyncClient(daemon.runtime_dir), "desk", keyboard, DictatedText())
    task = asyncio.create_task(dictation.run(stop, lambda _: None))
    await asyncio.to_thread(wait_until, lambda: daemon.client.status()["subscriptions"])
    partial_count = await asyncio.to_thread(send_audio, daemon, "desk", speech.fox)
    stop.set()
    await task
    assert partial_count == 0 and "brown fox" in str(edits)


def test_wyoming_requests_no_partials_and_the_captions_page_does(daemon, speech):
    initial_count = count_partials(daemon)
    with WyomingClient(daemon) as client:
        assert (
            "brown fox" in get_wyoming_texts(client.transcribe_audio(speech.fox), "transcript")[0]
        )
    assert count_partials(daemon) == initial_count
    with connect_websocket(daemon, "web", "/events") as page:
        page.send(json.dumps({}))
        page.recv(TIMEOUT_S)
        assert send_audio(daemon, "talk", speech.fox) > 0


@pytest.mark.parametrize(
    ("prefix", "expected"),
    [
        *((prefix, True) for prefix in (b"", b"m", b"mic/", b"mic/p", b"mic/partial")),
        *((prefix, False) for prefix in (b"mic/final", b"mic2/", b"mic/partials", b"/warning")),
    ],
)
def test_prefix_requests_partials_only_if_it_matches_their_topic(prefix, expected):
    demand = PartialDemand()
    for message in (b"\x01" + prefix, b"\x01" + prefix, b"\x00" + prefix):
        demand.handle_subscription([message])
        assert demand.has_consumer("mic") == expected
    demand.handle_subscription([b"\x00" + prefix])
    assert (demand.has_consumer("mic"), demand.subscription_count) == (False, 0)


def test_repeated_filter_applies_to_one_subscriber_only():
    demand, topic = PartialDemand(), create_filter_topic(None)
    for prefix in (b"", topic, topic):
        demand.handle_subscription([b"\x01" + prefix])
    assert not demand.has_consumer("mic")
    demand.handle_subscription([b"\x01"])
    assert demand.has_consumer("mic")
