"""Word confidence estimation for wav2vec2."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.hypothesis import Word
from kiku.decoder.models.linear_model import load_linear_model
from kiku.decoder.models.wav2vec2.nonspeech_rejection import is_speech
from kiku.decoder.search.viterbi.search import PathWord

FITTED_PATH = Path(__file__).with_name("fitted.toml")


def compute_word_features(words: Sequence[PathWord]) -> dict[str, NDArray[np.float64]]:
    nll = np.array([max(-word.acoustic_score, 0.0) for word in words])
    letter_counts = np.array([len(word.text) for word in words])
    log_nll = np.log(0.1 + nll)
    padded = np.pad(log_nll, 1, mode="edge")
    return {
        "log_nll": log_nll,
        "nll_per_letter": np.minimum(nll / letter_counts, 3.0),
        "neighbour_log_nll": (padded[:-2] + padded[2:]) / 2,
        "utterance_log_nll": np.full(len(words), np.log(0.01 + nll.sum() / letter_counts.sum())),
        "log_letters": np.log(letter_counts),
        "trigram": np.array([word.lm_log_prob for word in words]),
        "spelled": np.array([word.spelled for word in words], float),
    }


class CtcConfidence:
    def predict_confidences(self, words: Sequence[PathWord]) -> NDArray[np.float64]:
        return load_linear_model(FITTED_PATH, "first_pass_confidence").predict_probability(
            compute_word_features(words)
        )

    def is_speech(self, words: Sequence[Word]) -> bool:
        return is_speech(words)
