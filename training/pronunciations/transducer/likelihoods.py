"""Scores speech segments against each of several texts."""

from collections.abc import Sequence

import numpy as np

from kiku.decoder.models.parakeet.encoder_output import EncoderOutput
from kiku.decoder.models.parakeet.scorers import ScorerFactory
from kiku.decoder.models.parakeet.text_scoring import score_texts
from kiku.decoder.search.transducer.search import BeamOptions
from kiku.training.pronunciations.selection import Floats

_SCORE_RANGE = 20.0  # the floor on a text's log likelihood, below the best one
_BEAM = BeamOptions(max_active_paths=8, score_threshold=_SCORE_RANGE, merges_by_word=True)


def compute_log_likelihoods(
    scorer_factory: ScorerFactory, tokens: Sequence[EncoderOutput], texts: Sequence[str]
) -> Floats:
    """Return log L(token | text) minus the token's best, shaped (tokens, texts)."""
    table = np.array([score_texts(scorer_factory, token, texts, _BEAM) for token in tokens])
    table = table.reshape(len(tokens), len(texts))
    best = table.max(axis=1, keepdims=True, initial=np.finfo(float).min)
    return np.asarray(np.maximum(table - best, -_SCORE_RANGE))
