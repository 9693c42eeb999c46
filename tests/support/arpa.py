"""Scores text with an ARPA file through PocketSphinx, a reader that is independent of kiku's."""

import math

import numpy as np
import pocketsphinx

LOG_BASE = 1.0001


def score_with_pocketsphinx(path, sentences):
    """Return the natural log probability of each word and each sentence end."""
    model = pocketsphinx.NGramModel.readfile(str(path))
    scores = []
    for sentence in sentences:
        history = ["<s>"]
        for word in [*sentence, "</s>"]:
            scores.append(model.prob([word, *history]))
            history = [word, history[0]]
    return np.array(scores) * math.log(LOG_BASE)
