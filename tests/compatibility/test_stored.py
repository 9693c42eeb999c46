"""Words, pronunciations, commands, HMMs and settings stored in version 1 still take effect."""

import json
import shutil

import numpy as np
import pytest
import soundfile
from rapidfuzz.distance import Levenshtein

from kiku.dsp.jit import get_cache_directory
from support.daemons import Daemon, filter_finals, get_final_texts, normalize_text, read_until_end
from support.programs import KIKU

from .installation import run_command

CONFIGURATION = """
version = 1

[recognizer]
profile = "fast"
words = "words.txt"

[streams]
alternatives = 2

[journal]
path = "journal.sqlite"

[limits]
max_streams = 7

[overload]
thin_partials_lag_s = 600
skip_second_pass_lag_s = 600
refuse_streams_lag_s = 600

[[raw_inputs]]
stream = "doorbell"
fifo = "doorbell.fifo"
"""
VERSION_1_MODEL_PATTERNS = ("facebook--wav2vec2-base-960h-*-v1", "cmu-en-us-trigram-v1")
FOX = slice(51_200)
"""The first sentence of the bundled sample."""
LAZY_DOG = slice(35_840, 52_000)
"""The samples of "lazy dog" in the bundled sample."""
ACCENTED_UTTERANCE_COUNT = 8


def read_table(path):
    return dict(line.split(maxsplit=1) for line in path.read_text().splitlines())


def write_subset(corpus, names, directory):
    """Write a data directory with the utterances `names` of `corpus`."""
    audio, text = read_table(corpus / "wav.scp"), read_table(corpus / "text")
    directory.mkdir()
    (directory / "wav.scp").write_text(
        "".join(f"{name} {corpus / audio[name]}\n" for name in names)
    )
    (directory / "text").write_text("".join(f"{name} {text[name]}\n" for name in names))
    return directory


def get_digit_path(corpora, number, take):
    return corpora / "digits" / "audio" / f"george-{number}-{take:02}.flac"


def transcribe_files(*arguments):
    """Return the finals of today's `kiku transcribe`."""
    lines = run_command(*KIKU, "transcribe", "--format", "jsonl", *arguments).splitlines()
    return [event for event in map(json.loads, lines) if event["type"] == "final"]


def copy_fast_models(installation):
    """Seed the installation's cache from today's, to save a download. Links would share writes."""
    run_command(*KIKU, "models", "pull", "--profile", "fast")
    for pattern in VERSION_1_MODEL_PATTERNS:
        for source in (get_cache_directory() / "models").glob(pattern):
            if not (target := installation.cache_directory / "models" / source.name).exists():
                partial_copy = target.with_suffix(".copy")
                shutil.copytree(source, partial_copy, dirs_exist_ok=True)
                partial_copy.rename(target)


@pytest.fixture(scope="module")
def samples(sample):
    return soundfile.read(sample, dtype="int16")[0]


@pytest.fixture(scope="module")
def accented(corpora, tmp_path_factory):
    corpus = corpora / "accent-train"
    names = list(read_table(corpus / "text"))[:ACCENTED_UTTERANCE_COUNT]
    return write_subset(corpus, names, tmp_path_factory.mktemp("accent") / "data")


@pytest.fixture(scope="module")
def old_daemon(version_1, samples, accented):
    """A stopped version 1 daemon that has stored words, pronunciations and one stream."""
    copy_fast_models(version_1)
    daemon = Daemon(config=CONFIGURATION, program=[version_1.executable])
    (daemon.directory / "words.txt").write_text("Zephyr = quick\n")
    soundfile.write(take := daemon.directory / "take.wav", np.pad(samples[LAZY_DOG], 8000), 16000)
    with daemon:
        for arguments in (
            ["add", "Pangolin = brown fox :2", "Søren"],
            ["teach", "Лайка", take, "--stream", "vet"],
            ["teach", "--data", accented, "--stream", "ward"],
        ):
            run_command(version_1.executable, "words", *arguments, env=daemon.env)
        daemon.word_lists = {
            stream: run_command(version_1.executable, "words", "list", *stream, env=daemon.env)
            for stream in [(), ("--stream", "vet"), ("--stream", "ward")]
        }
        events = daemon.decode("before", samples.tobytes())
        daemon.published = [event for event in events if event.type != "partial"]
        assert daemon.stop() == 0
        yield daemon


@pytest.fixture(scope="module", params=["fast", "balanced"])
def upgraded(request, old_daemon):
    """Today's daemon on a copy of the old one's files."""
    daemon = Daemon(profile=request.param)
    ignore = shutil.ignore_patterns("run", "log", "*.fifo")
    shutil.copytree(old_daemon.directory, daemon.directory, ignore=ignore, dirs_exist_ok=True)
    with daemon:
        daemon.is_fast = request.param == "fast"
        yield daemon


def decode_text(daemon, stream, samples, **options):
    return " ".join(
        get_final_texts(daemon.decode(stream, samples.tobytes(), partials=False, **options))
    )


def test_stored_words_are_written_as_they_were_added(upgraded, samples):
    assert "Pangolin jumps" in decode_text(upgraded, "any", samples[FOX])


def test_taught_word_is_recognised_in_its_own_stream(upgraded, samples):
    assert "over the Лайка" in decode_text(upgraded, "vet", samples[FOX])
    assert "over the lazy dog" in decode_text(upgraded, "other", samples[FOX])


def test_accent_lowers_the_errors_under_fast_and_changes_nothing_elsewhere(upgraded, accented):
    errors = {"ward": 0, "other": 0}
    references = read_table(accented / "text")
    recordings = list(read_table(accented / "wav.scp").items())
    for name, path in recordings if upgraded.is_fast else recordings[:2]:
        samples, rate = soundfile.read(path, dtype="int16")
        for stream in errors:
            text = decode_text(upgraded, stream, samples, rate=rate)
            words = normalize_text(text).split()
            errors[stream] += Levenshtein.distance(words, references[name].split())
    if upgraded.is_fast:
        assert errors["ward"] < errors["other"]
    else:
        assert errors["ward"] == errors["other"]
        assert "applies only under --profile fast" in upgraded.log


def test_word_lists_are_unchanged_after_the_store_is_rewritten(upgraded, old_daemon):
    upgraded.client.add_words(["Quokka"])
    upgraded.client.remove_words(["Quokka"])
    for stream, listed in old_daemon.word_lists.items():
        assert listed and upgraded.run_command("words", "list", *stream).stdout == listed


def test_journal_is_replayed_in_full_and_continues(upgraded, old_daemon):
    assert len(get_final_texts(old_daemon.published)) == 2
    assert read_until_end(upgraded.listen("before", since=0)) == old_daemon.published
    assert upgraded.decode("after", bytes(3200))[0].seq > old_daemon.published[-1].seq


def test_configuration_applies(upgraded, samples):
    assert upgraded.client.status()["max_streams"] == 7
    events = upgraded.listen("doorbell", partials=False)
    (upgraded.directory / "doorbell.fifo").write_bytes(samples.tobytes())
    first, *others = filter_finals(read_until_end(events))
    assert "Zephyr" in first.text
    assert max(len(final.alternatives) for final in (first, *others)) == 2


def test_enrolled_commands_match_new_takes_and_keep_their_settings(version_1, corpora, tmp_path):
    names = {3: "three", 7: "七"}
    for number, name in names.items():
        takes = [get_digit_path(corpora, number, take) for take in range(4)]
        flags = ["--commands", tmp_path, "--strictness", -1]
        run_command(version_1.executable, "commands", "enroll", name, *takes, *flags)
    listing = ["commands", "list", "--json", "--commands", tmp_path]
    listed = json.loads(run_command(version_1.executable, *listing))

    takes = [get_digit_path(corpora, number, 10) for number in (3, 7, 4)]
    matched = transcribe_files("--commands", tmp_path, "--commands-only", *takes)
    assert [final.get("command") for final in matched] == ["three", "七", None]
    assert json.loads(run_command(*KIKU, *listing)).items() >= listed.items()


def test_trained_hmm_recognises_new_takes(version_1, corpora, tmp_path):
    # The labels differ from the spoken digits, so that no other model could pass.
    words = {1: "open", 4: "close", 6: "stop"}
    names = [f"george-{number}-{take:02}" for number in words for take in range(16)]
    data = write_subset(corpora / "digits", names, tmp_path / "data")
    (data / "text").write_text("".join(f"{n} {words[int(n.split('-')[1])]}\n" for n in names))
    run_command(version_1.executable, "train", data, "--out", tmp_path / "model", "--gaussians", 2)
    takes = [get_digit_path(corpora, number, 18) for number in words]
    recognised = transcribe_files("--model", tmp_path / "model", *takes)
    assert [final["text"] for final in recognised] == list(words.values())
