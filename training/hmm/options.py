"""Training options and progress callbacks."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kiku.dsp.cepstra import FULL_BAND, Bands

AUTO_BANDS = (
    FULL_BAND,
    Bands.split_at_frequencies(1100),
    Bands.split_evenly(2),
    Bands.split_at_frequencies(2853),
    Bands.split_evenly(3),
)


@dataclass(frozen=True, kw_only=True)
class TrainingOptions:
    dictionary: Path | None = None
    letters: bool = False
    fillers: Path | None = None
    bands: tuple[Bands, ...] = (FULL_BAND,)
    """With several, each stream selects one at run time."""
    combine_likelihoods: bool = False
    between_centres: bool = False
    centre_weight: float = 1.0
    context: bool = True
    """False trains context-independent phones."""
    max_gaussians: int = 16
    """The maximum per state. A state with few frames gets fewer."""
    held_out_fraction: float = 0.05


class Reporter(NamedTuple):
    log_notice: Callable[[str], None] = lambda _: None
    track_progress: Callable[[str, float], AbstractContextManager[Callable[[float], None]]] = (
        lambda *_: contextlib.nullcontext(lambda _: None)
    )
    """Takes a label and a total, and yields the function that advances the progress bar."""
