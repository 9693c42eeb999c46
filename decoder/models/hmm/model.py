"""The parameters of a trained GMM-HMM."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.hmm.pronunciation import Pronouncer
from kiku.decoder.models.hmm.tying import SILENCE, Tying
from kiku.decoder.models.linear_model import LinearModel
from kiku.decoder.search.viterbi.mixtures import (
    Emissions,
    Mixtures,
    compute_log_likelihoods,
    concatenate_mixtures,
)
from kiku.dsp.cepstra import Bands, Features

ACOUSTIC_SCALE = 0.1
"""Overlapping frames are strongly correlated. This factor brings their log likelihoods to the scale
of CTC scores, in which boosts and penalties are specified."""


@dataclass(frozen=True)
class Candidate:
    """The mixtures for one band split."""

    bands: Bands
    stream_count: int
    """Mixtures per unit: 1 for feature combination, the band count for likelihood combination."""
    units: Mixtures
    centres: Mixtures
    """One mixture for each phone and offset from its centre, followed by a background mixture."""
    centre_bias: NDArray[np.float32]
    """For each phone: its centres' log prior, less the likelihood of the average true centre."""
    clean_information: float = 0.0
    """The result of `compute_information` on the training audio."""

    @property
    def name(self) -> str:
        if not self.bands.splits:
            return "full band"
        return f"split at {' and '.join(map(str, self.bands.splits_hz))} Hz"

    def score_units(self, features: Features, first: int, count: int) -> NDArray[np.float32]:
        """Return the log likelihoods of `count` units from `first`, shaped (frames, count)."""
        stream_count = self.stream_count
        scores = compute_log_likelihoods(
            self.units, features, first * stream_count, count * stream_count
        )
        return np.asarray(scores.reshape(len(features), count, stream_count).sum(2))


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The user-editable settings in `model.json`."""

    lm_weight: float = 1.3
    word_bonus: float = -1.0
    filler_penalty: float = 5.0
    centre_weight: float = 0.0
    """w_c. It requires a model trained with `--centres`."""
    width: int = 3000
    margin: float = 13.0
    reestimate_pause: bool = True
    least_confidence: float = 0.15
    """An utterance with a lower mean word confidence is rejected as non-speech."""


@dataclass(frozen=True, kw_only=True)
class Model:
    pronouncer: Pronouncer
    tying: Tying
    self_loop_probs: NDArray[np.float32]
    """The self-loop probability of each unit."""
    speech_mean: NDArray[np.float32]
    candidates: tuple[Candidate, ...]
    between_centres: bool
    tuning: Tuning
    confidence: LinearModel

    @cached_property
    def emissions(self) -> Emissions:
        """The emissions for the search. Only silence is precomputed, because it is adapted."""
        banks = [candidate.units for candidate in self.candidates]
        offsets = np.cumsum([0, *(bank.mixture_count for bank in banks[:-1])])
        layouts = np.column_stack([offsets, [each.stream_count for each in self.candidates]])
        mixtures = concatenate_mixtures(banks) if len(banks) > 1 else banks[0]
        return Emissions(
            SILENCE + 1,
            mixtures,
            layouts.astype(np.int32),
            len(self.self_loop_probs),
            ACOUSTIC_SCALE,
        )


def compute_transition_scores(
    self_loop_probs: NDArray[np.float32],
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return the self-loop score and the exit score of each unit."""
    scale = np.float32(ACOUSTIC_SCALE)
    return scale * np.log(self_loop_probs), scale * np.log1p(-self_loop_probs)
