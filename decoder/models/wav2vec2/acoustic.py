"""wav2vec2 with a CTC head, streamed with cached left context."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kiku.decoder.models.cache import create_corruption_error, get_or_build_cached, load_arrays
from kiku.decoder.models.framewise.acoustic import StepScores
from kiku.decoder.models.interface import CancellationCheck, skip_cancellation_check
from kiku.decoder.models.model_names import get_network_directory_name
from kiku.decoder.models.neural.quantization import Matrix
from kiku.decoder.models.neural.runtime import MASKED, AttentionCache, OnnxSession, TransformerShape
from kiku.decoder.models.wav2vec2.inputs import (
    FirstLayer,
    InputStatistics,
    build_utterance_inputs,
    extract_windows,
)
from kiku.decoder.search.viterbi.ctc import Alphabet
from kiku.decoder.search.viterbi.network import Scores
from kiku.dsp.resampling import Samples

_FRAME_SAMPLES = 320
_OVERLAP_SAMPLES = 80  # a frame's receptive field extends this far into the next frame
_TAPS, _STRIDE = 10, 5
# Each step reads all the weights, so a longer step costs less CPU but adds latency.
_STEP_FRAMES, _RIGHT_CONTEXT_FRAMES = 24, 16
_SCORED_FRAMES = _STEP_FRAMES + _RIGHT_CONTEXT_FRAMES
_CACHED_FRAMES = 4 * _STEP_FRAMES
_FRONT_END_FRAMES = 8  # per call, which keeps the activations in the CPU cache
_MAX_BATCH_SIZE = 4  # a larger batch is no faster, and its memory stays allocated


@dataclass
class _UtteranceState:
    statistics: InputStatistics
    features: Matrix
    """The most recent frames, covering the positional convolution's left context."""
    cache: AttentionCache
    overlap: Samples
    committed_frame_count: int = 0


class Wav2Vec2:
    frame_samples = _FRAME_SAMPLES
    step_samples = _STEP_FRAMES * _FRAME_SAMPLES
    first_step_samples = _SCORED_FRAMES * _FRAME_SAMPLES

    def __init__(self, name: str) -> None:
        def convert_checkpoint(directory: Path) -> None:
            from kiku.decoder.models.wav2vec2.conversion import convert_wav2vec2

            convert_wav2vec2(name, directory)

        directory = get_or_build_cached(get_network_directory_name(name), convert_checkpoint)
        try:
            metadata = json.loads((directory / "model.json").read_text())
        except (OSError, ValueError) as error:
            raise create_corruption_error(directory) from error
        self.alphabet = Alphabet(metadata["letters"], metadata["blank"], metadata["separator"])
        self.english: bool = metadata["english"]
        self._shape = TransformerShape(*metadata["shape"])
        self._position_context: int = metadata["reach"]
        self._first_layer = FirstLayer(*load_arrays(directory, FirstLayer._fields))
        self._int8_front_end = OnnxSession(directory / "quick_front_end.onnx")
        self._float_front_end = OnnxSession(directory / "exact_front_end.onnx")
        self._encoder = OnnxSession(directory / "encoder.onnx")

    def create_state(self) -> _UtteranceState:
        return _UtteranceState(
            InputStatistics(_TAPS),
            np.zeros((self._position_context, self._shape.width), np.float32),
            AttentionCache(self._shape, _CACHED_FRAMES),
            np.zeros(_OVERLAP_SAMPLES, np.float32),
        )

    def score_step(
        self, utterances: Sequence[_UtteranceState], blocks: Sequence[Samples]
    ) -> list[StepScores]:
        for utterance, block in zip(utterances, blocks, strict=True):
            samples = np.concatenate([utterance.overlap, block])
            new = self._extract_features(
                self._int8_front_end, samples, utterance.statistics, skip_cancellation_check
            )
            features = np.vstack([utterance.features, new])
            utterance.features = features[-(self._position_context + _SCORED_FRAMES) :]
            utterance.overlap = samples[-_OVERLAP_SAMPLES:]
        return [
            frames
            for first in range(0, len(utterances), _MAX_BATCH_SIZE)
            for frames in self._encode_step(utterances[first : first + _MAX_BATCH_SIZE])
        ]

    def score_utterance(
        self, samples: Samples, check: CancellationCheck = skip_cancellation_check
    ) -> Scores:
        samples = np.pad(samples, (0, -len(samples) % _FRAME_SAMPLES + _OVERLAP_SAMPLES))
        features = self._extract_features(
            self._float_front_end, samples, InputStatistics(_TAPS), check
        )
        inputs = build_utterance_inputs(features, self._shape, self._position_context)
        scores: Scores = self._encoder.compute_outputs(["scores"], inputs)[0][0]
        return scores.copy()

    def _extract_features(
        self,
        front_end: OnnxSession,
        samples: Samples,
        statistics: InputStatistics,
        check: CancellationCheck,
    ) -> Matrix:
        windows = extract_windows(samples, _TAPS, _STRIDE)
        statistics.add_windows(windows)
        folded = statistics.fold_normalization(self._first_layer)
        hop = _FRONT_END_FRAMES * _FRAME_SAMPLES // _STRIDE
        overlap = (_OVERLAP_SAMPLES - _TAPS) // _STRIDE + 1
        chunks = []
        for start in range(0, len(windows) - overlap, hop):
            inputs = {"windows": windows[start : start + hop + overlap], **folded}
            chunks.append(front_end.compute_outputs(["features"], inputs)[0])
            check()
        return np.vstack(chunks)

    def _encode_step(self, utterances: Sequence[_UtteranceState]) -> list[StepScores]:
        caches = zip(*(utterance.cache.get_arrays() for utterance in utterances), strict=True)
        inputs = {
            name: arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
            for name, arrays in zip(self._shape.get_cache_names(), caches, strict=True)
        }
        inputs["features"] = np.stack([utterance.features for utterance in utterances])
        mask = np.zeros((len(utterances), 1, 1, _CACHED_FRAMES + _SCORED_FRAMES), np.float32)
        for batch_index, utterance in enumerate(utterances):
            mask[batch_index, :, :, utterance.committed_frame_count : _CACHED_FRAMES] = MASKED
        inputs["mask"] = mask
        scores, *new = self._encoder.compute_outputs(
            ["scores", *self._shape.get_cache_names("new_")], inputs
        )
        for batch_index, utterance in enumerate(utterances):
            utterance.cache.store_positions(
                new, batch_index, utterance.committed_frame_count % _CACHED_FRAMES, _STEP_FRAMES
            )
            utterance.committed_frame_count += _STEP_FRAMES
        return [StepScores(each[:_STEP_FRAMES], each[_STEP_FRAMES:]) for each in scores]
