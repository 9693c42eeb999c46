import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from kiku.cli.main import COMMANDS, add_default_mic_value, build_app
from kiku.decoder.custom.atomic_files import replace_atomically
from support.programs import KIKU, run_kiku


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("transcribe", 2, "Missing argument"),
        ("transcript a.wav", 2, "No such command"),
        ("transcribe a.wav --format xml", 2, "not one of text, jsonl, srt, vtt"),
        ("transcribe a.wav --profile best", 2, "not one of fast, balanced, accurate"),
        ("transcribe a.wav --rate 8000", 2, "add --raw"),
        ("transcribe a.wav --endpoint-silence nan", 2, "must be between"),
        ("transcribe a.wav b.wav --format srt", 2, "one file at a time"),
        ("transcribe - -", 2, "only once"),
        ("transcribe a.wav --raw --rate 16", 1, "sample rate of 16 "),
        ("transcribe absent.wav", 1, "absent.wav: No such file"),
        ("transcribe \x1b[2J.wav", 1, "\\x1b[2J.wav"),
        ("evaluate absent", 1, "absent is not a directory"),
    ],
)
def test_invalid_arguments_print_one_error_line_with_the_cause(arguments, status, cause, kiku):
    result = kiku(*arguments.split())
    assert (result.status, result.out, result.err.count("\n")) == (status, "", 1)
    assert cause in result.err


def test_the_help_lists_every_command(kiku):
    status, out, _ = kiku("--help")
    assert status == 0
    assert all(name in out for name in COMMANDS)


def test_no_help_shows_a_python_type(kiku):
    for name, command in typer.main.get_command(build_app()).commands.items():
        for path in [[name, each] for each in getattr(command, "commands", ())] or [[name]]:
            out = kiku(*path, "-h").out
            assert "--help" in out
            assert not re.search(r"<(bool|str|int|float|path|list)|\.\.\.}\.\.\.", out), path


def test_full_disk_error_names_the_path(tmp_path):
    with Path("/dev/full").open("w") as full:
        process = subprocess.run(
            [*KIKU, "--version"], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (process.returncode, process.stderr) == (1, "kiku: stdout: No space left on device\n")
    (tmp_path / ".file.partial").symlink_to("/dev/full")
    with (
        pytest.raises(OSError, match=r"No space.*/file"),
        replace_atomically(tmp_path / "file") as file,
    ):
        file.write(b"text")


@pytest.mark.parametrize(
    "command", ["words add --file", "transcribe {} --words", "send - --grammar"]
)
def test_unbounded_input_file_is_rejected_at_the_size_limit(command, kiku, sample):
    result = kiku(*(part.format(sample) for part in command.split()), "/dev/zero")
    assert result.status == 1 and "/dev/zero: larger than 32 MiB" in result.err


def test_a_tsv_with_only_a_header_gets_advice_for_a_tsv(kiku, tmp_path):
    (tmp_path / "test.tsv").write_text("client_id\tpath\tsentence\n\n")
    assert "test.tsv has only its header" in kiku("evaluate", tmp_path / "test.tsv").err


def test_a_bare_mic_flag_means_the_default_device():
    assert add_default_mic_value(["serve", "--mic"]) == ["serve", "--mic=default"]
    assert add_default_mic_value(["--mic", "--lm", "x"]) == ["--mic=default", "--lm", "x"]
    assert add_default_mic_value(["--mic", "USB"]) == ["--mic", "USB"]


def test_commands_load_no_heavy_library_until_they_need_it():
    script = "import sys, kiku.cli.main as main; main.build_app(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-P", "-c", script], text=True).split()
    assert not {"numba", "scipy", "onnxruntime", "ctranslate2", "av"}.intersection(loaded)


def test_transcribing_a_file_imports_no_slow_library_that_it_does_not_need(fox_path):
    process = run_kiku("transcribe", fox_path, env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}
    assert "fox" in process.stdout and "numba" in imported
    assert not {"asyncio", "onnxruntime", "scipy.ndimage", "scipy.special", "zmq"} & imported


def test_idle_blas_threads_do_not_busy_wait_at_start_up():
    script = (
        "import time, kiku.cli.main, numpy; time.sleep(0.2);"
        "print(time.process_time() - time.thread_time())"
    )
    environment = {name: value for name, value in os.environ.items() if "OPENBLAS" not in name}
    environment["OPENBLAS_NUM_THREADS"] = "2"
    other_threads_cpu_s = subprocess.check_output(
        [sys.executable, "-P", "-c", script], env=environment
    )
    assert float(other_threads_cpu_s) < 0.01


def test_a_missing_language_model_prints_one_error_line(sample):
    process = run_kiku("transcribe", sample, "--profile", "fast", "--lm", "absent.arpa")
    assert (process.returncode, process.stdout, process.stderr.count("\n")) == (1, "", 1)
    assert "absent.arpa" in process.stderr


def test_closed_stdin_and_stdout_cause_no_traceback():
    command = ["sh", "-c", '"$@" <&- >&-', "sh", *KIKU, "transcribe", "-", "--format", "vtt"]
    process = subprocess.run(command, capture_output=True, text=True)
    assert (process.returncode, process.stderr) == (1, "kiku: stdin: it is empty\n")
