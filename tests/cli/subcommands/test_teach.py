"""`kiku words teach`, from files, a data directory and a microphone."""

import re
import tempfile

import numpy as np
import pytest
import soundfile

from kiku.cli.support import recording
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.errors import AudioError
from support.daemons import clear_stored_words, get_final_texts, get_shared_daemon, normalize_text
from support.pulse import SOURCE, run_pulse_server
from support.recordings import encode_pcm16


@pytest.fixture(autouse=True)
def _isolate_from_daemon(monkeypatch, tmp_path):
    with tempfile.TemporaryDirectory() as sockets:
        monkeypatch.setenv("KIKU_RUNTIME_DIR", sockets)
        monkeypatch.setenv("KIKU_STATE_DIR", str(tmp_path / "state"))
        yield


@pytest.fixture(scope="module")
def takes(fast_recognizer, sample):
    """Segments of the synthetic sample, keyed by their text."""
    samples = read_audio(sample)
    words = {
        word.word: word for final in fast_recognizer.transcribe(sample) for word in final.words
    }

    def extract_segment(first, last, pre_roll_s, post_roll_s):
        start, end = (
            round(16000 * (words[first].start - pre_roll_s)),
            round(16000 * (words[last].end + post_roll_s)),
        )
        return np.pad(samples[start:end], 8000)

    # The "g" is released well after the last letter of "dog" is spelled.
    # Audio before "lazy" would include the end of "the".
    return {
        "lazy dog": extract_segment("lazy", "dog", 0, 0.25),
        "you can": extract_segment("you", "can", 0.06, 0.1),
    }


@pytest.fixture
def dog(takes, tmp_path):
    soundfile.write(tmp_path / "dog.wav", takes["lazy dog"], 16000)
    return tmp_path / "dog.wav"


@pytest.mark.parametrize("flags", [[], ["--profile", "fast"]], ids=["default", "fast"])
def test_word_outside_the_model_alphabet_is_recognized_after_teaching(flags, kiku, dog, fox_path):
    status, out, _ = kiku("words", "teach", "Лайка", dog, *flags)
    assert status == 0
    assert 'learned "lazy dog"' in out
    assert re.search(r'(?i)was "lazy dog\W?", is now "Лайка\W?"', out)
    assert "jumps over the Лайка" in kiku("transcribe", fox_path, *flags).out
    assert kiku("words", "remove", "Лайка").status == 0
    assert "jumps over the lazy dog" in kiku("transcribe", fox_path, *flags).out


def test_a_running_daemon_uses_a_taught_word_at_once(kiku, dog, takes, monkeypatch):
    daemon = get_shared_daemon()
    monkeypatch.setenv("KIKU_RUNTIME_DIR", str(daemon.runtime_dir))
    try:
        assert kiku("words", "teach", "Siobhán", dog, "--stream", "vet").status == 0
        [taught_text] = get_final_texts(daemon.decode("vet", encode_pcm16(takes["lazy dog"])))
        [other_text] = get_final_texts(daemon.decode("other", encode_pcm16(takes["lazy dog"])))
        assert normalize_text(taught_text) == "siobhán"
        assert normalize_text(other_text) == "lazy dog"
    finally:
        kiku("words", "remove", "--all", "--stream", "vet")
        clear_stored_words(daemon)


def test_variant_confusable_with_common_speech_is_dropped_and_reported(kiku, takes, tmp_path):
    soundfile.write(tmp_path / "two.wav", np.tile(takes["you can"], 2), 16000)
    _, out, _ = kiku("words", "teach", "Zebedee", tmp_path / "two.wav", "--dry-run")
    assert "said 2 time(s)" in out and 'would swallow "you can"' in out
    assert kiku("words", "list").out == ""


def test_name_learned_from_real_takes_is_recognized_in_other_takes(kiku, corpora):
    clips = [corpora / "keywords" / "audio" / f"snowboy-0{index}.opus" for index in range(5)]
    assert kiku("words", "teach", "Xueqiu", *clips[:2]).status == 0
    assert kiku("transcribe", *clips[2:]).out.count("Xueqiu") >= 2


def test_a_data_directory_teaches_its_frequent_words(kiku, sample, tmp_path):
    (tmp_path / "wav.scp").write_text(f"r {sample}\n")
    (tmp_path / "segments").write_text("a r 0 3.5\nb r 0 3.6\nc r 0 0.1\n")
    line = "The quick brown fox jumps over the, um, lazy duck."
    (tmp_path / "text").write_text(f"a {line}\nb {line}\nc {line}\n")
    status, out, err = kiku("words", "teach", tmp_path)
    assert status == 0 and "c is left out" in err and "--stream keeps it to one" in err
    assert 'duck, said 2 time(s)\n  learned "dog"' in out
    assert kiku("words", "list").out.startswith("# an accent: ")


def test_invalid_input_prints_one_error_line_and_stores_nothing(kiku, dog, tmp_path):
    soundfile.write(silence := tmp_path / "silence.wav", np.zeros(16000), 16000)
    soundfile.write(trimmed := tmp_path / "trimmed.wav", np.sin(np.arange(4800) / 9) / 9, 16000)
    for arguments, cause in [
        ([], "either a WORD or --data"),
        (["word", "--data", tmp_path], "either a WORD or --data"),
        ([dog], "give the word first"),
        (["--data", tmp_path], "wav.scp is missing"),
        (["word", silence], "silence.wav: there is no speech"),
        (["word", trimmed], "no moment of quiet around it"),
        (["word", dog, "--takes", "2"], "give no files"),
        (["# word", dog], "one word or phrase"),
    ]:
        status, _, err = kiku("words", "teach", *arguments)
        assert status and cause in err and err.count("\n") == 1
    assert kiku("words", "list").out == ""


def test_segmentation_ignores_block_size_and_clicks(takes):
    click = np.pad(np.hanning(480) * np.sin(np.arange(480)), 20_000)
    audio = np.concatenate([click, takes["lazy dog"], np.zeros(9000), takes["you can"], click])
    audio = (audio + np.random.default_rng(0).normal(0, 1e-3, len(audio))).astype(np.float32)
    unchunked, segmenter = (
        list(recording.TakeSegmenter().add_samples(audio)),
        recording.TakeSegmenter(),
    )
    chunked = [
        take for block in np.array_split(audio, 311) for take in segmenter.add_samples(block)
    ]
    assert (
        len(unchunked) == 2
        and all(map(np.array_equal, unchunked, chunked, strict=True))
        and len(chunked) == 2
    )


@pytest.fixture
def pulse(monkeypatch):
    with run_pulse_server() as server:
        for name, value in server.env.items():
            monkeypatch.setenv(name, value)
        yield server


def test_takes_are_prompted_and_recorded_from_the_microphone(kiku, pulse, takes, monkeypatch):
    prompts = []

    def play_on_prompt(prompt):
        prompts.append(prompt)
        if prompt.startswith("take"):
            pulse.play(takes["lazy dog"])

    monkeypatch.setattr(recording, "print_notice", play_on_prompt)
    status, out, _ = kiku("words", "teach", "Fido", "--takes", "2", "--mic", SOURCE)
    assert status == 0 and out.count('is now "Fido') == 2
    assert 'take 2 of 2: say "Fido", then pause' in prompts

    monkeypatch.setattr(recording, "print_notice", prompts.append)
    monkeypatch.setattr(recording, "SPEECH_TIMEOUT_S", 1.0)
    with pytest.raises(AudioError, match="heard no speech"):
        recording.record_takes("Fido", 1, SOURCE)
