"""`kiku serve --mic`, on a null sink of a private PulseAudio server."""

import re

import pytest

from kiku.clients import FinalEvent, WarningEvent
from kiku.dsp.audio_reader import read_audio
from support.daemons import NEVER_OVERLOADED, Daemon, get_final_texts, read_until, wait_until
from support.faulty_daemon import FAULTY_KIKU
from support.programs import run_kiku
from support.pulse import SOURCE, run_pulse_server


@pytest.fixture(scope="module")
def pulse():
    with run_pulse_server() as server:
        yield server


@pytest.fixture(scope="module")
def daemon(pulse):
    config = f"""{NEVER_OVERLOADED}
    microphone.start_paused = true
    streams.endpoint_silence_s = 10
    limits.max_queued_s = 4
    """
    with Daemon("--mic", SOURCE, config=config, env=pulse.env, program=FAULTY_KIKU) as daemon:
        assert daemon.client.status()["microphone"] == "paused"
        assert daemon.run_command("resume").returncode == 0
        # Any audio shows that the device is open.
        wait_until(lambda: daemon.get_stream_status("mic")["audio_time"])
        yield daemon


@pytest.fixture(scope="module")
def sentences(sample):
    samples = read_audio(sample)
    return samples[:60800], samples[60800:]


def read_next_text(events):
    return get_final_texts(
        read_until(events, lambda event: isinstance(event, FinalEvent) and event.text)
    )[0]


def wait_for_warning(events, words):
    read_until(events, lambda event: isinstance(event, WarningEvent) and words in event.message)


def test_only_audio_captured_while_resumed_is_transcribed(daemon, pulse, sentences):
    events = daemon.listen("mic")
    assert daemon.run_command("pause").returncode == 0
    pulse.play(sentences[0][:32000])
    assert daemon.run_command("resume").returncode == 0
    pulse.play(sentences[1])
    daemon.client.pause()  # ends the utterance, as in push-to-talk
    assert "read these words" in read_next_text(events)
    daemon.client.resume()


def test_unplugged_device_ends_the_utterance_but_not_the_stream(daemon, pulse, sentences):
    events = daemon.listen("mic")
    stream_id = daemon.get_stream_status("mic")["stream_id"]
    pulse.add_sink("spare")  # PulseAudio silently moves the recording there.
    pulse.play(sentences[0][:32000])
    pulse.remove_sink()
    assert "brown" in read_next_text(events)
    assert daemon.client.status()["microphone_lost"]
    pulse.add_sink(rate=44100)
    wait_for_warning(events, "is back")
    assert not daemon.client.status()["microphone_lost"]
    pulse.play(sentences[1][:40000])
    daemon.client.flush()
    assert "read these" in read_next_text(events)
    assert daemon.get_stream_status("mic")["stream_id"] == stream_id


def test_audio_dropped_at_a_full_queue_is_reported(daemon, pulse, sentences):
    events = daemon.listen("mic")
    with daemon.block_stage("steps"):
        pulse.play(sentences[0][:16000])  # Silence needs no step, so it would never queue up.
        wait_for_warning(events, "drops microphone audio")
    wait_for_warning(events, "s of microphone audio was dropped")


def test_doctor_finds_the_daemon_and_a_world_writable_socket(daemon, pulse):
    daemon.runtime_dir.chmod(0o755)
    (daemon.runtime_dir / "events.sock").chmod(0o666)
    process = run_kiku("doctor", "--config", daemon.config_path, env={**pulse.env, **daemon.env})
    assert re.search(r"ok +sockets +the daemon at .* is ready", process.stdout)
    assert re.findall(r"any user may connect to .*/(\S+);", process.stdout) == ["events.sock"]


def test_an_unknown_device_is_refused_at_once(pulse, tmp_path):
    env = {**pulse.env, "KIKU_RUNTIME_DIR": str(tmp_path)}
    process = run_kiku("serve", "--mic", "headset", env=env)
    assert (process.returncode, process.stderr.count("\n")) == (1, 1)
    assert SOURCE in process.stderr
