"""Finds the statistical centre of every phone in the corpus, after Okawa and Shirai."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.hmm.centres import CENTRE_CONTEXT_FRAMES, OFFSET_COUNT
from kiku.decoder.models.hmm.tying import (
    LEFT,
    PHONE,
    POSITION,
    RIGHT,
    STATES_PER_PHONE,
    WORD_BOUNDARY,
)
from kiku.decoder.search.viterbi.mixtures import (
    FEATURE_DIM,
    Mixtures,
    compute_log_likelihood,
    compute_log_likelihoods,
    concatenate_mixtures,
)
from kiku.dsp.cepstra import FULL_BAND, Bands, Features
from kiku.dsp.jit import compile_inline
from kiku.training.hmm.alignment import Alignment
from kiku.training.hmm.corpus import Corpus
from kiku.training.hmm.gaussians import GmmFitter, sample_evenly
from kiku.training.hmm.options import Reporter
from kiku.training.hmm.parallel import map_on_all_cores

_ITERATION_COUNT = 10
_SEARCH_FRAMES = 10
_GAUSSIANS = 4
_BACKGROUND_GAUSSIANS = 32
_MAX_BIAS_INSTANCES = 2000
_ANCHOR_PENALTY = np.float32(3.0)  # per frame between an aligned centre and its estimate


class PhoneInstances(NamedTuple):
    """The phone instances of an alignment."""

    rows: NDArray[np.int64]
    """The alignment row of each instance's first state."""
    phones: NDArray[np.int32]
    begins_word: NDArray[np.bool_]
    ends_word: NDArray[np.bool_]
    starts: NDArray[np.int64]
    ends: NDArray[np.int64]

    @classmethod
    def from_alignment(cls, alignment: Alignment) -> PhoneInstances:
        rows = np.flatnonzero(alignment.states[:, POSITION] == 0)
        states = alignment.states[rows]
        boundaries = states[:, LEFT] == WORD_BOUNDARY, states[:, RIGHT] == WORD_BOUNDARY
        ends = alignment.ends[rows + STATES_PER_PHONE - 1]
        return cls(rows, states[:, PHONE], *boundaries, alignment.starts[rows], ends)


@compile_inline
def _score_centre_frames(
    mixtures: Mixtures,
    phone: int,
    features: Features,
    background: NDArray[np.float32],
    frame_indices: NDArray[np.int64],
    scores: NDArray[np.float32],
) -> None:
    for index, frame_index in enumerate(frame_indices):
        total = 0.0
        for offset in range(OFFSET_COUNT):
            frame = min(max(frame_index + offset - CENTRE_CONTEXT_FRAMES, 0), len(features) - 1)
            total += compute_log_likelihood(
                mixtures, phone * OFFSET_COUNT + offset, features[frame]
            )
            total -= background[frame]
        scores[index] = total / OFFSET_COUNT


class CentreFitter:
    def __init__(self, corpus: Corpus, bands: Bands, instances: PhoneInstances) -> None:
        self._features = features = corpus.get_features(bands)
        # Static features only, as in the paper. With Δ, adjacent centres count the same frames
        # twice.
        self._fitter = GmmFitter(features, [np.arange(FEATURE_DIM) < bands.static_feature_count])
        self._instances_by_phone = [
            np.flatnonzero(instances.phones == n) for n in range(corpus.phone_count)
        ]
        self._background_mixture = self._fitter.fit_mixtures(
            np.arange(len(features)), _BACKGROUND_GAUSSIANS
        )
        self._background = compute_log_likelihoods(self._background_mixture, features)[:, 0].copy()
        counts = np.array([len(each) for each in self._instances_by_phone])
        self.log_prior = np.log((counts + 1) / len(features))

    def fit_mixtures(self, centres: NDArray[np.int64]) -> Mixtures:
        def fit_phone(instances: NDArray[np.int64]) -> Mixtures:
            offsets = np.arange(-CENTRE_CONTEXT_FRAMES, CENTRE_CONTEXT_FRAMES + 1)[:, None]
            frames = np.clip(centres[instances] + offsets, 0, len(self._features) - 1)
            return concatenate_mixtures(
                [self._fitter.fit_mixtures(each, _GAUSSIANS) for each in frames]
            )

        return concatenate_mixtures(
            [
                *map_on_all_cores(fit_phone, self._instances_by_phone, Reporter(), ""),
                self._background_mixture,
            ]
        )

    def compute_likelihoods(
        self, mixtures: Mixtures, frame_indices: NDArray[np.int64], max_count: int | None = None
    ) -> NDArray[np.float32]:
        """Return S(t, Y), shaped like `frame_indices`. It is NaN beyond `max_count` per phone."""
        scores = np.full(frame_indices.shape, np.nan, np.float32)

        def score_phone(phone: int) -> None:
            instances = sample_evenly(
                self._instances_by_phone[phone], max_count or len(frame_indices)
            )
            phone_scores = np.empty((len(instances), frame_indices.shape[1]), np.float32)
            frames = frame_indices[instances].ravel()
            _score_centre_frames(
                mixtures, phone, self._features, self._background, frames, phone_scores.ravel()
            )
            scores[instances] = phone_scores + self.log_prior[phone]

        map_on_all_cores(score_phone, range(len(self._instances_by_phone)), Reporter(), "")
        return scores

    def compute_bias(self, mixtures: Mixtures, centres: NDArray[np.int64]) -> NDArray[np.float32]:
        average = np.nanmean(
            self.compute_likelihoods(mixtures, centres[:, None], _MAX_BIAS_INSTANCES)
        )
        return np.asarray(self.log_prior - average, np.float32)


class Centres(NamedTuple):
    frames: NDArray[np.int64]
    """One for each phone instance."""
    likelihoods: NDArray[np.float64]
    """The mean of S over the centres, in each iteration."""
    moved: NDArray[np.float64]
    """The fraction of centres that each iteration moved."""


def estimate_centres(corpus: Corpus, alignment: Alignment) -> Centres:
    """Return the centre of each phone instance in `alignment`.

    Each starts at the midpoint, and moves one frame per iteration toward its best local maximum.
    """
    instances = PhoneInstances.from_alignment(alignment)
    fitter = CentreFitter(corpus, FULL_BAND, instances)
    centres = (instances.starts + instances.ends - 1) // 2
    shifts = np.arange(-_SEARCH_FRAMES - 1, _SEARCH_FRAMES + 2)
    likelihoods, moved = [], []
    with corpus.reporter.track_progress("Finding phoneme centres", _ITERATION_COUNT) as advance:
        for _ in range(_ITERATION_COUNT):
            scores = fitter.compute_likelihoods(
                fitter.fit_mixtures(centres), centres[:, None] + shifts
            )
            inner = scores[:, 1:-1]
            peaks = np.where((inner >= scores[:, :-2]) & (inner >= scores[:, 2:]), inner, -np.inf)
            steps = np.sign(peaks.argmax(1) - _SEARCH_FRAMES) * np.isfinite(peaks.max(1))
            previous_centres = centres.copy()
            # Adjacent centres never move together.
            for half in (slice(0, None, 2), slice(1, None, 2)):
                centres[half] = np.clip(
                    centres + steps, *_compute_centre_bounds(instances, centres)
                )[half]
            likelihoods.append(inner[:, _SEARCH_FRAMES].mean())
            moved.append((centres != previous_centres).mean())
            advance(1)
    return Centres(centres, np.array(likelihoods, np.float64), np.array(moved))


def _compute_centre_bounds(
    instances: PhoneInstances, centres: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return each centre's bounds, which keep the order and leave a frame for every state."""
    return (
        np.where(
            instances.begins_word, instances.starts + 1, np.roll(centres, 1) + STATES_PER_PHONE
        ),
        np.where(instances.ends_word, instances.ends - 2, np.roll(centres, -1) - STATES_PER_PHONE),
    )


def resegment_at_centres(alignment: Alignment, centres: NDArray[np.int64]) -> Alignment:
    """Return `alignment` with the frames between two centres divided evenly among their states."""
    instances = PhoneInstances.from_alignment(alignment)
    next_centres = np.roll(centres, -1)
    ends = np.where(
        instances.ends_word, instances.ends, next_centres - (next_centres - centres) // 3
    )
    starts = np.where(instances.begins_word, instances.starts, np.roll(ends, 1))
    boundaries = np.column_stack([starts, centres, (centres + ends) // 2, ends])
    rows = instances.rows[:, None] + np.arange(STATES_PER_PHONE)
    resegmented = Alignment(alignment.states, alignment.starts.copy(), alignment.ends.copy())
    resegmented.starts[rows], resegmented.ends[rows] = boundaries[:, :-1], boundaries[:, 1:]
    return resegmented


def compute_anchor_scores(
    phones: NDArray[np.int32], centres: NDArray[np.int64], phone_count: int, frames: slice
) -> NDArray[np.float32]:
    """Return scores, shaped (frames, phones), that anchor an alignment to `centres`."""
    distances = np.full((frames.stop - frames.start, phone_count), _SEARCH_FRAMES, np.float32)
    inside = slice(*np.searchsorted(centres, [frames.start, frames.stop]))
    for shift in range(-_SEARCH_FRAMES, _SEARCH_FRAMES + 1):
        frame_indices = np.clip(centres[inside] - frames.start + shift, 0, len(distances) - 1)
        np.minimum.at(distances, (frame_indices, phones[inside]), abs(shift))
    return -_ANCHOR_PENALTY * distances
