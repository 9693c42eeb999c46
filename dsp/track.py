"""The format-independent representation of an opened audio track."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from kiku.dsp.errors import AudioError
from kiku.dsp.resampling import Samples

type Warn = Callable[[str], None]


class Block(NamedTuple):
    """The rate and channel count can change between blocks, as in concatenated recordings."""

    rate: int
    samples: Samples  # (channels, n)


class Track(NamedTuple):
    channels: int
    duration_s: float | None
    blocks: Iterator[Block]


def check_track_number(track_number: int | None) -> None:
    if track_number is not None and (type(track_number) is not int or track_number < 1):
        raise ValueError(f"track must be a whole number from 1, not {track_number!r:.20}")


def check_single_track(track_number: int | None) -> None:
    if track_number not in (None, 1):
        raise AudioError(f"there is no audio track {track_number}; it has only one")


def format_truncation_warning(decoded_s: float, declared_s: float | None = None) -> str:
    declared = "" if declared_s is None else f" of {declared_s:.1f} s"
    return f"truncated: the audio ends after {decoded_s:.1f} s{declared}"
