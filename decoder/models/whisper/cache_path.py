"""The Whisper models and their cache directories. This module does not import onnxruntime."""

from typing import NamedTuple

from kiku.decoder.models.cache import get_cache_directory
from kiku.decoder.models.model_names import get_network_directory_name

_FORMAT = 2


class WhisperVariant(NamedTuple):
    name: str
    mel_band_count: int
    download_bytes: int
    converted_bytes: int
    detects_speech: bool
    """Whether its no-speech token is likely in noise."""


SMALL = WhisperVariant("openai/whisper-small", 80, 970_000_000, 350_000_000, True)
TURBO = WhisperVariant("openai/whisper-large-v3-turbo", 128, 1_620_000_000, 1_000_000_000, False)
VARIANTS_BY_PROFILE = {"balanced": SMALL, "accurate": TURBO}


def get_whisper_directory_name(variant: WhisperVariant = SMALL) -> str:
    return get_network_directory_name(variant.name, _FORMAT)


def is_converted(variant: WhisperVariant = SMALL) -> bool:
    """Return whether the model can be loaded without a download."""
    return (get_cache_directory() / "models" / get_whisper_directory_name(variant)).is_dir()
