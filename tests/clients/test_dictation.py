"""`kiku dictate`, typing into real terminals on a private X server."""

import asyncio
import contextlib
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from kiku.cli import main
from kiku.clients import AsyncClient
from kiku.clients.dictated_text import DictatedText
from kiku.clients.dictation import Dictation, split_at_pauses
from kiku.clients.keyboards import find_keyboard
from kiku.clients.messages import Word
from kiku.dsp.audio_reader import read_audio
from support.daemons import TIMEOUT_S, Daemon, filter_finals, read_until_word, wait_until
from support.programs import require_programs, run_program
from support.pulse import SOURCE, run_pulse_server
from support.recordings import encode_pcm16

FOX = "The quick brown fox jumps over the lazy dog"


@pytest.fixture(scope="module")
def display():
    require_programs("Xvfb", "xdotool", "xterm")
    command = ["Xvfb", "-displayfd", "1", "-noreset", "-screen", "0", "640x480x8"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        yield f":{int(server.stdout.readline())}"
        server.terminate()


class Window:
    """A terminal that writes its keystrokes to a file."""

    def __init__(self, path, stack):
        self._path = path
        script = 'stty raw -echo; echo $WINDOWID > "$0.id"; exec cat > "$0"'
        command = ["xterm", "-e", "sh", "-c", script, path]
        env = {**os.environ, "LC_ALL": "C.UTF-8"}
        terminal = stack.enter_context(subprocess.Popen(command, env=env))
        stack.callback(terminal.terminate)
        wait_until(path.exists)
        self._id = path.with_suffix(".id").read_text().strip()
        self.set_focus()

    def set_focus(self):
        run_program("xdotool", "windowmap", "--sync", self._id, "windowfocus", "--sync", self._id)

    def read_document(self):
        """Return the text that an editor would show, after a sentinel key has arrived."""
        self.set_focus()
        previous_count = self._path.read_bytes().count(b"#")
        run_program("xdotool", "type", "#")
        wait_until(lambda: self._path.read_bytes().count(b"#") > previous_count)
        text = ""
        for key in self._path.read_bytes().decode().replace("#", ""):
            text = text[:-1] if key in "\b\x7f" else text + key
        return text


@pytest.fixture
def new_window(display, tmp_path, monkeypatch):
    monkeypatch.setenv("DISPLAY", display)
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    with contextlib.ExitStack() as stack:
        yield lambda name="keys": Window(tmp_path / name, stack)


def start_dictation(daemon, *arguments):
    process = daemon.spawn("dictate", *arguments, stderr=subprocess.PIPE, text=True)
    assert "dictating" in process.stderr.readline()
    return process


def test_a_hotkey_opens_a_paused_microphone_and_the_last_words_are_typed(new_window, sample):
    window = new_window()
    config = "microphone.start_paused = true"
    with (
        run_pulse_server() as pulse,
        Daemon("--mic", SOURCE, config=config, env=pulse.env) as daemon,
    ):
        dictation_process = start_dictation(daemon, "--toggle")
        wait_until(lambda: daemon.get_stream_status("mic")["audio_time"])
        pulse.play(read_audio(sample)[:56000])
        assert main.run_command_line(["dictate", "--toggle"]) == 0
        assert dictation_process.wait(TIMEOUT_S) == 0
        assert daemon.client.status()["microphone"] == "paused"
    assert "brown fox jumps over the lazy dog" in window.read_document()


def test_only_speech_between_start_and_stop_is_typed(new_window, daemon, speech, capsys):
    window, events = new_window(), daemon.listen("desk")
    with daemon.client.open_stream("desk", endpoint_silence_s=10) as sender:
        sender.write(speech.both[len(speech.fox) :] + bytes(48_000))
        read_until_word(events, "words")
        wait_until(lambda: daemon.get_stream_status("desk")["queued_s"] < 0.5)
        dictation_process = start_dictation(daemon, "desk")
        assert (
            main.run_command_line(["dictate"]),
            "already running" in capsys.readouterr().err,
        ) == (1, True)
        sender.write(speech.fox + bytes(16_000))
        read_until_word(events, "lazy")
        dictation_process.send_signal(signal.SIGTERM)
        wait_until(lambda: daemon.get_stream_status("desk")["finals"])
        sender.write(bytes(32_000))
        assert (dictation_process.wait(TIMEOUT_S), dictation_process.stderr.read()) == (0, "")
    assert window.read_document().rstrip(".,") == FOX


async def test_a_stream_that_opens_after_the_stop_is_not_typed(daemon, speech):
    edits, stop = [], asyncio.Event()
    keyboard = SimpleNamespace(
        apply_edit=edits.append, to_typable=str, get_focused_window=lambda: None
    )

    def send_stream_and_stop(_):
        with ThreadPoolExecutor() as thread:
            thread.submit(daemon.decode, "requests", speech.fox).result()
        stop.set()

    client = AsyncClient(daemon.runtime_dir)
    await Dictation(client, "requests", keyboard, DictatedText()).run(stop, send_stream_and_stop)
    assert [(edit.backspace_count, edit.text.rstrip(".,")) for edit in edits] == [(0, FOX)]


@pytest.mark.parametrize(
    ("file_name", "expected"),
    [
        ("trial-period.flac", "The trial period ends on Friday."),
        ("comma-new-paragraph.flac", "Dear Dr. Patel,\n\n"),
    ],
)
def test_synthetic_dictation_is_typed_correctly(daemon, corpora, file_name, expected):
    samples = read_audio(corpora.parent / "faults" / file_name)
    [final] = filter_finals(daemon.decode("dictated", encode_pcm16(samples)))
    edit = DictatedText().add_utterance(split_at_pauses(final.words), final.language)
    assert edit == (0, expected)


def test_words_are_split_at_pauses_and_fillers():
    timings = [("one", 0, 0.3), ("two", 0.4, 0.7), ("three", 1, 1.3), ("um", 1.3, 1.6)]
    words = [
        Word(word=text, start=start, end=end, confidence=1, filler=text == "um")
        for text, start, end in [*timings, ("four", 1.6, 2)]
    ]
    assert split_at_pauses(words) == ["one two", "three", "four"]


def test_commands_become_keys_and_erase_nothing_in_another_window(new_window):
    dictation = Dictation(None, "mic", find_keyboard(), DictatedText())
    first = new_window("first")
    for utterance in (
        "--help $(id) comma new line",
        "wrong words",
        "scratch that",
        "Fine.",
        "colon",
    ):
        dictation._type_utterance([utterance], "en")
    second = new_window("second")
    run_program("xdotool", "type", "mine ")
    dictation._type_utterance(["scratch that"], "en")
    dictation._type_utterance(["here"], "en")
    assert second.read_document() == "mine Here"
    assert first.read_document() == "--help $(id),\rFine:"


@pytest.mark.parametrize(
    ("variables", "arguments", "cause"),
    [
        ({}, [], "neither DISPLAY nor WAYLAND_DISPLAY"),
        ({}, ["--tool", "pen"], "not one of xdotool, wtype, ydotool"),
        ({}, ["--tool", "xdotool"], "xdotool failed: Error: Can't open display"),
        ({"WAYLAND_DISPLAY": "none", "PATH": "/none"}, [], "wtype is not installed; ydotool is"),
    ],
)
def test_unusable_desktop_prints_one_error_line(
    variables, arguments, cause, monkeypatch, tmp_path, capsys
):
    require_programs("xdotool")
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    for name, value in {**variables, "XDG_RUNTIME_DIR": str(tmp_path)}.items():
        monkeypatch.setenv(name, value)
    assert main.run_command_line(["dictate", *arguments]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
