"""Fits Parakeet's speech detector on synthetic mixtures of the training sets and other sounds.

It needs espeak-ng.
"""

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from kiku.decoder.models.neural.int8 import Floats
from kiku.decoder.models.parakeet.loaded_network import FRAME_SAMPLES
from kiku.decoder.models.parakeet.network.encoder import Encoder
from kiku.decoder.models.parakeet.speech_detector import LAYER, WEIGHTS_PATH
from kiku.decoder.models.parakeet.weight_loading import load_weights
from kiku.dsp.mel import compute_log_mel, normalize_features
from kiku.training.fitting.speech_scenes import SPEECH, UNLABELLED, Scene, SceneGenerator

_SCENE_COUNT = 1000
_SYNTHETIC_RATIO = 8
_STREAM_WINDOW_FRAMES = 16
_HIDDEN_COUNT = 32
_EPOCH_COUNT, _BATCH_SIZE, _LEARNING_RATE = 12, 256, 2e-3
_WEIGHT_DECAY = 0.02
"""A lower one is more confident about kinds of sound that it has not seen, and more often wrong."""

type Window = tuple[Floats, NDArray[np.int8]]


def encode_windows(encoder: Encoder, scenes: Iterable[Scene]) -> Iterator[Window]:
    """Yield the output of `LAYER` and the labels, for windows as long as those in a stream: a
    very short recording, the voice activity tracker's window, or a chunk."""
    rng = np.random.default_rng(0)
    for samples, labels in scenes:
        start, baseline = 0, _STREAM_WINDOW_FRAMES
        while start < len(labels) - 3:
            end = start + int(
                rng.choice([rng.integers(4, baseline), baseline, baseline, len(labels)])
            )
            mel = normalize_features(
                compute_log_mel(samples[start * FRAME_SAMPLES : end * FRAME_SAMPLES])
            )
            yield encoder.compute_layer_outputs(mel, [LAYER])[0], labels[start:end]
            start = end


def fit_detector(windows: Iterable[Window], path: Path) -> None:
    features, labels = (np.concatenate(each) for each in zip(*windows, strict=True))
    features, is_speech = features[labels != UNLABELLED], labels[labels != UNLABELLED] == SPEECH
    mean, deviation = features.mean(axis=0), features.std(axis=0) + 1e-6
    hidden, hidden_bias, output, output_bias = _train_network(
        (features - mean) / deviation, is_speech
    )
    hidden = hidden / deviation[:, None]
    np.savez(
        path,
        hidden=np.ascontiguousarray(hidden.T),
        hidden_bias=hidden_bias - mean @ hidden,
        output=output,
        output_bias=output_bias,
    )


def _train_network(inputs: Floats, targets: NDArray[np.bool_]) -> list[Floats]:
    """Minimize the cross-entropy of a network with one ReLU layer, by Adam."""
    rng, width = np.random.default_rng(0), inputs.shape[1]
    hidden, hidden_bias, output, output_bias = parameters = [
        rng.normal(0, width**-0.5, (width, _HIDDEN_COUNT)).astype(np.float32),
        np.zeros(_HIDDEN_COUNT, np.float32),
        rng.normal(0, 0.1, _HIDDEN_COUNT).astype(np.float32),
        np.zeros(1, np.float32),
    ]
    moments = [(np.zeros_like(each), np.zeros_like(each)) for each in parameters]
    step_count = _EPOCH_COUNT * len(inputs) // _BATCH_SIZE
    for step in range(step_count):
        rows = rng.integers(len(inputs), size=_BATCH_SIZE)
        activations = np.maximum(inputs[rows] @ hidden + hidden_bias, 0)
        errors = (expit(activations @ output + output_bias) - targets[rows]) / _BATCH_SIZE
        hidden_errors = np.outer(errors, output) * (activations > 0)
        gradients = [
            inputs[rows].T @ hidden_errors + _WEIGHT_DECAY * hidden,
            hidden_errors.sum(axis=0),
            activations.T @ errors + _WEIGHT_DECAY * output,
            errors.sum(keepdims=True),
        ]
        rate = _LEARNING_RATE * (1 - step / step_count)
        for parameter, (mean, square), gradient in zip(parameters, moments, gradients, strict=True):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient**2 - square)
            parameter -= rate * mean / (np.sqrt(square) + 1e-6)
    return parameters


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=_SCENE_COUNT)
    parser.add_argument("--out", type=Path, default=WEIGHTS_PATH)
    arguments = parser.parse_args()
    encoder, count = Encoder(load_weights()), arguments.scenes
    recorded = SceneGenerator().generate_scenes(count)
    synthetic = SceneGenerator(1, is_synthetic=True).generate_scenes(count // _SYNTHETIC_RATIO)
    windows = [*encode_windows(encoder, recorded), *encode_windows(encoder, synthetic)]
    fit_detector(windows, arguments.out)


if __name__ == "__main__":
    main()
