"""`AcousticModel` implemented by a trained GMM-HMM.

A frame's row holds the silence score, the phone centre likelihoods and the features. From the
features, the search scores the states that its hypotheses reach.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.framewise.acoustic import StepScores
from kiku.decoder.models.hmm.adaptation_state import AdaptationState
from kiku.decoder.models.hmm.centres import (
    CENTRE_CONTEXT_FRAMES,
    FIRST_CENTRE_COLUMN,
    compute_centre_likelihoods,
)
from kiku.decoder.models.hmm.front_end import compute_features
from kiku.decoder.models.hmm.model import ACOUSTIC_SCALE, Candidate, Model
from kiku.decoder.models.hmm.tying import BACKGROUND, SILENCE
from kiku.decoder.models.interface import CancellationCheck, skip_cancellation_check
from kiku.decoder.search.viterbi.mixtures import (
    CANDIDATE_COLUMN,
    FEATURE_DIM,
    REFERENCE_COLUMN,
    compute_log_normalisers,
)
from kiku.decoder.search.viterbi.network import Scores
from kiku.dsp.cepstra import (
    DELTA_CONTEXT_FRAMES,
    FILTER_COUNT,
    HOP_SAMPLES,
    Features,
    MelStream,
    compute_log_mels,
)
from kiku.dsp.resampling import Samples

# With less speech than this, the stream's mean is unreliable, so no frame is committed.
_MIN_MEAN_FRAMES = 50
_MAX_UNCOMMITTED_FRAMES = 250
_MIN_SILENT_FRAMES = 10
_SILENCE_PRIOR_FRAMES = 10.0
_SILENCE_VARIANCE_FLOOR = 0.5  # relative to the trained silence model's variance


@dataclass
class _UtteranceState:
    initial_adaptation: AdaptationState
    stream: MelStream = field(default_factory=MelStream)
    mels: Features = field(default_factory=lambda: np.zeros((0, FILTER_COUNT), np.float32))
    committed_frame_count: int = 0


class HmmAcoustic:
    frame_samples = HOP_SAMPLES
    step_samples = 24 * HOP_SAMPLES
    first_step_samples = 60 * HOP_SAMPLES

    def __init__(self, model: Model, adaptation: AdaptationState | None = None) -> None:
        self.model = model
        self.adaptation = adaptation or AdaptationState.create_initial(model)
        self._cached_analysis: tuple[Samples, Features, AdaptationState] | None = None

    @property
    def band_choice(self) -> str | None:
        if len(self.model.candidates) == 1 or not self.adaptation.scored_frame_count:
            return None
        return self.model.candidates[self.adaptation.candidate_index].name

    def adapt_to(self, samples: Samples) -> HmmAcoustic:
        return HmmAcoustic(self.model, self._analyze_samples(samples)[1])

    def create_state(self) -> _UtteranceState:
        return _UtteranceState(self.adaptation)

    def score_step(
        self, utterances: Sequence[_UtteranceState], blocks: Sequence[Samples]
    ) -> list[StepScores]:
        return [self._score_block(*pair) for pair in zip(utterances, blocks, strict=True)]

    def score_utterance(
        self, samples: Samples, check: CancellationCheck = skip_cancellation_check
    ) -> Scores:
        return self._compute_scores(*self._analyze_samples(samples))

    def score_mels(self, mels: Features) -> Scores:
        return self._compute_scores(mels, self._update_adaptation(mels))

    def _update_adaptation(self, mels: Features) -> AdaptationState:
        return self.adaptation.update_statistics(mels).update_band_scores(mels, self.model)

    def _analyze_samples(self, samples: Samples) -> tuple[Features, AdaptationState]:
        # The final pass and `adapt_to` both need this result, in either order, so it is cached.
        if (cached := self._cached_analysis) is None or cached[0] is not samples:
            mels = compute_log_mels(samples)
            self._cached_analysis = cached = samples, mels, self._update_adaptation(mels)
        return cached[1:]

    def _score_block(self, utterance: _UtteranceState, block: Samples) -> StepScores:
        mels = utterance.mels = np.concatenate(
            [utterance.mels, utterance.stream.feed_samples(block)]
        )
        adaptation = utterance.initial_adaptation.update_statistics(mels)
        context_frames = DELTA_CONTEXT_FRAMES + (
            CENTRE_CONTEXT_FRAMES if self.model.tuning.centre_weight else 0
        )
        first, end = utterance.committed_frame_count, max(len(mels) - context_frames, 0)
        if adaptation.speech_mean.frame_count < _MIN_MEAN_FRAMES and end < _MAX_UNCOMMITTED_FRAMES:
            end = first
        elif not adaptation.scored_frame_count:
            adaptation = adaptation.update_band_scores(mels, self.model)
            utterance.initial_adaptation = utterance.initial_adaptation._replace(
                band_scores=adaptation.band_scores, scored_frame_count=adaptation.scored_frame_count
            )
        context = min(first, context_frames)
        scores = self._compute_scores(mels[first - context :], adaptation)[context:]
        utterance.committed_frame_count = end
        return StepScores(scores[: end - first], scores[end - first :])

    def _compute_scores(self, mels: Features, adaptation: AdaptationState) -> Scores:
        tuning, candidate = self.model.tuning, self.model.candidates[adaptation.candidate_index]
        frame_features = compute_features(mels, adaptation.speech_mean.mean, candidate.bands)
        centre_count = len(candidate.centre_bias) if tuning.centre_weight else 0
        scores = np.empty(
            (len(mels), FIRST_CENTRE_COLUMN + centre_count - REFERENCE_COLUMN), np.float32
        )
        silence_scores, background = candidate.score_units(
            frame_features, SILENCE, BACKGROUND + 1
        ).T
        if tuning.reestimate_pause and len(adaptation.silence) >= _MIN_SILENT_FRAMES:
            silence = compute_features(
                adaptation.silence, adaptation.speech_mean.mean, candidate.bands
            )
            # The trained silence model keeps half the weight, for breaths and abrupt noise changes.
            silence_scores = np.logaddexp(
                silence_scores, _score_adapted_silence(candidate, silence, frame_features)
            ) - np.log(2)
        scores[:, REFERENCE_COLUMN] = reference = np.logaddexp(silence_scores, background)
        scores[:, SILENCE] = ACOUSTIC_SCALE * (silence_scores - reference)
        if centre_count:
            weight = ACOUSTIC_SCALE * tuning.centre_weight
            scores[:, FIRST_CENTRE_COLUMN:REFERENCE_COLUMN] = weight * compute_centre_likelihoods(
                candidate, frame_features
            )
        scores[:, CANDIDATE_COLUMN], scores[:, -FEATURE_DIM:] = (
            adaptation.candidate_index,
            frame_features,
        )
        return scores


def _score_adapted_silence(
    candidate: Candidate, silence: Features, frame_features: Features
) -> NDArray[np.float32]:
    """Return log likelihoods under a Gaussian fitted to `silence`, with a trained prior."""
    columns = slice(3 * candidate.bands.static_feature_count)
    trained = candidate.units.precisions[: candidate.units.bounds[candidate.stream_count], columns]
    prior = 0.5 * np.count_nonzero(trained, axis=0) / trained.sum(0)
    silence = silence[:, columns]
    data_weight = len(silence) / (len(silence) + _SILENCE_PRIOR_FRAMES)
    variance = data_weight * silence.var(0) + (1 - data_weight) * prior
    precisions = (0.5 / np.maximum(variance, _SILENCE_VARIANCE_FLOOR * prior)).astype(np.float32)
    distances = ((frame_features[:, columns] - silence.mean(0)) ** 2 * precisions).sum(1)
    return np.asarray(compute_log_normalisers(precisions) - distances)
