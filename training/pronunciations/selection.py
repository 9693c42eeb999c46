"""Selects which of a word's candidate variants to keep. All scores are natural logs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class CandidateScores(NamedTuple):
    baseline: Floats
    """Each token's log likelihood with the dictionary's forms, which are always kept."""
    log_likelihoods: Floats
    """(tokens, candidates): the log likelihood with each candidate, minus the candidate's cost."""
    penalties: Floats
    """(neighbors, candidates): the margin by which each would beat a neighbor's own word, or 0."""


def select_candidates(scores: CandidateScores, max_count: int, penalty_weight: float) -> list[int]:
    """Greedily select up to `max_count` candidates that maximize

        Σ tokens max chosen log likelihood  −  penalty_weight × Σ neighbors max chosen penalty

    Each must increase that sum. A `penalty_weight` of 0 gives plain clustering.
    """
    best, penalty = scores.baseline, np.zeros(len(scores.penalties))
    chosen: list[int] = []
    while len(chosen) < min(max_count, scores.log_likelihoods.shape[1]):
        gain = np.maximum(scores.log_likelihoods - best[:, None], 0).sum(axis=0)
        gain -= penalty_weight * np.maximum(scores.penalties - penalty[:, None], 0).sum(axis=0)
        winner = int(gain.argmax())
        if gain[winner] <= 0:
            break
        chosen.append(winner)
        best = np.maximum(best, scores.log_likelihoods[:, winner])
        penalty = np.maximum(penalty, scores.penalties[:, winner])
    return chosen
