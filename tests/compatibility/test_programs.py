"""The release's clients, examples and documented programs work with today's daemon and package."""

import json
import os
import re
import select
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile

from support.daemons import (
    TIMEOUT_S,
    filter_finals,
    get_final_texts,
    normalize_text,
    read_until_end,
    wait_until,
)
from support.programs import require_programs
from support.recordings import make_wav

from .installation import run_command

SENTENCE = "the quick brown fox jumps over the lazy dog"


def list_python_blocks(release, page_name):
    return re.findall(r"```python\n(.*?)```", release.read_page(page_name), re.DOTALL)


def start_subscriber(daemon, *arguments, program):
    """Start `program`, and wait until the daemon reports its subscription."""
    daemon.wait_for_no_subscriptions()
    process = daemon.spawn(*arguments, program=program, stdout=subprocess.PIPE)
    wait_until(lambda: daemon.client.status()["subscriptions"])
    return process


def read_first_line(process):
    """Return the first line of stdout, and kill `process`."""
    try:
        assert select.select([process.stdout], [], [], TIMEOUT_S)[0], "stdout stayed empty"
        return process.stdout.readline().decode()
    finally:
        process.kill()


@pytest.mark.parametrize("package", ["release", "today"])
def test_documented_client_methods_work(package, release, daemon, speech, tmp_path):
    (pcm_path := tmp_path / "fox.pcm").write_bytes(speech.fox)
    python = release.python if package == "release" else sys.executable
    program = Path(__file__).with_name("release_client.py")
    results = json.loads(run_command(python, "-P", program, pcm_path, env=daemon.env))
    blocking = results["blocking"]
    first_text, second_text = blocking.pop("texts")
    assert "quick Pangolin jumps" in first_text and "lazy Dog" in second_text
    assert blocking.pop("alternatives")[0] == first_text
    assert blocking == {
        "unsayable": [],
        "words": ["Pangolin = brown fox"],
        "is_listed": True,
        "second_sender": "name_in_use",
        "is_replayed": True,
        "is_session": True,
        "is_found": True,
        "is_read": True,
        "deleted_session": "no_session",
        "remaining_words": [],
        "microphone": ["no_microphone", "no_microphone", "no_stream"],
    }
    assert results["async"]["state"] == "ready" and "Zephyr brown" in results["async"]["text"]


def test_release_command_line_works_with_todays_daemon(release, daemon, sample):
    def run_release(*arguments):
        return run_command(release.executable, *arguments, env=daemon.env)

    events = daemon.listen("minutes", partials=False)
    run_release("send", sample, "--stream", "minutes")
    first_final, _ = filter_finals(read_until_end(events))
    stream_id = first_final.stream_id
    assert normalize_text(first_final.text) == SENTENCE
    assert "ready" in run_release("status")
    assert stream_id in run_release("history", "list", "--json")
    assert stream_id in run_release("history", "search", "lazy dog", "--json")
    assert first_final.text in run_release("history", "export", stream_id)
    run_release("history", "delete", stream_id)
    assert stream_id not in [session.stream_id for session in daemon.client.list_sessions()]


def test_release_listener_skips_a_deleted_session_and_prints_each_event(release, daemon, speech):
    deleted_start = daemon.decode("listened", speech.fox)[0]
    daemon.client.delete_session(deleted_start.stream_id)
    retained_events = daemon.decode("listened", b"")
    arguments = ["listen", "listened", "--since", deleted_start.seq - 1, "--format", "jsonl"]
    listener = daemon.spawn(*arguments, program=[release.executable], stdout=subprocess.PIPE)
    printed = map(json.loads, listener.stdout)

    def assert_printed(events):
        for event in events:  # Today's events may have fields that the release does not know.
            fields = next(printed).items()
            assert fields <= event.to_map().items() and ("seq", event.seq) in fields

    try:
        assert_printed(retained_events)
        subscription = daemon.subscribe()
        daemon.decode("listened", speech.fox, partials=False)
        live_events = read_until_end(subscription)
        assert {"speech_start", "speech_end", "final"} <= {event.type for event in live_events}
        assert_printed(live_events)
    finally:
        listener.kill()


def test_documented_daemon_programs_work(release, daemon, speech, tmp_path):
    listening_block, sending_block, *_ = list_python_blocks(release, "python.md")
    listener = start_subscriber(daemon, program=[sys.executable, "-Puc", listening_block])
    setup = "import sys; from kiku.clients import Client; chunks = sys.stdin.buffer\n"
    samples = memoryview(speech.fox).cast("h")
    pcm_48_khz = b"".join(samples[index : index + 1].tobytes() * 3 for index in range(len(samples)))
    run_command(sys.executable, "-Pc", setup + sending_block, input=pcm_48_khz, env=daemon.env)
    assert normalize_text(read_first_line(listener)) == f"desk {SENTENCE}"


def test_documented_recognizer_programs_work(release, sample, tmp_path):
    *_, recognizer_block, subtitles_block = list_python_blocks(release, "python.md")
    shutil.copy(sample, tmp_path / "talk.flac")
    setup = "import soundfile; blocks = soundfile.blocks('talk.flac', 4000)\n"
    program = setup + recognizer_block + subtitles_block
    output = run_command(sys.executable, "-Pc", program, cwd=tmp_path).lower()
    for line_pattern in (rf" +0\.\d  {SENTENCE}", "false the quick", f"true {SENTENCE}"):
        assert re.search(f"(?m)^{line_pattern}", output)
    assert re.search(r"--> 00:00:0\d,\d+\nspeaker 1: the quick", output)


@pytest.mark.parametrize("page_name", ["openai.md", "deepgram.md"])
def test_documented_sdk_program_works(page_name, release, daemon, speech, tmp_path):
    [block] = list_python_blocks(release, page_name)
    (tmp_path / "talk.mp3").write_bytes(make_wav(speech.fox))  # The content decides the format.
    program = block.replace(":8000", f":{daemon.ports['api']}")
    assert normalize_text(run_command(sys.executable, "-Pc", program, cwd=tmp_path)) == SENTENCE


@pytest.mark.parametrize("name", ["sync_client.py", "async_client.py"])
def test_release_example_works_with_todays_package(name, release, daemon, speech, tmp_path):
    (path := tmp_path / "fox.wav").write_bytes(make_wav(speech.fox))
    example = release.source / "examples" / name
    assert "fox" in run_command(sys.executable, example, path, env=daemon.env)


def test_release_subscriber_example_gets_todays_finals(release, daemon, speech):
    example = release.source / "examples" / "subscriber.py"
    subscriber = start_subscriber(daemon, program=[sys.executable, example])
    daemon.decode("plain", speech.fox)
    assert normalize_text(read_first_line(subscriber)) == f"plain {SENTENCE}"


def test_release_recipe_works_with_todays_command(release, daemon, speech, tmp_path):
    require_programs("ffmpeg")
    (path := tmp_path / "fox.wav").write_bytes(make_wav(speech.fox))
    events = daemon.listen("recipe", partials=False)
    search_path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    recipe = release.source / "examples" / "recipes" / "ffmpeg.sh"
    run_command("sh", recipe, path, "recipe", env={**daemon.env, "PATH": search_path})
    assert list(map(normalize_text, get_final_texts(read_until_end(events)))) == [SENTENCE]


def test_release_grammar_fills_its_slots(release, daemon, corpora):
    grammar = (release.source / "examples" / "coffee.jsgf").read_text()
    name, slots = next(iter(json.loads((corpora / "orders" / "slots.json").read_text()).items()))
    samples, rate = soundfile.read(next(corpora.glob(f"orders/audio/{name}.*")), dtype="int16")
    events = daemon.decode("order", samples.tobytes(), rate=rate, grammar=grammar)
    assert [final.slots for final in filter_finals(events) if final.text] == [slots]
