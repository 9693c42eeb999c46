"""Degraded copies of speech, and synthetic non-speech audio."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import soxr

from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.fitting.corpus import Clip, add_noise, read_recordings

_SNR_DB = 10


def create_hard_conditions(clips: Sequence[Clip]) -> dict[str, list[Clip]]:
    """Return `clips` under each condition. A directory's recordings are used in rotation."""

    def mix_directory(directory: str, mix: Callable[[Clip, Samples], Clip]) -> list[Clip]:
        return list(map(mix, clips, itertools.cycle(read_recordings(directory).values())))

    def add_background(clip: Clip, sound: Samples) -> Clip:
        return add_noise(clip, sound, _SNR_DB)

    return {
        f"noise at {_SNR_DB} dB": mix_directory("noise", add_background),
        f"music at {_SNR_DB} dB": mix_directory("music", add_background),
        "rooms": mix_directory("rooms", add_reverberation),
        "8 kHz": list(map(limit_to_8_khz, clips)),
    }


def add_reverberation(clip: Clip, response: Samples) -> Clip:
    """Convolve `clip` with the impulse `response`, keeping its level and length."""
    size = len(clip.samples) + len(response)
    spectrum = np.fft.rfft(clip.samples, size) * np.fft.rfft(response, size)
    reverberant = np.fft.irfft(spectrum, size)[np.abs(response).argmax() :][: len(clip.samples)]
    return clip._replace(
        samples=(reverberant * clip.samples.std() / reverberant.std()).astype(np.float32)
    )


def limit_to_8_khz(clip: Clip) -> Clip:
    narrowband = soxr.resample(clip.samples, SAMPLE_RATE, 8000)
    return clip._replace(samples=soxr.resample(narrowband, 8000, SAMPLE_RATE))


def synthesize_background_noise(samples: Samples, seconds: float) -> Samples:
    """Return `seconds` of noise with the spectrum and level of the quietest 0.1 s of `samples`."""
    size, length = SAMPLE_RATE // 10, round(seconds * SAMPLE_RATE)
    windows = np.lib.stride_tricks.sliding_window_view(samples, size)[:: size // 2]
    quietest = windows[windows.std(axis=1).argmin()]
    shape = np.abs(np.fft.rfft((quietest - quietest.mean()) * np.hanning(size), length))
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(shape)))
    noise = np.fft.irfft(shape * phases, length)
    return np.asarray(quietest.mean() + noise * quietest.std() / (noise.std() or 1), np.float32)


def pad_with_background(clip: Clip) -> Clip:
    """Pad `clip` with 1 s of matching background noise on each side."""
    background = synthesize_background_noise(clip.samples, 1.0)
    return clip._replace(samples=np.concatenate([background, clip.samples, background]))


def apply_gain(clip: Clip, db: float) -> Clip:
    """Scale `clip` by `db`, and quantize it to 16 bits as a recorder would."""
    steps = np.rint(clip.samples * 10 ** (db / 20) * 32768)
    return clip._replace(samples=(steps / 32768).astype(np.float32))


def synthesize_sounds() -> dict[str, Samples]:
    """Return non-speech sounds of 3 s each, by name."""
    rng = np.random.default_rng(0)
    time = np.arange(3 * SAMPLE_RATE) / SAMPLE_RATE
    pulsing = time % 0.5 > 0.25

    def synthesize_tone(
        hertz: float | np.typing.NDArray[np.float64],
    ) -> np.typing.NDArray[np.float64]:
        return np.sin(2 * np.pi * np.cumsum(hertz + 0 * time) / SAMPLE_RATE)

    sounds = {
        "digital silence": 0 * time,
        "440 Hz": synthesize_tone(440) * (time > 0.5),
        "beeps": synthesize_tone(1000) * pulsing,
        "dialling": (synthesize_tone(697 + 80 * (time // 0.5 % 3)) + synthesize_tone(1336))
        * pulsing,
        "sweep": synthesize_tone(100 * 4**time),
        "siren": np.sign(synthesize_tone(700 + 300 * np.sin(2 * np.pi * time))),
        "buzzer": np.sign(synthesize_tone(120)) * pulsing,
        "clicks": (np.arange(len(time)) % 3100 == 3000) * 4.0,
        "knocks": synthesize_tone(180) * np.exp(-40 * (time % 0.4)),
        "claps": rng.normal(size=len(time)) * np.exp(-30 * (time % 0.35)),
        "bursts of hiss": rng.normal(size=len(time)) * pulsing,
    }
    return {name: (0.2 * sound).astype(np.float32) for name, sound in sounds.items()}
