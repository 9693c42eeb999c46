"""The recipes and the JavaScript subscriber in examples/, as they are shipped."""

import contextlib
import os
import re
import select
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from kiku.clients import FinalEvent
from support.camera import serve_camera
from support.daemons import TIMEOUT_S, read_until, wait_until
from support.programs import KIKU, require_programs, run_program
from support.recordings import make_wav

EXAMPLES = Path(__file__).parents[2] / "examples"
FOX = "brown fox jumps over the lazy dog"


@pytest.fixture
def recipe(daemon, tmp_path, monkeypatch):
    """Return a function that runs a recipe, and returns the text of its first final."""
    (tmp_path / "kiku").write_text(f'#!/bin/sh\nexec {shlex.join(KIKU)} "$@"\n')
    (tmp_path / "kiku").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)

    def run_recipe(name, *arguments, stream):
        events = daemon.listen(stream, partials=False)
        script = [EXAMPLES / "recipes" / name]
        process = daemon.spawn(*arguments, program=script, start_new_session=True)
        try:
            return read_until(events, lambda event: isinstance(event, FinalEvent))[-1].text
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)

    return run_recipe


def test_arecord_recipe_sends_alsa_input(recipe, speech, tmp_path, monkeypatch):
    require_programs("arecord")
    (tmp_path / "input").write_bytes(speech.fox + bytes(64_000))
    (tmp_path / "alsa.conf").write_text(
        f'pcm.desk {{ type file; slave.pcm.type null; file /dev/null; infile "{tmp_path}/input" }}'
    )
    monkeypatch.setenv("ALSA_CONFIG_PATH", str(tmp_path / "alsa.conf"))
    assert FOX in recipe("arecord.sh", "-D", "desk", "-d", 4, stream="alsa")


def test_ffmpeg_recipe_sends_a_file(recipe, speech, tmp_path):
    require_programs("ffmpeg")
    (tmp_path / "a talk.wav").write_bytes(make_wav(speech.fox))
    assert FOX in recipe("ffmpeg.sh", tmp_path / "a talk.wav", "radio", stream="radio")


def test_rtsp_recipe_sends_camera_audio(recipe, speech):
    require_programs("ffmpeg")
    with serve_camera(speech.fox) as url:
        assert FOX in recipe("rtsp.sh", url, stream="camera")


def read_stderr_without_daemon(*command, session):
    env = {**os.environ, "KIKU_RUNTIME_DIR": "", "XDG_RUNTIME_DIR": str(session)}
    with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert select.select([process.stderr], [], [], TIMEOUT_S)[0]
            return process.stderr.readline()
        finally:
            process.kill()


def test_python_subscriber_reports_its_runtime_directory(tmp_path):
    line = read_stderr_without_daemon(sys.executable, EXAMPLES / "subscriber.py", session=tmp_path)
    assert f"waiting for a daemon in {tmp_path}/kiku" in line


def test_javascript_subscriber_prints_finals(daemon, speech, tmp_path):
    require_programs("node", "npm")
    for name in ("package.json", "subscriber.mjs"):
        shutil.copy(EXAMPLES / "javascript" / name, tmp_path)
    run_program("npm", "install", "--prefix", tmp_path, "--no-audit", "--ignore-scripts")
    line = read_stderr_without_daemon("node", tmp_path / "subscriber.mjs", session=tmp_path)
    assert f"waiting for a daemon in {tmp_path}/kiku" in line
    previous_count = daemon.client.status()["subscriptions"]
    node = daemon.spawn(tmp_path / "subscriber.mjs", program=["node"], stdout=subprocess.PIPE)
    wait_until(lambda: node.poll() or daemon.client.status()["subscriptions"] > previous_count)
    with daemon.client.open_stream("Büro") as sender:
        sender.write(speech.fox)
    line = node.stdout.readline().decode()
    node.kill()
    assert re.fullmatch(rf"Büro: The quick {FOX}\W?\n", line)
