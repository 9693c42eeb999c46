"""The bundled synthetic speech on which conversion calibrates each model's quantization."""

from pathlib import Path

from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import Samples

_CLIP_SAMPLES = 32_000


def read_calibration_clips() -> Samples:
    """Return three voices with several kinds of noise and reverberation: (clips, samples)."""
    return read_audio(Path(__file__).with_name("calibration.flac")).reshape(-1, _CLIP_SAMPLES)
