"""Assigns each training frame to a state, by a flat start and then by Viterbi alignment."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.hmm.front_end import classify_frames
from kiku.decoder.models.hmm.model import ACOUSTIC_SCALE
from kiku.decoder.models.hmm.tying import WORD_BOUNDARY, Tying, expand_phone_states
from kiku.decoder.search.viterbi.mixtures import FEATURE_DIM, REFERENCE_COLUMN, Emissions, Mixtures
from kiku.dsp.cepstra import FULL_BAND
from kiku.training.hmm.corpus import Corpus
from kiku.training.hmm.parallel import map_on_all_cores


class Alignment(NamedTuple):
    """A row for each visit to a state. An utterance that could not be aligned has none."""

    states: NDArray[np.int32]
    """(visits, 4), as `expand_phone_states` returns them."""
    starts: NDArray[np.int64]
    ends: NDArray[np.int64]

    def expand_frames(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return the index of every aligned frame, and the visit that each belongs to."""
        lengths = self.ends - self.starts
        visits = np.repeat(np.arange(len(lengths)), lengths)
        return np.arange(len(visits)) + (self.ends - np.cumsum(lengths))[visits], visits

    def group_frames_by_unit(
        self, units: NDArray[np.int32], unit_count: int
    ) -> list[NDArray[np.int64]]:
        frames, visits = self.expand_frames()
        counts = np.bincount(units[visits], minlength=unit_count)
        return np.split(frames[np.argsort(units[visits], kind="stable")], np.cumsum(counts)[:-1])

    def estimate_self_loop_probs(self, tying: Tying) -> NDArray[np.float32]:
        units = tying.get_units(self.states)
        visit_counts = np.bincount(units, minlength=tying.unit_count) + 1
        frame_counts = np.bincount(units, self.ends - self.starts, tying.unit_count) + 3
        return np.asarray(1 - visit_counts / frame_counts, np.float32)


def _concatenate_alignments(parts: Sequence[Alignment | None]) -> Alignment:
    empty = Alignment(np.zeros((0, 4), np.int32), *np.zeros((2, 0), np.int64))
    columns = zip(empty, *(part for part in parts if part is not None), strict=True)
    return Alignment(*map(np.concatenate, columns))


def create_flat_start(corpus: Corpus, indices: Sequence[int]) -> Alignment:
    """Align low-energy frames to silence, and divide the rest equally among the states."""
    parts = []
    for index in indices:
        states, _ = expand_phone_states(
            [
                pronunciations[0]
                for pronunciations in corpus.recordings[index].example.pronunciations
            ]
        )
        is_speech = ~classify_frames(corpus.get_mels(index)).silence
        rows = np.full(len(is_speech), len(states))
        rows[is_speech] = np.arange(is_speech.sum()) * len(states) // max(int(is_speech.sum()), 1)
        starts = np.flatnonzero(np.diff(rows, prepend=-1))
        states = np.concatenate([states, np.full((1, 4), WORD_BOUNDARY, np.int32)])[rows[starts]]
        boundaries = corpus.bounds[index] + np.append(starts, len(rows))
        parts.append(Alignment(states, boundaries[:-1], boundaries[1:]))
    return _concatenate_alignments(parts)


def realign_corpus(
    corpus: Corpus,
    indices: Sequence[int],
    tying: Tying,
    mixtures: Mixtures,
    self_loop_probs: NDArray[np.float32],
    label: str,
    centre_scores: Callable[[slice], NDArray[np.float32]] | None = None,
) -> Alignment:
    """Return a Viterbi alignment with the full-band `mixtures`.

    `centre_scores` returns scores shaped (frames, phones), which are added at phone centres.
    """
    features = corpus.get_features(FULL_BAND)
    emissions = Emissions(
        0, mixtures, np.array([[0, 1]], np.int32), len(self_loop_probs), ACOUSTIC_SCALE
    )

    def align_utterance(index: int) -> Alignment | None:
        frames, graph = corpus.get_frame_range(index), corpus.alignment_graphs[index]
        column_count = (1 + corpus.phone_count if centre_scores else 0) - REFERENCE_COLUMN
        scores = np.zeros((frames.stop - frames.start, column_count), np.float32)
        scores[:, -FEATURE_DIM:] = features[frames]
        if centre_scores:
            scores[:, 1:REFERENCE_COLUMN] = centre_scores(frames)
        units = tying.get_units(graph.states)
        visits = graph.align_frames(
            scores, units, self_loop_probs, emissions, with_centres=bool(centre_scores)
        )
        if visits is None:
            return None
        boundaries = np.append(frames.start + visits.starts.astype(np.int64), frames.stop)
        return Alignment(graph.states[visits.states], boundaries[:-1], boundaries[1:])

    return _concatenate_alignments(
        map_on_all_cores(align_utterance, indices, corpus.reporter, label)
    )
