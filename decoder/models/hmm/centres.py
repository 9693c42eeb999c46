"""The likelihood that a frame is a phone's centre, after Okawa and Shirai.

S(t, Y) is the mean over k = -3..3 of log p(Y's centre is at t | x[t + k]).
"""

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.hmm.model import Candidate
from kiku.decoder.search.viterbi.mixtures import compute_log_likelihoods
from kiku.dsp.cepstra import Features

CENTRE_CONTEXT_FRAMES = 3
OFFSET_COUNT = 2 * CENTRE_CONTEXT_FRAMES + 1
FIRST_CENTRE_COLUMN = 1
"""A frame's scores hold the silence score, and then one column for each phone's centre."""


def compute_centre_likelihoods(candidate: Candidate, features: Features) -> NDArray[np.float32]:
    """Return S, shaped (frames, phones), offset so that an average true centre scores 0.

    The paper's S is always negative. That is harmless for isolated words, but in continuous speech
    it would favour the hypothesis with the fewest phones.
    """
    frame_count, phone_count = len(features), len(candidate.centre_bias)
    scores = compute_log_likelihoods(candidate.centres, features)
    ratios = (scores[:, :-1] - scores[:, -1:]).reshape(frame_count, phone_count, OFFSET_COUNT)
    total = np.zeros((frame_count, phone_count), np.float32)
    for offset in range(OFFSET_COUNT):
        frames = np.clip(
            np.arange(frame_count) + offset - CENTRE_CONTEXT_FRAMES, 0, frame_count - 1
        )
        total += ratios[frames, :, offset]
    return np.asarray(total / OFFSET_COUNT + candidate.centre_bias)
