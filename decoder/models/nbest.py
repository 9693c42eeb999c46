"""Builds the n-best list of a final."""

import numpy as np

from kiku.decoder.hypothesis import Alternative


def build_nbest_list(
    best: str, log_scores: dict[str, float], count: int
) -> tuple[Alternative, ...]:
    """Rank texts by their log scores. `best` is always first, since it is the final's text."""
    texts = sorted(log_scores, key=lambda text: (text != best, -log_scores[text]))
    scores = np.maximum([log_scores[text] for text in texts], -1e30)
    posteriors = np.exp(np.minimum(scores - scores[0], 0.0))
    posteriors /= posteriors.sum()
    return tuple(map(Alternative, texts[:count], posteriors.tolist(), strict=False))
