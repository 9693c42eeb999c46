"""Synthetic mixtures of training speech and other sounds, with a speech label for each frame."""

import functools
import io
import subprocess
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import soxr
from numpy.typing import NDArray
from scipy.ndimage import binary_dilation

from kiku.decoder.models.parakeet.loaded_network import FRAME_SAMPLES
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.data_directory import Utterance, read_data_directory
from kiku.training.fitting.augmentation import (
    apply_impulse_response,
    draw_impulse_response,
    simulate_telephone,
)
from kiku.training.fitting.corpus import CORPORA, read_recordings

SPEECH, NON_SPEECH, UNLABELLED = 1, 0, -1
_SPEECH_SETS = ("read-train", "accent-train", "an4-train")
_LANGUAGES, _VARIANTS = (
    ["en-us", "en-gb", "de", "es", "fr"],
    ["m1", "m3", "m7", "f2", "f4", "klatt"],
)
_UTTERANCES_PER_SET = 200
_HELD_OUT_STRIDE = 3
_SCENE_FRAMES = (40, 80)
_SPEECH_RANGE_DB, _MASKED_DB = 20.0, 8.0
"""A speech frame is within the first of its turn's peak, and at most the second below the noise."""

_read_audio = functools.cache(read_audio)


class Scene(NamedTuple):
    samples: Samples
    labels: NDArray[np.int8]
    """For each encoder frame: `SPEECH`, `NON_SPEECH` or `UNLABELLED`."""


def split_non_speech() -> tuple[list[Utterance], list[Utterance]]:
    """Return the clips of `non-speech` for fitting, and those of every third kind for testing."""
    clips = read_data_directory(CORPORA / "non-speech")
    held_out = sorted({clip.speaker for clip in clips})[::_HELD_OUT_STRIDE]
    return (
        [clip for clip in clips if clip.speaker not in held_out],
        [clip for clip in clips if clip.speaker in held_out],
    )


class SceneGenerator:
    def __init__(self, seed: int = 0, *, is_synthetic: bool = False) -> None:
        """With `is_synthetic`, espeak-ng reads the training texts in place of the recordings."""
        self._rng, self._is_synthetic = np.random.default_rng(seed), is_synthetic
        self._speech = [
            utterances[:: len(utterances) // _UTTERANCES_PER_SET]
            for utterances in (read_data_directory(CORPORA / name) for name in _SPEECH_SETS)
        ]
        self._sounds = split_non_speech()[0]
        self._ambience = [*read_recordings("noise").values(), *read_recordings("music").values()]
        self._rooms = list(read_recordings("rooms").values())

    def generate_scenes(self, count: int) -> Iterator[Scene]:
        """Yield scenes of which three in five have speech."""
        return (self._create_scene(has_speech=index % 5 < 3) for index in range(count))

    def _create_scene(self, has_speech: bool) -> Scene:
        rng = self._rng
        frame_count = int(rng.integers(*_SCENE_FRAMES))
        length = frame_count * FRAME_SAMPLES
        is_telephone = rng.random() < 0.25
        room = self._choose_item(self._rooms) if rng.random() < 0.2 else None
        if has_speech:
            foreground, labels = self._splice_turns(frame_count, room is not None)
        else:
            foreground, labels = (
                self._draw_sound(length, 0.2),
                np.full(frame_count, NON_SPEECH, np.int8),
            )
        foreground = apply_impulse_response(
            _set_level(foreground, 0), draw_impulse_response(rng, is_telephone, room)
        )
        if rng.random() < (0.7 if has_speech else 0.2):
            background = _set_level(self._draw_sound(length, 0.55), rng.uniform(-18, 6))
        else:  # a noise floor, which is digital silence for one scene in five
            floor = self._crop_samples(self._choose_item(self._ambience), length)
            background = _set_level(floor, -rng.uniform(30, 60)) * (rng.random() < 0.8)
        is_masked = _measure_levels(foreground) < _measure_levels(background) - _MASKED_DB
        labels[(labels == SPEECH) & is_masked] = UNLABELLED
        mixed = (foreground + background) * 10 ** (-rng.uniform(12, 45) / 20)
        mixed = simulate_telephone(mixed) if is_telephone else mixed
        return Scene(mixed.astype(np.float32), labels)

    def _splice_turns(self, frame_count: int, has_echo: bool) -> tuple[Samples, NDArray[np.int8]]:
        """Turns are apart or overlap, and may differ in level by 20 dB."""
        rng = self._rng
        frames = np.zeros((frame_count, FRAME_SAMPLES), np.float32)
        is_speech, is_turn = np.zeros((2, frame_count), bool)
        start = int(rng.integers(16))
        while start < frame_count:
            turn = self._draw_turn()[: frame_count - start]
            span, levels = slice(start, start + len(turn)), _measure_levels(turn.ravel())
            frames[span] += _set_level(turn, rng.normal(0, 5))
            is_speech[span] |= levels > levels.max() - _SPEECH_RANGE_DB
            is_turn[span] = True
            start += max(len(turn) + int(rng.integers(-6, 14)), 1)
        is_near = binary_dilation(is_turn, iterations=4 if has_echo else 1)
        labels = np.where(is_speech, SPEECH, np.where(is_near, UNLABELLED, NON_SPEECH))
        return frames.ravel(), labels.astype(np.int8)

    def _draw_turn(self) -> Samples:
        """Return the frames of a word or a phrase. Speeds above 1.2 imitate a child's voice."""
        rng = self._rng
        samples = self._change_speed(self._draw_utterance(), rng.uniform(0.85, 1.4))
        frames = samples[: len(samples) // FRAME_SAMPLES * FRAME_SAMPLES].reshape(-1, FRAME_SAMPLES)
        levels = _measure_levels(samples)
        audible = np.flatnonzero(levels > np.mean([levels.max(), np.quantile(levels, 0.1)]))
        frames = frames[max(audible[0] - 1, 0) : audible[-1] + 2]
        length = int(rng.integers(4, 9) if rng.random() < 0.5 else rng.integers(9, 50))
        start = self._choose_item([0, max(len(frames) - length, 0)])
        return frames[start : start + length]

    def _draw_sound(self, length: int, ambience_share: float) -> Samples:
        rng, choice = self._rng, self._rng.random()
        if choice < 0.1:  # babble
            talkers = (self._draw_utterance() for _ in range(rng.integers(8, 20)))
            return np.sum(
                [_set_level(self._crop_samples(each, length), 0) for each in talkers], axis=0
            )
        if choice < 0.18:
            return self._synthesize_tones(length)
        if choice < 0.18 + ambience_share:
            source = self._choose_item(self._ambience)
        else:
            source = _read_audio(self._choose_item(self._sounds).path)
        speed = rng.uniform(0.7, 1.3)
        return self._crop_samples(
            self._change_speed(self._crop_samples(source, 2 * length), speed), length
        )

    def _synthesize_tones(self, length: int) -> Samples:
        """One or two pulsed sine or square waves, which may glide, as in beeps and dial tones."""
        rng, time = self._rng, np.arange(length) / SAMPLE_RATE
        period_s = rng.uniform(0.15, 2)
        glide = 2 ** (self._choose_item([0, 0.5]) * np.sin(2 * np.pi * time / rng.uniform(0.3, 3)))
        hertz = np.outer(100 * 2 ** rng.uniform(0, 4.5, rng.integers(1, 3)), glide)
        waves = np.sin(2 * np.pi * np.cumsum(hertz, axis=1) / SAMPLE_RATE)
        waves = np.sign(waves) if rng.random() < 0.3 else waves
        return np.asarray(waves.sum(axis=0) * (time / period_s % 1 < rng.uniform(0.3, 1)), "f4")

    def _draw_utterance(self) -> Samples:
        utterance = self._choose_item(self._choose_item(self._speech))
        if not self._is_synthetic:
            return _read_audio(utterance.path)
        voice = f"{self._choose_item(_LANGUAGES)}+{self._choose_item(_VARIANTS)}"
        text = " ".join(utterance.text.lower().split()[:12])
        command = ["espeak-ng", "--stdout", "-v", voice, "-s", str(self._rng.integers(110, 180))]
        return read_audio(io.BytesIO(subprocess.check_output(command, input=text.encode())))

    def _choose_item[Item](self, items: list[Item]) -> Item:
        return items[self._rng.integers(len(items))]

    def _crop_samples(self, samples: Samples, length: int) -> Samples:
        """Return `length` samples from a random offset, wrapping around at the end."""
        return samples.take(self._rng.integers(len(samples)) + np.arange(length), mode="wrap")

    @staticmethod
    def _change_speed(samples: Samples, speed: float) -> Samples:
        return np.asarray(soxr.resample(samples, SAMPLE_RATE * speed, SAMPLE_RATE))


def _set_level(samples: Samples, level_db: float) -> Samples:
    return np.asarray(samples * (10 ** (level_db / 20) / (samples.std() + 1e-9)), np.float32)


def _measure_levels(samples: Samples) -> NDArray[np.float32]:
    """Return the level of each whole encoder frame, in dB."""
    frames = samples[: len(samples) // FRAME_SAMPLES * FRAME_SAMPLES].reshape(-1, FRAME_SAMPLES)
    return np.asarray(20 * np.log10(frames.std(axis=1) + 1e-7))
