import asyncio
import contextlib
import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from kiku.clients import AsyncClient, Client, ClientError
from support.daemons import TIMEOUT_S, get_final_texts, read_until_end, wait_until
from support.recordings import make_wav

EXAMPLES = Path(__file__).parents[2] / "examples"


async def test_async_client_sends_several_streams_and_receives_only_the_subscribed_one(
    daemon, speech
):
    client = AsyncClient(daemon.runtime_dir)
    events = client.listen("a")

    async def send_stream(name, audio):
        async with await client.open_stream(name) as sender:
            await sender.write(audio)

    received = []
    async with asyncio.timeout(TIMEOUT_S), contextlib.aclosing(events):
        await asyncio.gather(send_stream("ab", bytes(3200)), send_stream("a", speech.fox))
        async for event in events:
            received.append(event)
            if event.type == "end":
                break
    assert {event.stream for event in received} == {"a"}
    assert "fox" in get_final_texts(received)[0]


def test_array_must_match_the_streams_format(daemon, speech):
    samples = np.frombuffer(speech.fox, "<i2")
    events = daemon.listen("array")
    with daemon.client.open_stream("array") as sender:
        with pytest.raises(ClientError, match="f64le"):
            sender.write(samples / 32768)
        with pytest.raises(ClientError, match="shape"):
            sender.write(np.stack([samples, samples], axis=1))
        sender.write(samples)
    assert "fox" in get_final_texts(read_until_end(events))[0]
    with pytest.raises(ClientError, match="closed"):
        sender.write(samples)


def test_abandoned_listener_unsubscribes_and_idle_listener_survives_timeouts(daemon):
    def poll_event(events):
        try:
            return next(events)
        except TimeoutError:
            return None

    daemon.wait_for_no_subscriptions()
    events, idle_events = daemon.listen("blink"), daemon.client.listen("late", timeout_s=0.1)
    daemon.decode("blink", b"")
    next(events)
    assert poll_event(idle_events) is None
    for event in daemon.decode("late", b""):
        assert wait_until(functools.partial(poll_event, idle_events)) == event
    assert poll_event(idle_events) is None
    del events, idle_events
    wait_until(lambda: daemon.client.status()["subscriptions"] == 0)


def test_user_daemon_is_discovered_without_an_address(daemon, monkeypatch):
    (daemon.directory / "kiku").symlink_to(daemon.runtime_dir)
    monkeypatch.delenv("KIKU_RUNTIME_DIR", raising=False)
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(daemon.directory))
    assert Client().status()["pid"] == daemon.process.pid


def test_examples_work(daemon, speech, tmp_path):
    def start_example(name, *arguments):
        program = (sys.executable, EXAMPLES / name)
        return daemon.spawn(*arguments, program=program, stdout=subprocess.PIPE, text=True)

    (tmp_path / "fox.wav").write_bytes(make_wav(speech.fox))
    daemon.wait_for_no_subscriptions()
    subscriber = start_example("subscriber.py")
    wait_until(lambda: daemon.client.status()["subscriptions"])
    for name in ("sync_client.py", "async_client.py"):
        client = start_example(name, tmp_path / "fox.wav")
        assert "fox" in client.communicate(timeout=TIMEOUT_S)[0]
        assert client.returncode == 0
        assert "fox" in subscriber.stdout.readline()
    subscriber.kill()
