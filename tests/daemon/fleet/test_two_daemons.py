"""Two daemons behind HAProxy, publishing to NATS. The last test leaves none running."""

import asyncio
import contextlib
import json
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from websockets.sync.client import connect

from kiku.clients import ClientError
from support.daemons import TIMEOUT_S, normalize_text, read_until_word, wait_until
from support.fleet import BALANCER_HOST, EXAMPLE_DIRECTORY, HOSTS, MAX_STREAMS, PASSWORDS, Fleet

FOX = "the quick brown fox jumps over the lazy dog"
PAUSE = bytes(48_000)


@pytest.fixture(scope="module")
def running_fleet():
    with contextlib.ExitStack() as stack:
        fleet = Fleet(Path(stack.enter_context(tempfile.TemporaryDirectory())), stack)
        fleet.start_nats()
        fleet.start_haproxy()
        fleet.daemons = {name: fleet.create_daemon(name).start(wait=False) for name in HOSTS}
        yield fleet


@pytest.fixture
def fleet(running_fleet):
    for daemon in running_fleet.daemons.values():
        wait_until(daemon.is_ready, timeout_s=900)
    wait_until(lambda: running_fleet.list_healthy_daemons() == {"a", "b"})
    return running_fleet


def find_serving_daemon(fleet, stream):
    running = {name: d for name, d in fleet.daemons.items() if d.process.poll() is None}
    (name,) = (name for name, daemon in running.items() if daemon.get_stream_status(stream))
    return name


def wait_for_stored_end(fleet, stream):
    wait_until(lambda: any(event["type"] == "end" for event in fleet.read_stored_events(stream)))
    return fleet.read_stored_events(stream)


def get_final_texts(events):
    return [normalize_text(event["text"]) for event in events if event["type"] == "final"]


def test_a_full_daemon_fails_its_check_and_streams_go_to_the_other(fleet):
    assert fleet.get_health("a") == (200, "ready")
    assert fleet.get_health("a", "/")[0] == 404
    with contextlib.ExitStack() as streams:
        for index in range(MAX_STREAMS):
            streams.enter_context(fleet.daemons["a"].client.open_stream(f"local-{index}"))
        assert fleet.get_health("a") == (503, "too_many_streams")
        wait_until(lambda: fleet.list_healthy_daemons() == {"b"})
        for name in ("one", "two"):
            streams.enter_context(fleet.client.open_stream(name))
            assert find_serving_daemon(fleet, name) == "b"
    assert fleet.get_health("a") == (200, "ready")


def test_the_balancer_does_not_reset_a_port_probe(fleet):
    probe = socket.create_connection((BALANCER_HOST, fleet.ports[7701]), 0.5)
    with probe, pytest.raises(TimeoutError):
        probe.recv(1)


def test_idle_connections_do_not_block_streams_at_the_balancer(fleet):
    with contextlib.ExitStack() as stack:
        for _ in range(2 * 64 + 2):
            stack.enter_context(socket.create_connection((BALANCER_HOST, fleet.ports[10300])))
        fleet.client.open_stream("after the idle").close()


def test_a_gateway_is_reached_through_the_balancer_and_its_finals_reach_nats(fleet, speech):
    with connect(f"ws://{BALANCER_HOST}:{fleet.ports[2700]}", proxy=None) as vosk:
        vosk.send(json.dumps({"config": {"sample_rate": 16000}}))
        vosk.send(speech.fox)
        replies = [vosk.recv()]
        vosk.send('{"eof" : 1}')
        replies.append(vosk.recv())
    assert "".join(json.loads(reply).get("text", "") for reply in replies) == FOX
    wait_until(
        lambda: any(
            FOX in get_final_texts([e]) for e in fleet.read_stored_events() if "vosk" in e["stream"]
        )
    )


def test_partials_are_published_but_not_stored_and_a_name_is_one_token(fleet, speech):
    name = "Büro 1.*"

    async def receive_partial(client):
        partials = await client.subscribe("kiku.*.*.partial")
        await client.flush()
        with await asyncio.to_thread(fleet.daemons["a"].client.open_stream, name) as sender:
            sender.write(speech.fox)
            return await partials.next_msg(TIMEOUT_S)

    partial = fleet.run_as_nats_user("reader", receive_partial)
    assert partial.subject == "kiku.a.B%C3%BCro%201%2E%2A.partial"
    assert json.loads(partial.data)["stream"] == name
    assert [e["type"] for e in wait_for_stored_end(fleet, name)] == ["start", "final", "end"]


def test_subscriber_misses_nothing_across_a_restart_of_nats(fleet, speech, monkeypatch):
    monkeypatch.setenv("NATS_PASSWORD", PASSWORDS["READER_NATS_PASSWORD"])
    subscriber = fleet.daemons["a"].spawn(
        fleet.nats_url,
        program=[sys.executable, EXAMPLE_DIRECTORY / "follow.py"],
        stdout=subprocess.PIPE,
    )
    fleet.daemons["b"].decode("before", speech.fox)
    next(line for line in subscriber.stdout if b"before" in line)
    fleet.kill_nats()
    for name, daemon in fleet.daemons.items():
        daemon.decode(f"outage-{name}", speech.fox)
        wait_until(lambda daemon=daemon: "nats_failed" in daemon.log)
    fleet.start_nats()
    lines = (line.decode() for line in subscriber.stdout if b"outage" in line)
    printed = dict(next(lines).split(": ", 1) for _ in HOSTS)
    assert {prefix: normalize_text(text) for prefix, text in printed.items()} == {
        f"{name} outage-{name}": FOX for name in HOSTS
    }
    subscriber.kill()
    for name, daemon in fleet.daemons.items():
        assert get_final_texts(wait_for_stored_end(fleet, f"outage-{name}")) == [FOX]
        assert daemon.log.count("nats_failed") == 1


def test_killing_a_daemon_loses_only_its_open_utterance(fleet, speech):
    killed_daemon, events = fleet.daemons["a"], fleet.daemons["a"].listen()
    senders = {}
    with pytest.raises(ClientError, match="has gone"), contextlib.ExitStack() as streams:
        for index in range(2 * MAX_STREAMS):
            if len(senders) < 2:
                sender = streams.enter_context(fleet.client.open_stream(f"call-{index}"))
                senders[find_serving_daemon(fleet, f"call-{index}")] = sender, f"call-{index}"
        (killed_sender, killed_name), (surviving_sender, surviving_name) = (
            senders["a"],
            senders["b"],
        )
        wait_until(lambda: fleet.read_stored_events(killed_name))
        fleet.kill_nats()  # The worst case: the last final exists only in the journal.
        surviving_sender.write(speech.fox)
        killed_sender.write(speech.fox + PAUSE + speech.both[len(speech.fox) :][:-32_000])
        read_until_word(events, "read")
        wait_until(lambda: killed_daemon.get_stream_status(killed_name)["finals"])
        assert killed_daemon.get_stream_status(killed_name)["finals"] == 1
        killed_daemon.stop(signal.SIGKILL)
        fleet.start_nats()
        surviving_sender.close()
        wait_until(lambda: "b" in fleet.list_healthy_daemons())  # It may have been full.
        with fleet.client.open_stream("next call"):
            assert find_serving_daemon(fleet, "next call") == "b"
    killed_daemon.start()
    assert wait_until(lambda: get_final_texts(fleet.read_stored_events(killed_name))) == [FOX]
    assert get_final_texts(wait_for_stored_end(fleet, surviving_name)) == [FOX]
    ids = [event["id"] for event in fleet.read_stored_events()]
    assert len(ids) == len(set(ids))


def test_draining_loses_no_final_and_a_second_signal_ends_it(fleet, speech):
    with fleet.client.open_stream("long call") as sender:
        name = find_serving_daemon(fleet, "long call")
        (other,) = set(HOSTS) - {name}
        sender.write(speech.fox[:40_000])
        fleet.daemons[name].process.terminate()
        wait_until(lambda: fleet.list_healthy_daemons() == {other})
        assert fleet.get_health(name) == (503, "draining")
        late = fleet.client.open_stream("late call")
        assert find_serving_daemon(fleet, "late call") == other
        late.write(speech.fox)
        sender.write(speech.fox[40_000:] + PAUSE + speech.fox)
    assert fleet.daemons[name].process.wait(TIMEOUT_S) == 0
    events = fleet.read_stored_events("long call")
    assert (get_final_texts(events), events[-1]["reason"]) == ([FOX, FOX], "closed")

    fleet.daemons[other].process.terminate()
    wait_until(lambda: fleet.get_health(other) == (503, "draining"))
    assert fleet.daemons[other].stop() == 0
    events = fleet.read_stored_events("late call")
    assert (get_final_texts(events), events[-1]["reason"]) == ([FOX], "shutdown")
    with contextlib.suppress(ClientError):
        late.close()
