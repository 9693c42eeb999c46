"""Checks for the libraries that pyproject.toml installs only on Python 3.14."""

import sys
from collections.abc import Sequence
from importlib.util import find_spec

from kiku.decoder.errors import LanguageError, ModelError
from kiku.decoder.options import FAST_MODEL
from kiku.decoder.text.languages import LANGUAGE_NAMES

_ONNX_LIBRARIES = ("onnx", "onnxruntime")


def require_wav2vec2_libraries(model_name: str = FAST_MODEL) -> None:
    """Raise `ModelError` if a library that wav2vec2 needs is not installed."""
    if missing := _find_missing(_ONNX_LIBRARIES):
        feature = "the fast profile" if model_name == FAST_MODEL else model_name
        raise ModelError(_format_error(feature, missing))


def require_whisper_libraries(language: str) -> None:
    """Raise `LanguageError` if a library that Whisper needs for `language` is not installed."""
    if missing := find_missing_whisper_libraries(language):
        raise LanguageError(_format_error(LANGUAGE_NAMES.get(language, "Whisper"), missing))


def find_missing_whisper_libraries(language: str) -> list[str]:
    return _find_missing((*_ONNX_LIBRARIES, "opencc") if language == "zh" else _ONNX_LIBRARIES)


def _find_missing(libraries: Sequence[str]) -> list[str]:
    """Return those of `libraries` that are not installed, without importing any."""
    return [library for library in libraries if find_spec(library) is None]


def _format_error(feature: str, missing: Sequence[str]) -> str:
    *others, last = missing
    names = f"{', '.join(others)} and {last}" if others else last
    version = f"{sys.version_info.major}.{sys.version_info.minor}"
    return (
        f"{feature} needs {names}, which this Python {version} environment lacks; "
        f"install kiku on Python 3.14, which has {'them' if others else 'it'}"
    )
