"""A stream's speaker and noise statistics. Each utterance produces a new immutable value."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.hmm.band_selection import sample_speech_frames, score_band_split
from kiku.decoder.models.hmm.front_end import SpeechMean, classify_frames, compute_features
from kiku.decoder.models.hmm.model import Model
from kiku.dsp.cepstra import Features

_SILENCE_FRAMES = 150  # the most recent ones; more would adapt slowly to a new noise
_BAND_SCORE_WINDOW_FRAMES = 500.0  # fewer would switch the band split sooner, but less reliably


class AdaptationState(NamedTuple):
    speech_mean: SpeechMean
    silence: Features
    """Log-mel frames."""
    band_scores: NDArray[np.float64]
    """The running mean score of each candidate."""
    scored_frame_count: float = 0.0

    @classmethod
    def create_initial(cls, model: Model) -> AdaptationState:
        silence = np.zeros((0, len(model.speech_mean)), np.float32)
        return cls(SpeechMean(model.speech_mean), silence, np.zeros(len(model.candidates)))

    @property
    def candidate_index(self) -> int:
        return int(self.band_scores.argmax())

    def update_statistics(self, mels: Features) -> AdaptationState:
        is_speech, is_silence = classify_frames(mels)
        silence = np.concatenate([self.silence, mels[is_silence]])[-_SILENCE_FRAMES:]
        return self._replace(
            speech_mean=self.speech_mean.add_frames(mels[is_speech]), silence=silence
        )

    def update_band_scores(self, mels: Features, model: Model) -> AdaptationState:
        if len(model.candidates) == 1 or not len(frames := sample_speech_frames(mels)):
            return self
        band_scores = [
            score_band_split(
                candidate, compute_features(mels, self.speech_mean.mean, candidate.bands)[frames]
            )
            for candidate in model.candidates
        ]
        total = min(self.scored_frame_count, _BAND_SCORE_WINDOW_FRAMES) + len(frames)
        running_mean = self.band_scores + (band_scores - self.band_scores) * len(frames) / total
        return self._replace(band_scores=running_mean, scored_frame_count=total)
