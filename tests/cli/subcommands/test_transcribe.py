import contextlib
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from kiku.cli.support.recording_search import make_stream_names
from kiku.dsp.audio_reader import read_audio
from support.daemons import normalize_text
from support.programs import KIKU
from support.recordings import (
    convert_audio,
    convert_to_pipe,
    encode_pcm16,
    make_float_wav,
    make_wav,
    provide_source,
)

WORDS = "you don't mean that you thought me so silly"
SAMPLE_LINES = [
    "the quick brown fox jumps over the lazy dog",
    "you can read these words while i am still speaking",
]
PAUSE = np.zeros(16000, np.float32)


@pytest.fixture(scope="module")
def clip(corpora):
    return corpora / "read" / "audio" / "1688-142285-0002.flac"


@pytest.fixture(scope="module")
def speech(clip):
    return read_audio(clip)


@pytest.fixture
def kiku(kiku):
    """Like the shared fixture, but plain-text transcripts lose their case and punctuation."""

    def run_command(*arguments):
        result = kiku(*arguments)
        if "--format" in arguments:
            return result
        return result._replace(out=re.sub(r"[.,?!]", "", result.out.lower()))

    return run_command


def write_wav(path, samples):
    path.write_bytes(make_float_wav(samples))
    return path


@pytest.mark.parametrize(
    ("options", "source_type"),
    [
        ("-f wav -ar 8000 -c:a pcm_mulaw", "fifo"),
        ("-f wav -ar 96000 -c:a pcm_s24le -rf64 always", "path"),
        ("-f mp3 -ar 44100 -af pan=stereo|c1=c0", "path"),
        ("-f webm -af pan=stereo|c0=c0|c1=-1*c0", "fifo"),
        ("-f wav -af volume=0.5,dcshift=0.4", "path"),
        ("-f wav -c:a pcm_f32le -af volume=-50dB", "path"),
    ],
    ids=["telephone", "studio", "right-only", "opposite-phase", "dc-offset", "very-quiet"],
)
def test_formats_and_levels_give_the_same_transcript(options, source_type, kiku, clip, tmp_path):
    with provide_source(convert_to_pipe(clip, options), source_type, tmp_path) as path:
        assert kiku("transcribe", path) == (0, f"{WORDS}\n", "")


def test_headerless_audio_is_described_by_flags(kiku, clip, tmp_path):
    path = convert_audio(clip, tmp_path / "raw", "-f s32be -ar 22050 -ac 2")
    flags = ["--raw", "--rate", 22050, "--channels", 2, "--encoding", "s32be"]
    assert kiku("transcribe", path, *flags) == (0, f"{WORDS}\n", "")


def test_split_channels_are_merged_in_time_order(kiku, speech, sample, tmp_path):
    other = read_audio(sample)
    call = np.zeros((len(other) + 32000, 2), np.float32)
    call[: len(other), 1] = other
    call[24000 : 24000 + len(speech), 0] = speech  # overlaps the first sentence
    assert kiku("transcribe", "--split-channels", write_wav(tmp_path / "call.wav", call)).out == (
        f"call-2: {SAMPLE_LINES[0]}\ncall-1: {WORDS}\ncall-2: {SAMPLE_LINES[1]}\n"
    )


def test_an_unreadable_file_does_not_stop_the_others(kiku, clip, tmp_path):
    (tmp_path / "notes.wav").write_text("not audio")
    status, out, err = kiku(
        "transcribe", tmp_path / "notes.wav", shutil.copy(clip, tmp_path / "話")
    )
    assert (status, out) == (1, f"話: {WORDS}\n")
    assert re.fullmatch(r"kiku: .*notes.wav: not a known audio format.*\n", err)


def test_a_truncated_file_gives_its_words_and_a_warning_event(kiku, speech, tmp_path):
    (tmp_path / "cut.wav").write_bytes(make_wav(encode_pcm16(speech), length=320000))
    status, out, err = kiku("transcribe", tmp_path / "cut.wav", "--format", "jsonl")
    events = [json.loads(line) for line in out.splitlines()]
    assert [event["type"] for event in events] == ["start", "final", "warning", "end"]
    assert [event["seq"] for event in events] == [1, 2, 3, 4]
    assert (status, events[1]["stream"], normalize_text(events[1]["text"])) == (0, "cut", WORDS)
    assert re.fullmatch(r"kiku: cut: truncated: .* of 10.0 s\n", err)


def test_words_before_an_audio_error_are_printed(kiku, speech, tmp_path):
    path = write_wav(tmp_path / "a.wav", np.hstack([speech, PAUSE, PAUSE, [np.nan]]))
    status, out, err = kiku("transcribe", path)
    assert (status, out) == (1, f"{WORDS}\n")
    assert "NaN" in err


def test_audio_without_speech_is_no_error(kiku, tmp_path):
    status, out, err = kiku("transcribe", write_wav(tmp_path / "a.wav", PAUSE))
    assert (status, out) == (0, "")
    assert "no speech in 1.0 s" in err


@pytest.mark.parametrize("format", ["srt", "vtt"])
def test_ffmpeg_reads_the_subtitles_back(format, kiku, speech, tmp_path):
    path = write_wav(tmp_path / "a.wav", np.hstack([PAUSE, PAUSE, speech]))
    (tmp_path / f"a.{format}").write_text(kiku("transcribe", path, "--format", format).out)
    number, timing, *lines = (
        convert_to_pipe(tmp_path / f"a.{format}", "-f srt").decode().splitlines()
    )
    assert (number, normalize_text(" ".join(lines))) == ("1", WORDS)
    assert re.fullmatch(r"00:00:02,\d+ --> 00:00:04,\d+", timing)


def test_track_flag_selects_the_audio_track(kiku, clip, tmp_path):
    dubbed = "-f lavfi -i anullsrc=d=1 -f lavfi -i color=size=32x32:d=1 -map 2 -map 1 -map 0"
    video = convert_audio(clip, tmp_path / "film.mkv", f"{dubbed} -c:v mpeg4 -c:a flac")
    assert "--track chooses among 1, 2" in kiku("transcribe", video).err
    assert kiku("transcribe", video, "--track", 2) == (0, f"{WORDS}\n", "")
    assert kiku("transcribe", video, "--track", 0).status == 2


def test_long_video_on_stdin_is_transcribed_with_a_progress_bar(speech, tmp_path):
    path = write_wav(tmp_path / "lecture.wav", np.hstack([speech, *[PAUSE] * 40]))
    video = convert_audio(
        path, tmp_path / "film.mp4", "-f lavfi -i color=size=32x32:d=3 -c:v mpeg4"
    )
    terminal, child_terminal = os.openpty()
    with subprocess.Popen(
        [*KIKU, "transcribe", "-"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=child_terminal,
        env={**os.environ, "TERM": "xterm"},
    ) as process:
        os.close(child_terminal)
        process.stdin.write(video.read_bytes())
        process.stdin.close()
        terminal_output = b""
        with contextlib.suppress(OSError):
            while data := os.read(terminal, 4096):
                terminal_output += data
        os.close(terminal)
        assert normalize_text(process.stdout.read().decode()) == WORDS
    assert re.search(rb"stdin.*100%", terminal_output)


def test_equal_stems_get_a_suffix_that_no_other_file_has():
    files = ["a/talk.wav", "b/talk.mp3", "talk-2.wav", "-", "new\nline.wav"]
    assert make_stream_names(files) == ["talk", "talk-3", "talk-2", "stdin", "new_line"]


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--speaker-names ,", "needs names"),
        ("--speaker-names A,B,C --speakers 2", "more names than --speakers 2"),
        ("--speaker-names A --speakers off", "more names than --speakers off"),
        ("--speaker-names A,B --speakers 2 --split-channels", "names the channels"),
        (f"--speaker-names {'A,' * 17}", "17 names"),
        ("--overwrite", "needs --output-dir"),
        ("- --output-dir out", "has no name"),
        ("--tag customer", "needs --save"),
        ("--redact cards", "not one of pci"),
    ],
)
def test_conflicting_flags_are_refused(flags, cause, kiku):
    status, _, err = kiku("transcribe", "a.wav", *flags.split())
    assert status == 2 and cause in err


def test_speaker_names_imply_diarization(kiku, clip):
    result = kiku("transcribe", clip, "--speaker-names", '"Lee, MD", Patient', "--format", "md")
    assert result.out.startswith("[00:00:00] **Lee, MD:** You ")


def test_speaker_names_name_split_channels_from_the_first(kiku, speech, tmp_path):
    path = write_wav(tmp_path / "call.wav", np.stack([np.zeros_like(speech), speech], axis=1))
    result = kiku("transcribe", path, "--split-channels", "--speaker-names", "Agent,Customer")
    assert result.out == f"customer: {WORDS}\n"


@pytest.mark.parametrize("is_batch", [False, True])
def test_save_stores_each_readable_recording_with_its_tags(
    is_batch, kiku, speech, tmp_path, monkeypatch
):
    for variable in ("KIKU_STATE_DIR", "KIKU_RUNTIME_DIR", "XDG_CONFIG_HOME"):
        monkeypatch.setenv(variable, str(tmp_path / variable))
    write_wav(tmp_path / "visit.wav", speech)
    write_wav(tmp_path / "damaged.wav", np.array([0] * 800 + [np.nan], np.float32))
    flags = ["--save", "--tag", "patient-88", *["--output-dir", tmp_path / "out"] * is_batch]
    status, _, err = kiku("transcribe", tmp_path, *flags)
    (session_id,) = re.findall(r"saved \S+ as (\w+)", err)
    assert status == 1
    assert session_id in kiku("history", "list", "--tag", "patient-88").out
    assert kiku("history", "export", session_id).out == f"{WORDS}\n"
    rerun = kiku("transcribe", tmp_path / "visit.wav", *flags, "--format", "srt")
    assert f"already saved as {session_id}" in rerun.err
    assert kiku("history", "list").out.count("visit") == 1


def test_a_german_date_stays_in_one_cue(kiku, corpora):
    path = corpora.parent / "faults" / "de-date-cue.flac"
    cues = kiku("transcribe", path, "--format", "srt").out.split("\n\n")
    assert any("3. März 2024" in " ".join(cue.split()) for cue in cues), cues
