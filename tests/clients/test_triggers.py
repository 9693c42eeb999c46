"""`kiku listen --match` and `--exec`."""

import json
import shlex
import signal
import subprocess
import sys

import pytest

from kiku.cli import main
from kiku.clients import FinalEvent, triggers
from support.daemons import TIMEOUT_S, get_final_texts

NAME = "$(touch pwned); `touch pwned`"
REPORTER = """
import json, os, sys
ours = {name: value for name, value in os.environ.items() if name.startswith("KIKU_")}
print(json.dumps({"stdin": sys.stdin.read(), "arguments": sys.argv[1:], **ours}))
sys.exit(3)
"""


def test_finals_are_matched_and_reach_a_command_only_as_data(daemon, speech, tmp_path):
    events = daemon.decode(NAME, speech.both)
    fox, other = get_final_texts(events)

    def start_listener(*flags):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return daemon.spawn("listen", NAME, "--since", events[0].seq, *flags, cwd=tmp_path, **pipes)

    command = shlex.join([sys.executable, "-S", "-c", REPORTER, "two words"]) + " $KIKU_TEXT"
    exec_listener = start_listener("--match", r"(?P<colour>BROWN) (\w+)|these", "--exec", command)
    print_listener = start_listener("--match", "these words")
    first, second = (json.loads(exec_listener.stdout.readline()) for _ in range(2))
    assert (first["stdin"], first["KIKU_TEXT"], first["KIKU_STREAM"]) == (f"{fox}\n", fox, NAME)
    assert [first[f"KIKU_MATCH{end}"] for end in ("", "_COLOUR", "_2")] == [
        "brown fox",
        "brown",
        "fox",
    ]
    assert first["arguments"] == ["two words", "$KIKU_TEXT"]
    assert (json.loads(second["KIKU_EVENT"])["text"], second["KIKU_MATCH_2"]) == (other, "")
    assert "uses no shell" in exec_listener.stderr.readline()
    assert "exited with status 3" in exec_listener.stderr.readline()
    assert print_listener.stdout.readline() == f"{other}\n"
    for process in (exec_listener, print_listener):
        process.send_signal(signal.SIGINT)
        assert (process.wait(TIMEOUT_S), process.stdout.read()) == (130, "")
    assert not list(tmp_path.iterdir())


def test_slots_and_a_command_without_words_reach_the_environment(capfd, monkeypatch):
    monkeypatch.setenv("KIKU_SLOT_STALE", "inherited")
    common_fields = {
        "stream": "mic",
        "stream_id": "1",
        "epoch": 1,
        "seq": 1,
        "time": 0,
        "audio_time": 0,
    }
    empty_fields = {"utterance": 0, "text": "", "verbatim": "", "words": (), **common_fields}
    assert not triggers.match_final(triggers.MATCH_ALL, FinalEvent(**empty_fields), verbatim=False)
    final = FinalEvent(command="brew", slots={"cup-size": "large"}, **empty_fields)
    triggers.run_command(
        ["env"], final, triggers.match_final(triggers.MATCH_ALL, final, verbatim=False)
    )
    lines = capfd.readouterr().out.splitlines()
    variables = {line for line in lines if line.startswith(("KIKU_SLOT", "KIKU_COMMAND"))}
    assert variables == {"KIKU_SLOT_CUP_SIZE=large", "KIKU_COMMAND=brew"}


@pytest.mark.parametrize(
    ("flag", "value", "cause"),
    [
        ("--match", "lights (on", "not a regular expression"),
        ("--exec", "echo 'on", "no closing quotation"),
        ("--exec", "no-such-program now", "'no-such-program' is not a program"),
        ("--exec", "", "is not a program"),
    ],
)
def test_invalid_flag_is_reported_before_listening(flag, value, cause, capsys):
    assert main.run_command_line(["listen", flag, value]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
