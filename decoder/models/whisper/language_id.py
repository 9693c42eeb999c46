"""Identifies the spoken language from the first token of Whisper's decoder, and from its text."""

import heapq
import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from kiku.decoder.models.interface import CancellationCheck
from kiku.decoder.models.whisper.network import TokenScorer
from kiku.decoder.models.whisper.search import run_beam_search
from kiku.dsp.resampling import Samples

_CERTAIN_PROBABILITY = 0.9
"""Below this, the preceding speech is encoded too, and gives the prior."""
_SWITCH_PROBABILITY = 0.1
"""That an utterance's language is independent of that of the preceding speech."""
_MAX_CANDIDATES, _MIN_CANDIDATE_PROBABILITY = 4, 0.05
_TEXT_WEIGHT = 5.0
"""For a text's score per token. Its total score would favor a language that gives no text."""


def compute_language_posterior(
    token_scorer: TokenScorer, previous_samples: Samples
) -> dict[str, float]:
    """Return each language's probability. `previous_samples` are the stream's preceding speech."""
    whisper, posterior = token_scorer.whisper, _compute_probabilities(token_scorer)
    if len(previous_samples) and posterior.max() < _CERTAIN_PROBABILITY:
        previous = _compute_probabilities(TokenScorer(whisper, previous_samples))
        posterior *= (1 - _SWITCH_PROBABILITY) * previous + _SWITCH_PROBABILITY / len(previous)
        posterior /= posterior.sum()
    return dict(zip(whisper.vocabulary.languages, posterior.tolist(), strict=True))


def select_language(
    token_scorer: TokenScorer, posterior: Mapping[str, float], check: CancellationCheck
) -> str:
    """Return a language of `posterior`. If none is certain, decode the likeliest ones greedily,
    since the first token confuses neighboring languages, and a wrong one gives an unlikely text."""
    best, *others = heapq.nlargest(_MAX_CANDIDATES, posterior, key=posterior.__getitem__)
    others = [code for code in others if posterior[code] >= _MIN_CANDIDATE_PROBABILITY]
    if posterior[best] >= _CERTAIN_PROBABILITY or not others:
        return best

    def score_language(code: str) -> float:
        prefix = token_scorer.whisper.vocabulary.build_prefix(code)
        text = run_beam_search(token_scorer, prefix, 1, check)[0]
        return math.log(posterior[code]) + _TEXT_WEIGHT * text.score / max(len(text.tokens), 1)

    return max([best, *others], key=score_language)


def _compute_probabilities(token_scorer: TokenScorer) -> NDArray[np.float64]:
    tokens = list(token_scorer.whisper.vocabulary.languages.values())
    return np.asarray(softmax(token_scorer.first_log_probs[tokens]), np.float64)
