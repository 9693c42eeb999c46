"""Computes wav2vec2's scores for a complete utterance, and their acoustic scale."""

from dataclasses import dataclass

import numpy as np

from kiku.decoder.models.framewise.acoustic import AcousticModel
from kiku.decoder.models.interface import CancellationCheck, Segment
from kiku.decoder.search.viterbi.network import Scores
from kiku.decoder.search.viterbi.search import Graph
from kiku.dsp.filter_bank import FRAME_SAMPLES

# The negative log likelihood of the best units, in nats per letter.
_TYPICAL_NLL, _PRIOR_LETTERS = 0.15, 10
_MIN_ACOUSTIC_SCALE, _MAX_ACOUSTIC_SCALE = 0.8, 1.5
_PADDING_FRAMES = 10


def compute_acoustic_scale(scores: Scores, blank_unit: int) -> float:
    """Return the acoustic scale, which rises with the peakiness of `scores`, as accuracy does."""
    letter_count = np.count_nonzero(scores.argmax(axis=1) != blank_unit)
    nll = _TYPICAL_NLL * _PRIOR_LETTERS - scores.max(axis=1).sum()
    typical_nll = _TYPICAL_NLL * (_PRIOR_LETTERS + letter_count)
    return float(np.clip(typical_nll / nll, _MIN_ACOUSTIC_SCALE, _MAX_ACOUSTIC_SCALE))


@dataclass(frozen=True)
class CtcFinalScoring:
    frame_samples: int
    pause_bonus: float = 2.0
    """Added to blank where the VAD finds no sound. It is finite, so quiet speech can win."""
    use_adaptive_scale: bool = True

    def score_segment(
        self, acoustic: AcousticModel, segment: Segment, check: CancellationCheck
    ) -> Scores:
        if segment.ends_sentence and not segment.in_pause[-1:].any():
            # The network misrecognizes a word that has no right context.
            padded = np.pad(segment.samples, (0, _PADDING_FRAMES * self.frame_samples))
            return acoustic.score_utterance(padded, check)[:-_PADDING_FRAMES]
        return acoustic.score_utterance(segment.samples, check)

    def scale_scores(self, scores: Scores, segment: Segment, graph: Graph) -> tuple[Scores, float]:
        weight, blank = 1.0, graph.network.blank_unit
        if self.use_adaptive_scale and len(graph.language_model.words) > 1:
            weight = compute_acoustic_scale(scores, blank)
        frames = np.arange(len(scores)) * self.frame_samples // FRAME_SAMPLES
        scores = scores * np.float32(weight)
        # Subtract from the other units, so that a word's acoustic score stays a log probability.
        is_nonblank = np.arange(scores.shape[1]) != blank
        scores[np.ix_(segment.in_pause[frames], is_nonblank)] -= weight * self.pause_bonus
        return scores, weight
