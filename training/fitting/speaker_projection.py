"""Fits the LDA projection from Parakeet's early layers to a speaker embedding.

    pip install '.[fitting]'
    python -m kiku.training.fitting.speaker_projection

It maximizes the difference between a scene's two speakers, relative to the variance among one
speaker's seconds of speech. The speakers are those of LibriSpeech (Panayotov et al.; CC BY 4.0),
speechocean762 (Zhang et al.) and CMU AN4.
"""

import argparse
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve

from kiku.decoder.models.neural.int8 import Floats
from kiku.decoder.models.parakeet.network.encoder import Encoder
from kiku.decoder.models.parakeet.speaker_embedding import (
    DIMENSION_COUNT,
    FITTED_PATH,
    LAYERS,
    VERSION,
    SpeakerProjection,
    get_encoder_signature,
)
from kiku.decoder.models.parakeet.weight_loading import load_weights
from kiku.dsp.mel import compute_log_mel, normalize_features
from kiku.training.fitting.speaker_scenes import NO_SPEAKER, Scene, generate_scenes

EncodedScene = list[tuple[NDArray[np.intp], Floats]]
"""For each window of a scene: each frame's speaker ID, and the outputs of `LAYERS`."""

_SCENE_COUNT = 250
_SEGMENT_FRAMES, _MIN_FRAMES = 12, 3
_SHRINKAGE = 2.0
"""Added to each feature's variance of 1. A lower value overfits the few training speakers."""
_MEAN_DISTANCE = 8.0
"""Squared, between a scene's speakers. It keeps the clustering options valid after a refit."""


def encode_scene(encoder: Encoder, scene: Scene) -> EncodedScene:
    return [
        (
            window.speaker_ids,
            encoder.compute_layer_outputs(
                normalize_features(compute_log_mel(window.samples)), LAYERS
            ),
        )
        for window in scene
    ]


def fit_projection(encoded_scenes: Iterable[EncodedScene], signature: Floats) -> SpeakerProjection:
    means, differences, residuals = [], [], []
    for scene in encoded_scenes:
        speakers = _pool_segments(scene)
        speaker_means = [np.average(rows, axis=0, weights=lengths) for rows, lengths in speakers]
        for (rows, lengths), mean in zip(speakers, speaker_means, strict=True):
            residuals.append((rows - mean) * np.sqrt(lengths)[:, None])
        means += speaker_means
        if len(speakers) == 2:
            differences.append(speaker_means[0] - speaker_means[1])
    within = np.concatenate(residuals)
    deviation = within.std(axis=0)
    within /= deviation
    between = np.array(differences) / deviation
    covariance = within.T @ within / len(within)
    covariance[np.diag_indices_from(covariance)] += _SHRINKAGE
    # The directions lie in the span of these, which are far fewer than the features.
    whitened = solve(covariance, between.T, assume_a="pos")
    ratios, eigenvectors = (
        each[..., -DIMENSION_COUNT:] for each in np.linalg.eigh(between @ whitened)
    )
    # Dividing by the square root would equalize the noise. This favors discriminative directions.
    projection = whitened @ eigenvectors / ratios**0.25
    projection *= np.sqrt(_MEAN_DISTANCE / np.square(between @ projection).sum(axis=1).mean())
    return SpeakerProjection(
        signature, np.mean(means, axis=0), (projection.T / deviation).astype(np.float32)
    )


def _pool_segments(scene: EncodedScene) -> list[tuple[Floats, Floats]]:
    """Return, for each speaker, the mean features and the frame count of each segment of about 1
    s."""
    speakers: dict[int, list[tuple[Floats, int]]] = {}
    for speaker_ids, layers in scene:
        features = np.concatenate(layers, axis=1, dtype=np.float32)
        for speaker_id in np.setdiff1d(speaker_ids, [NO_SPEAKER]).tolist():
            speaker_features = features[: len(speaker_ids)][
                speaker_ids[: len(features)] == speaker_id
            ]
            if len(speaker_features) >= _MIN_FRAMES:
                parts = np.array_split(
                    speaker_features, max(round(len(speaker_features) / _SEGMENT_FRAMES), 1)
                )
                speakers.setdefault(speaker_id, []).extend(
                    (part.mean(0), len(part)) for part in parts
                )
    return [
        (np.array([mean for mean, _ in segments]), np.array([n for _, n in segments], np.float32))
        for segments in speakers.values()
    ]


def save_projection(fitted: SpeakerProjection, path: Path) -> None:
    np.savez_compressed(
        path,
        version=VERSION,
        signature=fitted.signature,
        mean=fitted.mean.astype(np.float32),
        projection=fitted.projection.astype(np.float16),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenes", type=int, default=_SCENE_COUNT, help="each takes a CPU second")
    parser.add_argument("--out", type=Path, default=FITTED_PATH)
    arguments = parser.parse_args()
    weights = load_weights()
    encoder = Encoder(weights)
    encoded_scenes = (encode_scene(encoder, scene) for scene in generate_scenes(arguments.scenes))
    save_projection(
        fit_projection(encoded_scenes, get_encoder_signature(weights.encoder)), arguments.out
    )


if __name__ == "__main__":
    main()
