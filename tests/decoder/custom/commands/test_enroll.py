"""The `kiku commands` CLI."""

import json
import os
import subprocess

import numpy as np
import pytest
import soundfile

from kiku.cli import main
from kiku.decoder.custom.commands.command_set import load_commands
from kiku.decoder.custom.commands.store import FILE_NAME, read_store
from support.daemons import Daemon, filter_finals
from support.programs import KIKU
from support.pulse import run_pulse_server
from support.recordings import encode_pcm16


@pytest.fixture
def directory(tmp_path):
    return tmp_path / "my" / "commands"


@pytest.fixture
def kiku(directory, capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("KIKU_RUNTIME_DIR", str(tmp_path / "run"))

    def run_kiku(*arguments, status=0):
        exit_status = main.run_command_line([*map(str, arguments), "--commands", str(directory)])
        output = capsys.readouterr()
        assert exit_status == status, output.err
        return output

    return run_kiku


def count_takes(directory):
    return {name: len(takes) for name, takes in read_store(directory).commands.items()}


def test_enrolled_commands_are_reported_and_other_speech_is_rejected(kiku, digit_files, sample):
    names = {7: "../電気を つけて", 3: 'a/b "c" [red]$(d)'}
    for digit, name in names.items():
        assert kiku("commands", "enroll", name, *digit_files(digit)).err == ""
    assert kiku("commands", "list").out == "".join(f"{n}\t5 takes\n" for n in names.values())
    audio_paths = [*digit_files(7, [9]), *digit_files(3, [9]), sample]
    lines = kiku(
        "transcribe", *audio_paths, "--commands-only", "--format", "jsonl"
    ).out.splitlines()
    events = [event for event in map(json.loads, lines) if event["type"] == "final"]
    results = [(event.get("command"), bool(event.get("rejected"))) for event in events]
    assert results[:2] == [(names[7], False), (names[3], False)]
    assert set(results[2:]) == {(None, True)}


def test_enrolling_again_adds_takes_unless_replace_is_set(kiku, directory, digit_files):
    assert "add more" in kiku("commands", "enroll", "Let's Café", *digit_files(1, [0])).err
    again = kiku("commands", "enroll", " let’s  cafe\u0301", *digit_files(1, [0, 1, 2]))
    assert "left out 1 take" in again.err
    assert count_takes(directory) == {"Let's Café": 3}
    kiku("commands", "enroll", "let's café", *digit_files(2, [0, 1]), "--replace")
    assert count_takes(directory) == {"let's café": 2}


def test_remove_deletes_all_named_commands_or_none(kiku, directory, digit_files):
    assert "no such folder" in kiku("commands", "remove", "a", status=1).err
    assert not directory.exists()
    for digit, name in enumerate("abc"):
        kiku("commands", "enroll", name, *digit_files(digit, [0, 1]))
    assert 'no command "d"' in kiku("commands", "remove", "a", "d", status=1).err
    kiku("commands", "remove", "A", "c")
    assert count_takes(directory) == {"b": 2}


def test_settings_persist_until_changed(kiku, digit_files):
    kiku("commands", "enroll", "a", *digit_files(1), "--bands", 3, "--assignment", "linear")
    kiku("commands", "set", "--order", 1, "--strictness", -2)
    kiku("commands", "enroll", "b", *digit_files(2))
    assert "--bands must be one of 1, 2, 3" in kiku("commands", "set", "--bands", 4, status=2).err
    assert json.loads(kiku("commands", "list", "--json").out) == {
        "commands": [{"name": "a", "takes": 5}, {"name": "b", "takes": 5}],
        "settings": {"order": 1, "assignment": "linear", "bands": 3, "strictness": -2},
    }


def test_one_file_can_hold_several_takes(kiku, directory, digit_takes, tmp_path):
    spaced = np.concatenate([np.pad(take, 9000) for take in digit_takes(4)])
    soundfile.write(tmp_path / "all.wav", spaced, 16000)
    assert "5 utterances" in kiku("commands", "enroll", "four", tmp_path / "all.wav").err
    assert load_commands(directory).match_command(digit_takes(4, [9])[0]) == "four"


def test_outlier_take_and_duplicate_phrase_get_warnings(kiku, digit_files):
    mixed = kiku("commands", "enroll", "six", *digit_files(6, range(4)), *digit_files(1, [0]))
    assert "take 5 is unlike the others" in mixed.err
    assert 'sounds like "six"' in kiku("commands", "enroll", "6", *digit_files(6, [7, 8, 9])).err


def test_invalid_take_or_name_changes_nothing(kiku, directory, digit_files, digit_takes, tmp_path):
    kiku("commands", "enroll", "a", *digit_files(1))
    before = (directory / FILE_NAME).read_bytes()
    recordings = {
        "empty": (np.zeros(0), "no speech"),
        "silent": (np.zeros(16000), "no speech"),
        "hiss": (np.random.default_rng(0).normal(0, 0.1, 32000), "no speech"),
        "endless": (np.concatenate(digit_takes(1, range(20), "george")), "5 s at most"),
    }
    for name, (samples, message) in recordings.items():
        soundfile.write(path := tmp_path / f"{name}.wav", samples, 16000)
        error = kiku("commands", "enroll", "b", *digit_files(2), path, status=1).err
        assert f"{name}.wav: " in error and message in error and error.count("\n") == 1
    for name in (" ", "x" * 101, "bell\a", "\udcff"):
        assert "name must" in kiku("commands", "enroll", name, *digit_files(2), status=1).err
    assert (directory / FILE_NAME).read_bytes() == before


def test_a_daemon_with_no_model_matches_what_is_enrolled_while_it_runs(
    directory, digit_files, digit_takes
):
    def decode_commands(digit):
        data = encode_pcm16(np.pad(digit_takes(digit, [9])[0], 8000))
        return [final.command for final in filter_finals(daemon.decode("room", data))]

    with Daemon("--commands", directory, "--commands-only", profile=None) as daemon:
        assert decode_commands(7) == [None]
        daemon.run_command("commands", "enroll", "七", *digit_files(7), "--commands", directory)
        assert (decode_commands(7), decode_commands(2)) == (["七"], [None])
        daemon.run_command("commands", "remove", "七", "--commands", directory)
        assert decode_commands(7) == [None]


def test_takes_are_recorded_from_the_microphone(directory, digit_takes, tmp_path):
    with run_pulse_server() as pulse:
        env = {**os.environ, **pulse.env, "KIKU_RUNTIME_DIR": str(tmp_path / "run")}
        command = [*KIKU, "commands", "enroll", "zero", "--takes", "2", "--commands", directory]
        with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True) as enrolling:
            takes = iter(digit_takes(0))
            for line in enrolling.stderr:
                if 'say "zero"' in line:
                    pulse.play(np.pad(next(takes), 4000))
    assert (enrolling.returncode, count_takes(directory)) == (0, {"zero": 2})
    assert load_commands(directory).match_command(digit_takes(0, [9])[0]) == "zero"
