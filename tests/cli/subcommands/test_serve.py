"""The commands that run and use the daemon."""

import contextlib
import json
import signal
import subprocess

import numpy as np
import pytest

from support.daemon_fixtures import daemon, speech  # noqa: F401
from support.daemons import (
    TIMEOUT_S,
    Daemon,
    filter_finals,
    read_until_end,
    read_until_word,
    wait_until,
)
from support.programs import require_programs, run_kiku
from support.recordings import make_wav

# ruff: noqa: F811


def get_error_line(result):
    assert result.returncode != 0
    assert not result.stdout
    [line] = result.stderr.splitlines()
    return line


def test_daemon_listeners_and_sender_started_concurrently_lose_no_event(sample):
    require_programs("ffmpeg")
    with contextlib.closing(Daemon()) as daemon:
        text, jsonl = daemon.directory / "text", daemon.directory / "jsonl"
        daemon.start(wait=False)
        with text.open("w") as first, jsonl.open("w") as second:
            listener = daemon.spawn("listen", stdout=first)
            daemon.spawn("listen", "--format", "jsonl", stdout=second)
        ffmpeg = daemon.spawn(
            *("-v", "error", "-nostdin", "-re", "-i", sample, "-f", "wav", "-"),
            program=["ffmpeg"],
            stdout=subprocess.PIPE,
        )
        sender = daemon.spawn("send", "-", "--stream", "talk", stdin=ffmpeg.stdout)
        assert sender.wait(900) == 0
        wait_until(lambda: '"type": "end"' in jsonl.read_text() and "speaking" in text.read_text())
        events = [json.loads(line) for line in jsonl.read_text().splitlines()]
        assert (events[0]["type"], events[0]["stream"]) == ("start", "talk")
        assert "partial" in {event["type"] for event in events}
        final_texts = [event["text"] for event in events if event["type"] == "final"]
        assert final_texts == text.read_text().splitlines()
        assert "The quick brown fox" in final_texts[0]
        listener.send_signal(signal.SIGINT)
        assert listener.wait(TIMEOUT_S) == 130


def test_send_splits_channels_and_listen_since_prints_one_of_them(daemon, speech, tmp_path):
    left = np.frombuffer(speech.fox, "<i2")
    right = np.frombuffer(speech.both, "<i2")[-len(left) :]
    (tmp_path / "call.wav").write_bytes(make_wav(np.stack([left, right], 1).tobytes(), channels=2))
    status = daemon.client.status()
    assert daemon.run_command("send", tmp_path / "call.wav", "--split-channels").returncode == 0
    cursor = f"{status['epoch']}:{status['seq']}"
    listener = daemon.spawn(
        "listen", "call-2", "--since", cursor, "--labels", stdout=subprocess.PIPE
    )
    line = listener.stdout.readline().decode()
    assert line.startswith("call-2: ")
    assert "speaking" in line
    listener.stdout.close()  # as `head -1` does
    assert listener.wait(TIMEOUT_S) == 128 + signal.SIGPIPE


def test_realtime_send_is_never_ahead_of_the_clock(daemon):
    events = daemon.listen("stdin")
    assert (
        daemon.run_command("send", "-", "--raw", "--realtime", input=bytes(32000)).returncode == 0
    )
    start, end = read_until_end(events)
    assert end.time - start.time >= end.audio_time - 0.01 == 0.99


def test_interrupted_send_still_gets_its_final_and_status_shows_it(daemon, speech):
    events = daemon.listen("stdin")
    sender = daemon.spawn("send", "-", "--raw", stdin=subprocess.PIPE)
    sender.stdin.write(speech.fox)
    sender.stdin.flush()
    read_until_word(events, "lazy")
    status = daemon.run_command("status")
    assert status.returncode == 0
    assert status.stdout.splitlines()[-1].split()[:2] == ["stdin", "zeromq"]
    sender.send_signal(signal.SIGINT)
    rest = read_until_end(events)
    assert (len(filter_finals(rest)), rest[-1].reason, sender.wait(TIMEOUT_S)) == (1, "closed", 130)


def test_status_over_tcp_takes_keys(daemon):
    result = run_kiku(
        *("status", "--json", "--connect", f"127.0.0.1:{daemon.tcp_port}"),
        *("--key", "client.key_secret", "--server-key", "daemon.key"),
        cwd=daemon.directory,
    )
    assert json.loads(result.stdout)["pid"] == daemon.process.pid


def test_each_command_fails_with_an_error_without_a_daemon(sample):
    with contextlib.closing(Daemon()) as absent:
        commands = (["send", sample], ["listen"], ["status"], ["flush"])
        for process in [absent.spawn(*c, stderr=subprocess.PIPE, text=True) for c in commands]:
            assert "no daemon is running" in process.communicate()[1].splitlines()[-1]
            assert process.returncode == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["send", "missing.wav"], "missing.wav"),
        (["send", "-", "--raw", "--stream", "a/b"], "'/'"),
        (["listen", "--since", "someday"], "EPOCH:SEQ"),
        (["status", "--connect", "nowhere"], "HOST:PORT"),
        (["flush", "nobody"], "nobody"),
    ],
)
def test_invalid_input_prints_one_error_line(daemon, arguments, cause):
    assert cause in get_error_line(daemon.run_command(*arguments))


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ('tcp.address = "0.0.0.0:7700"', "kiku keygen"),
        ('sockets.group = "no-such-group"', "no group"),
        ('journal.path = "kiku.toml"', "not a database"),
        ('raw_inputs = [{stream = "a", fifo = "kiku.toml"}]', "not a FIFO"),
        ('recognizer.lm = "missing.arpa"', "missing.arpa"),
    ],
)
def test_startup_failure_prints_one_error_line(config, cause):
    with contextlib.closing(Daemon(config=config)) as daemon:
        result = daemon.run_command("serve", "--profile", "fast", "--config", daemon.config_path)
        assert cause in get_error_line(result)


def test_keygen_keeps_the_secret_private_and_overwrites_nothing(tmp_path):
    public = run_kiku("keygen", tmp_path / "keys" / "laptop").stdout.strip()
    assert (tmp_path / "keys" / "laptop.key_secret").stat().st_mode & 0o077 == 0
    assert "exists" in get_error_line(run_kiku("keygen", tmp_path / "keys" / "laptop"))
    assert "give a name" in get_error_line(run_kiku("keygen", tmp_path / "keys"))
    assert public in (tmp_path / "keys" / "laptop.key").read_text()
