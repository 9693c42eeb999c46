"""Matching and rejection, on real speech."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soxr

from kiku.decoder.custom.commands.command_set import CommandSet
from kiku.decoder.custom.commands.settings import Settings
from kiku.decoder.custom.commands.store import Store
from kiku.dsp.audio_reader import read_audio
from kiku.training.templates.enrollment import add_takes, extract_takes

HELD_OUT_TAKES = range(5, 10)


def build_command_set(recordings, **settings):
    store = Store(Settings(**settings))
    for name, clips in recordings.items():
        add_takes(store, str(name), [take for x in clips for take in extract_takes(x, "test")])
    return CommandSet(store)


@pytest.fixture(scope="module")
def digit_commands(digit_takes):
    return build_command_set({digit: digit_takes(digit) for digit in range(10)})


@pytest.fixture(scope="module")
def measure_accuracy(digit_takes):
    def compute_accuracy(commands, transform=np.asarray):
        labelled_takes = [
            (name, x) for name in commands.names for x in digit_takes(name, HELD_OUT_TAKES)
        ]
        return np.mean([commands.match_command(transform(x)) == name for name, x in labelled_takes])

    return compute_accuracy


@pytest.mark.parametrize(
    "settings", [{}, {"order": 1}, {"assignment": "linear"}, {"bands": 2}, {"bands": 3, "order": 1}]
)
def test_held_out_takes_match_with_every_setting(digit_takes, measure_accuracy, settings):
    commands = build_command_set({digit: digit_takes(digit) for digit in range(10)}, **settings)
    assert measure_accuracy(commands) >= 0.94


def test_matching_is_invariant_to_gain_and_padding(digit_commands, measure_accuracy):
    assert measure_accuracy(digit_commands, lambda x: np.pad(x * 1e-4, 9000)) >= 0.94
    assert measure_accuracy(digit_commands, lambda x: np.pad(x * 3e4, (0, 160_000))) >= 0.94


def test_commands_enrolled_in_quiet_match_in_noise(digit_commands, measure_accuracy, corpora):
    rain = read_audio(corpora / "noise" / "rain.flac")[16000:]

    def add_rain(samples):
        padded = np.pad(samples, 5600)
        noise = rain[: len(padded)]
        return padded + noise * samples.std() / noise.std() / 10

    assert measure_accuracy(digit_commands, add_rain) >= 0.9


@pytest.mark.parametrize("take_count", [2, 5])
def test_single_command_rejects_the_same_speakers_other_words(
    digit_takes, measure_accuracy, take_count
):
    accuracies, accepted = [], []
    for digit in range(10):
        commands = build_command_set({digit: digit_takes(digit, range(take_count))})
        accuracies.append(measure_accuracy(commands))
        others = [x for other in range(10) if other != digit for x in digit_takes(other, [5, 6])]
        accepted += [commands.match_command(samples) is not None for samples in others]
    assert np.mean(accuracies) >= 0.9
    assert np.mean(accepted) <= 0.08


def test_strictness_trades_misses_for_false_accepts(digit_takes):
    takes = [x for digit in range(10) for x in digit_takes(digit, HELD_OUT_TAKES)]
    counts = []
    for strictness in (-5, 0, 5):
        commands = build_command_set({1: digit_takes(1), 5: digit_takes(5)}, strictness=strictness)
        counts.append(sum(commands.match_command(samples) is not None for samples in takes))
    assert counts[0] > counts[1] > counts[2]


def test_a_command_inside_longer_speech_is_rejected(digit_commands, digit_takes):
    for digits in ("123", "747", "905"):
        assert (
            digit_commands.match_command(np.concatenate([digit_takes(d, [5])[0] for d in digits]))
            is None
        )


def test_sentences_and_non_speech_are_rejected(digit_commands, corpora):
    paths = [*sorted((corpora / "read" / "audio").iterdir())[::5], *(corpora / "sounds").iterdir()]
    assert [path.name for path in paths if digit_commands.match_command(read_audio(path))] == []


def test_wideband_takes_match_telephone_audio(corpora):
    def read_clips(word):
        return [
            read_audio(corpora / "keywords" / "audio" / f"{word}-{n:02}.opus") for n in range(5)
        ]

    recordings = {word: read_clips(word) for word in ("computer", "jarvis")}
    commands = build_command_set(recordings)
    for word, clips in recordings.items():
        narrow = [soxr.resample(soxr.resample(x, 16000, 8000), 8000, 16000) for x in clips]
        assert [commands.match_command(samples) for samples in narrow] == [word] * 5


@pytest.mark.filterwarnings("error")
def test_degenerate_audio_matches_nothing(digit_commands):
    rng = np.random.default_rng(0)
    for length in (0, 1, 159, 160, 800, 1000, 8000, 20_000):
        click = np.zeros(length)
        click[length // 2 :][:1] = 1
        for samples in (np.zeros(length), np.ones(length), click, rng.normal(size=length)):
            assert digit_commands.match_command(samples.astype(np.float32)) is None


def test_command_set_is_thread_safe(digit_commands, digit_takes):
    takes = [x for digit in range(10) for x in digit_takes(digit, HELD_OUT_TAKES)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(digit_commands.match_command, takes)) == list(
            map(digit_commands.match_command, takes)
        )


def test_sets_are_equal_when_their_takes_and_settings_are(digit_takes):
    first, same = (build_command_set({1: digit_takes(1)}) for _ in range(2))
    other_takes, stricter = {1: digit_takes(1, HELD_OUT_TAKES)}, {"strictness": 1}
    others = build_command_set(other_takes), build_command_set({1: digit_takes(1)}, **stricter)
    assert first == same
    assert len({first, same, *others}) == 3
