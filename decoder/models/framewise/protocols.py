"""Confidence estimation and final scoring, which each kind of acoustic model implements."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.hypothesis import Word
from kiku.decoder.models.framewise.acoustic import AcousticModel
from kiku.decoder.models.interface import CancellationCheck, Segment
from kiku.decoder.search.viterbi.network import Scores
from kiku.decoder.search.viterbi.search import Graph, PathWord


class ConfidenceModel(Protocol):
    def predict_confidences(self, words: Sequence[PathWord]) -> NDArray[np.float64]:
        """Return the probability that each word is correct."""

    def is_speech(self, words: Sequence[Word]) -> bool:
        """Return whether `words` come from speech, and not from another sound."""


class FinalScoring(Protocol):
    """Adjusts the scores of a complete utterance before the final search."""

    def score_segment(
        self, acoustic: AcousticModel, segment: Segment, check: CancellationCheck
    ) -> Scores: ...

    def scale_scores(self, scores: Scores, segment: Segment, graph: Graph) -> tuple[Scores, float]:
        """Return the scores to search, and the acoustic scale that was applied to them."""
