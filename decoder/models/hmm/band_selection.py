"""Scores a band split on unlabelled audio by mutual information (Okawa and Shirai).

The paper uses I(S; O) = H(S) - H(S | O), with H(S) fixed at its training value. But in noise the
Gaussians give high posteriors to wrong states, so H(S | O) correlates poorly with errors. This
module uses the equivalent H(O) - H(O | S), with H(O) fixed likewise. A candidate's score is the
change in that value from the training audio: in effect, how well its states still predict the
features.
"""

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.hmm.front_end import classify_frames
from kiku.decoder.models.hmm.model import Candidate
from kiku.decoder.models.hmm.tying import FIRST_PHONE_UNIT, STATES_PER_PHONE
from kiku.dsp.cepstra import Features

_MAX_SAMPLED_FRAMES = 200
# In nats; the full band is the most accurate when all candidates score alike.
_SPLIT_PENALTY = 0.75


def sample_speech_frames(mels: Features) -> NDArray[np.int64]:
    """Return indices of frames spaced evenly over the speech in `mels`."""
    speech_frames = np.flatnonzero(~classify_frames(mels).silence)
    return speech_frames[:: max(-(-len(speech_frames) // _MAX_SAMPLED_FRAMES), 1)]


def score_band_split(candidate: Candidate, features: Features) -> float:
    penalty = _SPLIT_PENALTY if candidate.bands.splits else 0.0
    return compute_information(candidate, features) - candidate.clean_information - penalty


def compute_information(candidate: Candidate, features: Features) -> float:
    """Return -H(O | S) over the context-independent states. H(O) cancels in `score_band_split`."""
    state_count = STATES_PER_PHONE * len(candidate.centre_bias)
    scores = candidate.score_units(features, FIRST_PHONE_UNIT, state_count)
    posteriors = np.exp(scores - scores.max(1, keepdims=True))
    return float(((posteriors * scores).sum(1) / posteriors.sum(1)).mean())
