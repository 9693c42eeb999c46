"""Simulated conversations from the training sets, with telephone channels, noise and
reverberation."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
from numpy.typing import NDArray

from kiku.decoder.models.parakeet.loaded_network import FRAME_SAMPLES
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.data_directory import read_data_directory
from kiku.training.fitting.augmentation import (
    apply_impulse_response,
    draw_impulse_response,
    simulate_telephone,
)
from kiku.training.fitting.corpus import CORPORA, read_recordings

NO_SPEAKER = -1
_SET_WEIGHTS = {"read-train": 0.4, "accent-train": 0.25, "an4-train": 0.35}
_SPEEDS = (0.88, 1.0, 1.12)
"""Speed perturbation changes the pitch and the formants, so each speed is a separate speaker."""
_CONDITIONS = ("clean", "telephone", "noise", "room", "telephone")
_UTTERANCE_COUNT = 12  # per speaker; reading them takes as long as encoding them
_WINDOW_COUNT = 4
_DYNAMIC_RANGE_DB, _ABOVE_FLOOR_DB = 28.0, 6.0


class Speaker(NamedTuple):
    paths: tuple[Path, ...]
    speed: float


class Window(NamedTuple):
    """The encoder's input for one final."""

    samples: Samples
    speaker_ids: NDArray[np.intp]
    """For each encoder frame, the active speaker's ID, or `NO_SPEAKER`."""


Scene = list[Window]
"""Two speakers, each with one fixed microphone."""


def generate_scenes(count: int, seed: int = 0) -> Iterator[Scene]:
    rng = np.random.default_rng(seed)
    speakers, weights = _collect_speakers()
    noises, room_responses = (
        list(read_recordings(directory).values()) for directory in ("noise", "rooms")
    )
    for index in range(count):
        condition = _CONDITIONS[index % len(_CONDITIONS)]
        pair = rng.choice(len(speakers), 2, replace=False, p=weights).tolist()
        room_response = (
            room_responses[rng.integers(len(room_responses))] if condition == "room" else None
        )
        sides = {
            speaker_id: (
                speakers[speaker_id],
                draw_impulse_response(rng, condition == "telephone", room_response),
            )
            for speaker_id in pair
        }
        noise = noises[rng.integers(len(noises))]
        snr_db = rng.uniform(8, 22) if condition == "noise" else rng.uniform(28, 60)
        windows = []
        for _ in range(_WINDOW_COUNT):
            clean, labels = _draw_window(rng, sides)
            background = np.resize(noise[rng.integers(len(noise) // 2) :], len(clean))
            mixture = clean + background * (clean.std() / background.std() * 10 ** (-snr_db / 20))
            mixture = simulate_telephone(mixture) if condition == "telephone" else mixture
            windows.append(Window(mixture.astype(np.float32), labels))
        yield windows


def _collect_speakers() -> tuple[list[Speaker], list[float]]:
    speakers, weights = [], []
    for name, weight in _SET_WEIGHTS.items():
        paths: dict[str, list[Path]] = {}
        for utterance in read_data_directory(CORPORA / name):
            paths.setdefault(utterance.speaker, []).append(utterance.path)
        set_speakers = [
            Speaker(tuple(each[:_UTTERANCE_COUNT]), speed)
            for each in paths.values()
            for speed in _SPEEDS
        ]
        speakers += set_speakers
        weights += [weight / len(set_speakers)] * len(set_speakers)
    return speakers, weights


def _draw_window(rng: np.random.Generator, sides: dict[int, tuple[Speaker, Samples]]) -> Window:
    """Draw a few turns.

    The encoder's input is normalized over all of them, which the fit must ignore.
    """
    speaker_ids, turns = list(sides), []
    labels: list[NDArray[np.intp]] = []
    side, target_frame_count = int(rng.integers(2)), rng.integers(30, 90)
    while sum(len(each) for each in labels) < target_frame_count:
        speaker, response = sides[speaker_ids[side]]
        samples, is_speech = _draw_turn(rng, speaker)
        pause = int(rng.integers(1, 8))
        samples = np.pad(samples, (0, pause * FRAME_SAMPLES))
        turns.append(apply_impulse_response(samples, response))
        labels.append(np.where(np.pad(is_speech, (0, pause)), speaker_ids[side], NO_SPEAKER))
        side ^= rng.random() < 0.5
    return Window(np.concatenate(turns), np.concatenate(labels))


def _draw_turn(rng: np.random.Generator, speaker: Speaker) -> tuple[Samples, NDArray[np.bool_]]:
    """Return up to 4 s of an utterance, and which of its frames are speech."""
    samples = _read_cached_audio(speaker.paths[rng.integers(len(speaker.paths))])
    # Conversational speech varies more than read speech, in pitch, vocal effort and direction.
    speed = speaker.speed * rng.uniform(0.985, 1.015)
    samples = soxr.resample(samples, SAMPLE_RATE * speed, SAMPLE_RATE)
    samples[1:] += rng.uniform(-0.25, 0.25) * samples[:-1]
    frames = samples[: len(samples) // FRAME_SAMPLES * FRAME_SAMPLES].reshape(-1, FRAME_SAMPLES)
    levels = 20 * np.log10(frames.std(axis=1) + 1e-6)
    threshold = max(levels.max() - _DYNAMIC_RANGE_DB, np.quantile(levels, 0.05) + _ABOVE_FLOOR_DB)
    is_speech = levels >= min(threshold, levels.max())
    first, last = np.flatnonzero(is_speech)[[0, -1]]
    length = rng.integers(6, 50)
    start = rng.integers(max(first - 2, 0), max(last + 2 - length, first) + 1)
    kept = slice(start, min(start + length, last + 3))
    loudness = frames[is_speech].std() * 10 ** (rng.normal(0, 3) / 20)
    return frames[kept].ravel() * (0.05 / loudness), is_speech[kept]


@functools.cache
def _read_cached_audio(path: Path) -> Samples:
    return read_audio(path)
