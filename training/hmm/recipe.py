"""The training passes, from a flat start to the final mixtures.

Each pass fits new mixtures to the previous alignment and realigns. The alignment is therefore the
only state between passes, and the only checkpoint that resuming needs.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.hmm.band_selection import compute_information, sample_speech_frames
from kiku.decoder.models.hmm.front_end import build_band_masks
from kiku.decoder.models.hmm.model import Candidate
from kiku.decoder.models.hmm.storage import deserialize_candidate, serialize_candidate
from kiku.decoder.models.hmm.tying import BACKGROUND, PHONE, SILENCE, WORD_BOUNDARY, Tying
from kiku.decoder.search.viterbi.mixtures import (
    Mixtures,
    compute_log_likelihoods,
    concatenate_mixtures,
)
from kiku.dsp.cepstra import FULL_BAND, Bands
from kiku.training.data_directory import DataError
from kiku.training.hmm.alignment import Alignment, create_flat_start, realign_corpus
from kiku.training.hmm.centres import (
    CentreFitter,
    Centres,
    PhoneInstances,
    compute_anchor_scores,
    estimate_centres,
    resegment_at_centres,
)
from kiku.training.hmm.corpus import FRAMES_PER_SECOND, Corpus
from kiku.training.hmm.gaussians import GmmFitter, sample_evenly
from kiku.training.hmm.options import TrainingOptions
from kiku.training.hmm.parallel import map_on_all_cores
from kiku.training.hmm.trees import BOTH_SIDES, PHONE_PAIRS, grow_trees
from kiku.training.hmm.workspace import Arrays

# The maximum number of Gaussians per state in each pass.
_MONOPHONE_PASSES = (1, 1, 1, 1, 1, 2, 2, 2, 4, 4)
_TIED_PASSES = (2, 4, 4)
_ANCHORED_PASSES = (2, 4)
_MONOPHONE_FRAMES = 30 * 60 * FRAMES_PER_SECOND  # of the shortest utterances
_SILENCE_GAUSSIAN_FACTOR = 2
# For context-independent states, which only free loops and band selection use.
_PHONE_GAUSSIANS = 8
_BACKGROUND_GAUSSIANS = 32
_MAX_SAMPLED_UTTERANCES = 200
_OUTLIER_DEVIATIONS = 4.0
_MIN_LOG_LIKELIHOOD_RATIO = -1.0  # the log likelihood ratio per frame against the background model


class TrainingResult(NamedTuple):
    tying: Tying
    self_loop_probs: NDArray[np.float32]
    candidates: tuple[Candidate, ...]
    centres: Centres
    unaligned: list[int]
    """The indices of the utterances that do not match their transcripts."""


class Recipe:
    def __init__(self, corpus: Corpus, options: TrainingOptions) -> None:
        self._corpus = corpus
        self._options = options
        self._monophone_tying = Tying.create_monophone(corpus.phone_count)
        self._pass_count = len(_MONOPHONE_PASSES) + 1 + len(_TIED_PASSES)
        self._pass_count += len(_ANCHORED_PASSES) * options.between_centres
        self._completed_pass_count = 0

    def run_passes(self) -> TrainingResult:
        corpus, options, run_step = self._corpus, self._options, self._corpus.workspace.run_step
        all_indices = range(len(corpus.recordings))
        alignment = self._run_pass(
            self._bootstrap_alignment(), all_indices, _MONOPHONE_PASSES[-1], None
        )
        usable = run_step("usable", lambda: {"indices": self._select_usable_utterances(alignment)})[
            "indices"
        ].tolist()
        sides: Sequence[Sequence[int]] | None = BOTH_SIDES if options.context else None
        for max_gaussians in _TIED_PASSES:
            alignment = self._run_pass(alignment, usable, max_gaussians, sides)

        instances = PhoneInstances.from_alignment(alignment)
        centres = Centres(
            **run_step("centres", lambda: estimate_centres(corpus, alignment)._asdict())
        )
        if options.between_centres:
            sides, alignment = PHONE_PAIRS, resegment_at_centres(alignment, centres.frames)
            anchor_scores = functools.partial(
                compute_anchor_scores, instances.phones, centres.frames, corpus.phone_count
            )
            for max_gaussians in _ANCHORED_PASSES:
                alignment = self._run_pass(alignment, usable, max_gaussians, sides, anchor_scores)
        tying = Tying(**run_step("tying", lambda: self._tie_states(alignment, sides)._asdict()))

        def fit_candidate(bands: Bands) -> Arrays:
            masks = build_band_masks(bands)
            masks = masks if options.combine_likelihoods else np.atleast_2d(masks.any(0))
            units = self._fit_mixtures(
                alignment, tying, bands, masks, options.max_gaussians, fit_all_units=True
            )
            fitter = CentreFitter(corpus, bands, instances)
            mixtures = fitter.fit_mixtures(centres.frames)
            bias = fitter.compute_bias(mixtures, centres.frames)
            candidate = Candidate(bands, len(masks), units, mixtures, bias)
            clean_information = self._compute_clean_information(candidate, usable)
            return serialize_candidate(
                dataclasses.replace(candidate, clean_information=clean_information)
            )

        candidates = tuple(
            deserialize_candidate(
                run_step(f"candidate-{index}", functools.partial(fit_candidate, bands))
            )
            for index, bands in enumerate(options.bands)
        )
        unaligned = np.setdiff1d(
            all_indices, self._get_utterance_indices(alignment.starts)
        ).tolist()
        return TrainingResult(
            tying, alignment.estimate_self_loop_probs(tying), candidates, centres, unaligned
        )

    def _bootstrap_alignment(self) -> Alignment:
        lengths = np.diff(self._corpus.bounds)
        order = np.argsort(lengths, kind="stable")
        count = np.searchsorted(np.cumsum(lengths[order]), _MONOPHONE_FRAMES) + 1
        shortest = np.sort(order[:count]).tolist()
        alignment = create_flat_start(self._corpus, shortest)
        for max_gaussians in _MONOPHONE_PASSES:
            alignment = self._run_pass(alignment, shortest, max_gaussians, None)
        return alignment

    def _run_pass(
        self,
        alignment: Alignment,
        indices: Sequence[int],
        max_gaussians: int,
        sides: Sequence[Sequence[int]] | None,
        anchor_scores: Callable[[slice], NDArray[np.float32]] | None = None,
    ) -> Alignment:
        self._completed_pass_count += 1
        label = f"Pass {self._completed_pass_count} of {self._pass_count}"

        def compute_alignment() -> Arrays:
            tying = self._tie_states(alignment, sides)
            mixtures = self._fit_mixtures(
                alignment, tying, FULL_BAND, build_band_masks(FULL_BAND), max_gaussians
            )
            self_loop_probs = alignment.estimate_self_loop_probs(tying)
            return realign_corpus(
                self._corpus, indices, tying, mixtures, self_loop_probs, label, anchor_scores
            )._asdict()

        realigned = Alignment(
            **self._corpus.workspace.run_step(
                f"pass-{self._completed_pass_count}", compute_alignment
            )
        )
        if not len(realigned.states):
            raise DataError("no utterance aligns with its transcript; check the utterance IDs")
        return realigned

    def _tie_states(self, alignment: Alignment, sides: Sequence[Sequence[int]] | None) -> Tying:
        if sides is None:
            return self._monophone_tying
        return grow_trees(
            self._corpus.get_features(FULL_BAND), alignment, self._corpus.phone_count, sides
        )

    def _fit_mixtures(
        self,
        alignment: Alignment,
        tying: Tying,
        bands: Bands,
        masks: NDArray[np.bool_],
        max_gaussians: int,
        *,
        fit_all_units: bool = False,
    ) -> Mixtures:
        """Return each unit's mixture. Without `fit_all_units`, unvisited ones are dummies."""
        features = self._corpus.get_features(bands)
        frames = alignment.group_frames_by_unit(tying.get_units(alignment.states), tying.unit_count)
        sizes = [max_gaussians] * tying.unit_count
        if fit_all_units:
            monophone_units = self._monophone_tying.get_units(alignment.states)
            for unit, each in enumerate(
                alignment.group_frames_by_unit(monophone_units, self._monophone_tying.unit_count)
            ):
                if not len(frames[unit]):
                    frames[unit], sizes[unit] = each, min(max_gaussians, _PHONE_GAUSSIANS)
            frames[BACKGROUND], sizes[BACKGROUND] = np.arange(len(features)), _BACKGROUND_GAUSSIANS
        sizes[SILENCE] *= _SILENCE_GAUSSIAN_FACTOR
        fitter = GmmFitter(features, list(masks))
        return concatenate_mixtures(
            map_on_all_cores(
                lambda unit: fitter.fit_mixtures(frames[unit], sizes[unit]),
                range(tying.unit_count),
                self._corpus.reporter,
                "Fitting mixtures",
            )
        )

    def _compute_clean_information(self, candidate: Candidate, indices: Sequence[int]) -> float:
        corpus, features = self._corpus, self._corpus.get_features(candidate.bands)
        sampled_features = (
            features[corpus.bounds[index] + sample_speech_frames(corpus.get_mels(index))]
            for index in sample_evenly(np.array(indices), _MAX_SAMPLED_UTTERANCES)
        )
        return float(
            np.mean([compute_information(candidate, frames) for frames in sampled_features])
        )

    def _get_utterance_indices(self, frames: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.searchsorted(self._corpus.bounds, frames, "right") - 1

    def _select_usable_utterances(self, alignment: Alignment) -> NDArray[np.int64]:
        """Return the indices of aligned utterances, except outliers that score below background."""
        features, tying = self._corpus.get_features(FULL_BAND), self._monophone_tying
        mixtures = self._fit_mixtures(
            alignment,
            tying,
            FULL_BAND,
            build_band_masks(FULL_BAND),
            _MONOPHONE_PASSES[-1],
            fit_all_units=True,
        )
        log_ratios = np.zeros(len(features))
        units = tying.get_units(alignment.states)
        for unit, frames in enumerate(alignment.group_frames_by_unit(units, tying.unit_count)):
            for scored, sign in ((unit, 1), (BACKGROUND, -1)):
                log_ratios[frames] += (
                    sign * compute_log_likelihoods(mixtures, features[frames], scored, 1)[:, 0]
                )
        frames, visits = alignment.expand_frames()
        frames = frames[
            (alignment.states[visits, PHONE] != WORD_BOUNDARY) | (log_ratios[frames] < 0)
        ]
        aligned, utterance_by_frame = np.unique(
            self._get_utterance_indices(frames), return_inverse=True
        )
        means = np.bincount(utterance_by_frame, log_ratios[frames]) / np.bincount(
            utterance_by_frame
        )
        deviation = 1.48 * np.median(np.abs(means - np.median(means)))
        return aligned[
            means
            >= min(np.median(means) - _OUTLIER_DEVIATIONS * deviation, _MIN_LOG_LIKELIHOOD_RATIO)
        ]
