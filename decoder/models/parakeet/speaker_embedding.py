"""A speaker embedding for each word: the projected mean of some early encoder layers.

Speakers differ most in these layers, and hardly at all after the tenth.
`training/fitting/speaker_projection.py` fits the projection.
"""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.errors import ModelError
from kiku.decoder.hypothesis import Word
from kiku.decoder.models.neural.int8 import Floats
from kiku.decoder.models.parakeet.network.subsampling import MELS_PER_FRAME
from kiku.decoder.models.parakeet.network.weights import EncoderWeights
from kiku.dsp.mel import HOP_SAMPLES
from kiku.dsp.resampling import SAMPLE_RATE

LAYERS = (3, 4, 5, 6)
FITTED_PATH = Path(__file__).with_name("voices.npz")
VERSION = 1
DIMENSION_COUNT = 48
_FRAME_S = MELS_PER_FRAME * HOP_SAMPLES / SAMPLE_RATE


class SpeakerProjection(NamedTuple):
    signature: Floats
    """Identifies the encoder that it was fitted on."""
    mean: Floats
    projection: Floats
    """(embedding dimensions, layers × width)."""


def get_encoder_signature(weights: EncoderWeights) -> Floats:
    """Return the output gains of the last tapped layer, which any fine-tuning would change."""
    return weights.layers.norms[max(LAYERS) - 1 : max(LAYERS), -1, 0].ravel()


def is_fitted_on(signature: Floats) -> bool:
    return np.array_equal(signature, _load_projection().signature)


def project_taps(taps: Floats) -> Floats:
    """Return each frame's embedding, from the outputs of `LAYERS`."""
    fitted = _load_projection()
    # Not by `@`, which would start the BLAS library's threads.
    return np.asarray(np.einsum("fw,dw->fd", np.hstack([*taps]) - fitted.mean, fitted.projection))


def pool_embeddings(words: Sequence[Word], frames: NDArray[Any]) -> Floats:
    """Return the mean embedding of the `EncoderOutput.frames` of each word."""
    means = np.empty((len(words), DIMENSION_COUNT), np.float32)
    for mean, word in zip(means, words, strict=True):
        times = np.array([word.start, word.end]) - _FRAME_S / 2
        first, end = np.searchsorted(frames["time_s"], times)
        first = min(first, len(frames) - 1)
        mean[:] = frames["speaker_embedding"][first : max(end, first + 1)].mean(axis=0)
    return means


@functools.cache
def _load_projection() -> SpeakerProjection:
    with np.load(FITTED_PATH) as arrays:
        if arrays["version"] != VERSION:
            raise ModelError(f"{FITTED_PATH} belongs to another version of kiku; install it again")
        return SpeakerProjection(
            *(arrays[name].astype(np.float32) for name in SpeakerProjection._fields)
        )
