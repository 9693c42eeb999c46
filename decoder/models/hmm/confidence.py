"""Word confidences for a trained HMM. Training fits the weights on held-out speech."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.hypothesis import Word
from kiku.decoder.models.hmm.model import ACOUSTIC_SCALE
from kiku.decoder.models.linear_model import LinearModel
from kiku.decoder.search.viterbi.search import PathWord

PRIOR_WEIGHTS = {"bias": -0.5, "fit": 0.5, "utterance_fit": 0.3, "log_frames": 0.5}
_TYPICAL_WORD_FRAMES = 30


def compute_word_features(words: Sequence[PathWord]) -> dict[str, NDArray[np.float64]]:
    """Return the confidence features. "fit" is the per-frame log likelihood ratio against the
    background model.

    None uses the language model, because the weights must hold for any language model or grammar.
    """
    frame_counts = np.array([max(word.end - word.start, 1) for word in words])
    log_likelihood_ratios = np.array([word.acoustic_score for word in words]) / ACOUSTIC_SCALE
    return {
        "fit": np.clip(log_likelihood_ratios / frame_counts, -10, 10),
        "utterance_fit": np.full(
            len(words), np.clip(log_likelihood_ratios.sum() / frame_counts.sum(), -10, 10)
        ),
        "log_frames": np.log(np.minimum(frame_counts / _TYPICAL_WORD_FRAMES, 2)),
    }


@dataclass(frozen=True)
class HmmConfidence:
    confidence: LinearModel
    min_confidence: float

    def predict_confidences(self, words: Sequence[PathWord]) -> NDArray[np.float64]:
        return self.confidence.predict_probability(compute_word_features(words))

    def is_speech(self, words: Sequence[Word]) -> bool:
        confidences = [word.confidence for word in words if not word.filler]
        return bool(confidences) and sum(confidences) >= self.min_confidence * len(confidences)
