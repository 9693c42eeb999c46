"""The location of the converted model. This module is cheap to import."""

from pathlib import Path

from kiku.decoder.models.cache import get_cache_directory
from kiku.decoder.models.model_names import get_model_label

DEFAULT_MODEL = "nvidia/parakeet-tdt-0.6b-v3"
_FORMAT = 4


def get_directory_name(name: str = DEFAULT_MODEL) -> str:
    """Return the name of the model's directory in the cache. Its files work on every CPU."""
    return f"{get_model_label(name)}-packed-v{_FORMAT}"


def get_converted_directory(name: str = DEFAULT_MODEL) -> Path:
    return get_cache_directory() / "models" / get_directory_name(name)


def is_converted(name: str = DEFAULT_MODEL) -> bool:
    return get_converted_directory(name).is_dir()
