"""Estimates the probability that each word is correct."""

from collections.abc import Sequence
from difflib import SequenceMatcher
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.linear_model import load_linear_model
from kiku.decoder.models.parakeet.detokenize import PathWord

FITTED_PATH = Path(__file__).with_name("fitted.toml")
NBEST_SIZE = 4
"""The number of competing hypotheses that the features compare."""
Features = dict[str, NDArray[np.float64]]
NbestEntry = tuple[Sequence[PathWord], float]
"""A hypothesis's words, and its score."""


def compute_word_features(nbest: Sequence[NbestEntry]) -> Features:
    """Return the features of each word of the best hypothesis."""
    words = nbest[0][0]
    nll = np.array([-sum(word.log_probs) for word in words])
    log_nll = np.log(1e-3 + np.maximum(nll, 0))
    padded = np.pad(log_nll, 1, mode="edge")
    return {
        "log_nll": log_nll,
        "nll": np.minimum(nll, 4.0),
        "neighbor_log_nll": (padded[:-2] + padded[2:]) / 2,
        "utterance_log_nll": np.full(len(words), log_nll.mean()),
        "log_disagreement": np.log(1e-3 + _compute_disagreement(nbest[:NBEST_SIZE])),
        "log_tokens": np.log([len(word.log_probs) for word in words]),
        "log_letters": np.log([len(word.key) for word in words]),
    }


def _compute_disagreement(nbest: Sequence[NbestEntry]) -> NDArray[np.float64]:
    """Return, for each best word, the total posterior of the hypotheses that lack it."""
    keys = [word.key for word in nbest[0][0]]
    posteriors = np.exp([score - nbest[0][1] for _, score in nbest])
    disagreement = np.zeros(len(keys))
    for (words, _), posterior in zip(nbest[1:], posteriors[1:] / posteriors.sum(), strict=True):
        others = [word.key for word in words]
        for kind, start, end, _, _ in SequenceMatcher(None, keys, others, False).get_opcodes():
            disagreement[start:end] += posterior * (kind != "equal")
    return disagreement


def predict_confidences(nbest: Sequence[NbestEntry]) -> list[float]:
    if not nbest[0][0]:
        return []
    confidences: list[float] = (
        load_linear_model(FITTED_PATH, "word")
        .predict_probability(compute_word_features(nbest))
        .tolist()
    )
    return confidences
