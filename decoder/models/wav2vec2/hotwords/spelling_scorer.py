"""Scores a spelling against CTC frames, smoothed by a letter confusion matrix."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.search.viterbi.network import Label, Scores
from kiku.decoder.search.viterbi.search import Graph, Search, SearchOptions
from kiku.decoder.search.viterbi.topology import Spelling, WordArc

_ALIGNMENT_OPTIONS = SearchOptions(max_active_paths=128, beam=60.0, blank_skip_threshold=np.inf)
MAX_COST = 60.0
_TEMPERATURE = 1.5  # the model's posteriors are overconfident
_VOWELS = "aeiouy"
_CONFUSABLE_GROUPS = (
    _VOWELS,
    "ckq",
    "csz",
    "gk",
    "gj",
    "bp",
    "bv",
    "fv",
    "fp",
    "dt",
    "mn",
    "lr",
    "uw",
    "vw",
)
_OFTEN_SILENT = _VOWELS + "hwr'"
# The probabilities of letter substitutions, and of deletions or insertions.
_CONFUSABLE_PROB, _SUBSTITUTION_PROB, _SILENT_DELETION_PROB, _DELETION_PROB = (
    0.1,
    0.005,
    0.04,
    0.008,
)


def build_confusion_matrix(first_pass: FirstPass) -> NDArray[np.float32]:
    """Return the matrix shaped (emitted, intended). The word separator counts as blank."""
    names = first_pass.topology.unit_names
    confusion_matrix = np.full((len(names), len(names)), _SUBSTITUTION_PROB, np.float32)
    for group in _CONFUSABLE_GROUPS:
        units = [unit for unit, name in enumerate(names) if name and name in group]
        confusion_matrix[np.ix_(units, units)] = _CONFUSABLE_PROB
    blank_units = [unit for unit, name in enumerate(names) if not name]
    deletion_probs = np.array(
        [_SILENT_DELETION_PROB if name in _OFTEN_SILENT else _DELETION_PROB for name in names]
    )
    confusion_matrix[blank_units, :], confusion_matrix[:, blank_units] = (
        deletion_probs,
        deletion_probs[:, None],
    )
    confusion_matrix[np.ix_(blank_units, blank_units)] = 1.0
    np.fill_diagonal(confusion_matrix, 1.0)
    return confusion_matrix


class SpellingScorer:
    """Scores spellings against one utterance."""

    def __init__(
        self, first_pass: FirstPass, scores: Scores, confusion_matrix: NDArray[np.float32]
    ) -> None:
        self._first_pass = first_pass
        self._best_units = scores.argmax(axis=1)
        smoothed = np.log(np.exp(scores / _TEMPERATURE) @ confusion_matrix)
        self._scores = smoothed - smoothed.max(axis=1, keepdims=True)

    def decode_greedy(self, frames: slice) -> str:
        """Return the greedy CTC output over `frames`, with no lexicon."""
        names, blank = (
            self._first_pass.topology.unit_names,
            self._first_pass.graph.network.blank_unit,
        )
        units = (unit for unit, _ in itertools.groupby(self._best_units[frames].tolist()))
        return "".join(names[unit] or " " for unit in units if unit != blank).strip()

    def compute_cost(self, spellings: Sequence[Spelling], frames: slice) -> float:
        """Return the cost of the best of `spellings` relative to the best unit of each frame."""
        if not spellings:
            return MAX_COST
        topology, model = self._first_pass.topology, self._first_pass.graph.language_model
        network = topology.compile_network([WordArc(0, 1, each, 0) for each in spellings], 2, [1])
        search = Search(
            Graph(network, [Label("-")], topology.unit_names, model), _ALIGNMENT_OPTIONS
        )
        search.decode_frames(self._scores[frames])
        paths = search.get_final_paths(ends_sentence=False)
        return min(-paths[0].score, MAX_COST) if paths else MAX_COST
