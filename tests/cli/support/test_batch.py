import json
import os
import subprocess
import threading

import numpy as np
import pytest

from kiku.cli.support import batch, file_transcriber
from kiku.decoder.hypothesis import Hypothesis, Word
from kiku.decoder.pipeline import sync_runner
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.cpu_count import count_usable_cpus
from support.daemons import normalize_text
from support.programs import KIKU
from support.recordings import make_float_wav

ALL_FORMATS = [part for each in batch.OUTPUT_SUFFIXES for part in ("--format", each)]
SILENCE = make_float_wav(np.zeros(1600, np.float32))


@pytest.fixture(scope="module")
def speech(sample):
    """The first words of the sample, as a WAV file."""
    return make_float_wav(read_audio(sample)[:28000])


@pytest.fixture
def recordings(tmp_path):
    (directory := tmp_path / "in" / "sub").mkdir(parents=True)
    return directory.parent


def read_tree(directory):
    paths = (path for path in directory.rglob("*") if path.is_file())
    return {str(path.relative_to(directory)): path.read_bytes() for path in paths}


def test_each_format_is_written_as_it_would_be_printed(kiku, recordings, speech, tmp_path):
    (path := recordings / "sub" / "a.wav").write_bytes(speech)
    status, out, err = kiku(
        "transcribe", recordings, "--output-dir", tmp_path / "out", *ALL_FORMATS
    )
    files = read_tree(tmp_path / "out")
    assert (status, out) == (0, "")
    assert f"[1/1] {path}\n" in err and "1 transcribed" in err
    assert set(files) == {f"sub/a.{suffix}" for suffix in ("txt", "md", "jsonl", "srt", "vtt")}
    assert "quick brown" in normalize_text(files["sub/a.txt"].decode())
    assert files["sub/a.vtt"].decode() == kiku("transcribe", recordings, "--format", "vtt").out
    events = map(json.loads, files["sub/a.jsonl"].splitlines())
    assert [event["type"] for event in events] == ["start", "final", "end"]


def test_existing_files_are_kept_unless_overwrite_is_given(kiku, recordings):
    (recordings / "a.wav").write_bytes(SILENCE)
    (edited := recordings / "a.txt").write_text("edited")
    command = "transcribe", recordings, "--output-dir", recordings, "--format", "text"
    assert "0 transcribed" in (result := kiku(*command)).err and "1 skipped" in result.err
    assert kiku(*command, "--format", "vtt").status == 0
    assert (edited.read_text(), (recordings / "a.vtt").read_text()) == ("edited", "WEBVTT\n\n")
    assert kiku(*command, "--overwrite").status == 0
    assert edited.read_text() == ""


def test_the_transcript_of_other_audio_does_not_count_as_finished(kiku, recordings, tmp_path):
    (recordings / "a.wav").write_bytes(SILENCE)
    flags = "--output-dir", tmp_path / "out"
    assert kiku("transcribe", recordings, *flags).status == 0
    (transcript := tmp_path / "out" / "a.txt").write_text("edited")
    moved = recordings.rename(tmp_path / "moved")
    assert kiku("transcribe", moved, *flags).status == 0
    (moved / "a.wav").write_bytes(make_float_wav(np.full(1600, 1e-4, np.float32)))
    status, _, err = kiku("transcribe", moved, *flags)
    assert status == 1 and "a.txt is the transcript of different audio" in err
    assert transcript.read_text() == "edited"
    assert "1 transcribed" in kiku("transcribe", moved, *flags, "--overwrite").err
    assert kiku("transcribe", moved, *flags).status == 0


@pytest.mark.parametrize(
    ("languages", "words", "is_finished"),
    [
        ([None], (), False),
        ([None, "en", "en"], (Word("Minn", 0, 0.1, 0.5),), False),
        ([None, "ja", "ja"], (Word("はい", 0, 0.1, 0.5),), True),
        ([None, *["en"] * 20], (Word("Yes", 0, 0.1, 0.5),), True),
    ],
)
def test_a_recording_that_needed_whisper_and_lacked_it_gets_no_file(
    kiku, recordings, monkeypatch, languages, words, is_finished
):
    finals = [
        Hypothesis(
            utterance=0,
            words=words,
            final=True,
            audio_time=0.1,
            language=code or "en",
            unknown_language=not code,
        )
        for code in languages
    ]
    monkeypatch.setattr(sync_runner, "transcribe_blocks", lambda *_, **__: iter(finals))
    (recordings / "a.wav").write_bytes(SILENCE)
    status, _, err = kiku("transcribe", recordings, "--output-dir", recordings)
    assert (status == 0) == (recordings / "a.txt").exists() == is_finished
    assert "kiku models pull" in err


def test_bad_files_are_reported_and_leave_no_output(kiku, recordings):
    odd_names = [os.fsdecode(b"\xff\n\x1b[2J"), "-x", "語" * 83]
    for name in ("blocked", *odd_names):
        (recordings / f"{name}.wav").write_bytes(SILENCE)
    (recordings / "empty.mp3").touch()
    (recordings / "gone.wav").symlink_to("absent")
    (recordings / "nan.wav").write_bytes(make_float_wav(np.array([0] * 800 + [np.nan], "f4")))
    (output := recordings / "out" / "blocked.jsonl").mkdir(parents=True)
    status, _, err = kiku(
        "transcribe", recordings, "--output-dir", output.parent, "--format", "jsonl"
    )
    summary, *failures = err.splitlines()[-5:]
    assert status == 1 and "\x1b" not in err
    assert "3 transcribed" in summary and "4 failed" in summary
    for name in ("blocked.wav", "empty.mp3", "gone.wav", "nan.wav"):
        assert any(name in line for line in failures)
    assert len(read_tree(output.parent)) == len(odd_names)


def test_a_full_disk_stops_the_batch_and_leaves_no_file(kiku, recordings, tmp_path):
    (recordings / "a.wav").write_bytes(SILENCE)
    (tmp_path / ".a.vtt.partial").symlink_to("/dev/full")
    status, _, err = kiku("transcribe", recordings, "--output-dir", tmp_path, "--format", "vtt")
    assert status == 1 and err.endswith("a.vtt: No space left on device\n")
    assert list(tmp_path.iterdir()) == [recordings]


def test_short_files_are_decoded_on_every_core(kiku, recordings, monkeypatch):
    barrier, generate_events = (
        threading.Barrier(3),
        file_transcriber.FileTranscriber.generate_events,
    )

    def generate_after_barrier(*arguments):
        barrier.wait(timeout=60)
        return generate_events(*arguments)

    monkeypatch.setattr(batch, "count_usable_cpus", lambda: barrier.parties)
    monkeypatch.setattr(file_transcriber.FileTranscriber, "generate_events", generate_after_barrier)
    for index in range(barrier.parties):
        (recordings / f"{index}.wav").write_bytes(SILENCE)
    assert "3 transcribed" in kiku("transcribe", recordings, "--output-dir", recordings).err


def test_a_killed_batch_that_is_run_again_gives_the_same_files(kiku, recordings, speech, tmp_path):
    file_count = count_usable_cpus() + 2
    for index in range(file_count):
        (recordings / "sub" / f"{index}.wav").write_bytes(speech)
    command = ["transcribe", recordings, *ALL_FORMATS, "--output-dir"]
    assert kiku(*command, tmp_path / "whole").status == 0
    with subprocess.Popen(
        [*KIKU, *command, tmp_path / "killed"], stderr=subprocess.PIPE
    ) as process:
        assert b"[1/" in process.stderr.readline()
        process.kill()
    expected, written = read_tree(tmp_path / "whole"), read_tree(tmp_path / "killed")
    missing = min(expected.keys() - written.keys())
    # What a kill inside a write leaves.
    (tmp_path / "killed" / f"sub/.{missing.removeprefix('sub/')}.partial").write_text("the")
    assert "skipped" in kiku(*command, tmp_path / "killed").err
    assert read_tree(tmp_path / "killed") == expected
