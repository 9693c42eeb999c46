"""Samples to hypotheses. The names in `__all__` are public; every submodule is private."""

from typing import TYPE_CHECKING, Any

from kiku.decoder.errors import ModelError
from kiku.decoder.hypothesis import Alternative, Hypothesis, Word
from kiku.dsp.errors import AudioError

if TYPE_CHECKING:
    from kiku.decoder.recognizer import Recognizer, Stream

__all__ = ["Alternative", "AudioError", "Hypothesis", "ModelError", "Recognizer", "Stream", "Word"]


def __getattr__(name: str) -> Any:
    # Imported lazily, so that commands which only connect to a daemon start without numba.
    if name in ("Recognizer", "Stream"):
        from kiku.decoder import recognizer

        return getattr(recognizer, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
