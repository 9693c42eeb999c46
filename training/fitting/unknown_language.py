"""Fits the detector of languages that Parakeet lacks, on clips that no benchmark reports.

A ridge regression on the encoder's output gives a score, which a logistic regression combines with
features of the tokens. The latter is fitted on scores for languages and sets that the former has
not seen, as most languages are in use.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.engine import Engine
from kiku.decoder.models.parakeet.confidence import FITTED_PATH
from kiku.decoder.models.parakeet.final_pass import ParakeetFinalPass
from kiku.decoder.models.parakeet.language_id import (
    PROBE_PATH,
    get_unknown_language_features,
    pool_speech_frames,
)
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.offline_stream import OfflineStream
from kiku.decoder.text.languages import ENGLISH, PARAKEET_LANGUAGES
from kiku.dsp.resampling import SAMPLE_RATE
from kiku.training.fitting.augmentation import simulate_telephone
from kiku.training.fitting.corpus import (
    Clip,
    add_noise,
    get_language,
    read_fitting_clips,
    read_recordings,
)
from kiku.training.fitting.decoding import run_stream
from kiku.training.fitting.logistic import Examples, Floats, fit_logistic
from kiku.training.fitting.weight_storage import store_model

_CLIP_COUNTS = {
    "more-languages": 48,
    **{f"languages/{code}": 17 for code in ("ja", "zh")},
    **{f"languages/{code}": 6 for code in ("ru", "fr", "de", "es")},
    **{"children": 27, "accent": 26, "everyday": 25, "read": 6},
    **{"answers": 9, "keywords": 8, "digits": 8, "calls": 2, "meetings": 3},
}
_MAX_CLIP_S = 60
_DEGRADED_STRIDE, _SNR_DB = 5, 5.0
"""Every fifth clip also has a degraded copy, so that noise is no evidence of a language."""
_PROBE_RIDGE, _RIDGE = 0.05, 0.3


class Utterance(NamedTuple):
    group: str
    """Its language, or for English its set."""
    is_unknown: bool
    pooled: NDArray[np.float32]
    features: dict[str, float]


def generate_clips() -> Iterator[Clip]:
    clips = []
    for name, count in _CLIP_COUNTS.items():
        candidates = read_fitting_clips([name])
        clips += candidates[:: max(len(candidates) // count, 1)][:count]
    noises = list(read_recordings("noise").values())
    for index, clip in enumerate(clips):
        yield clip._replace(samples=clip.samples[: _MAX_CLIP_S * SAMPLE_RATE])
        if index % _DEGRADED_STRIDE == 0 and clip.duration_s < 10:
            noisy = add_noise(clip, noises[index % len(noises)], _SNR_DB)
            yield noisy if index % 3 else clip._replace(samples=simulate_telephone(clip.samples))


def generate_utterances(models: ModelSet, clip: Clip) -> Iterator[Utterance]:
    language = get_language(clip)
    for job in run_stream(OfflineStream(models, StreamOptions()), clip.samples):
        assert isinstance(job.final_pass, ParakeetFinalPass)
        if (output := job.final_pass.output).has_speech:
            words = output.words
            yield Utterance(
                clip.set if language == ENGLISH else language,
                language not in PARAKEET_LANGUAGES,
                pool_speech_frames(output.frames),
                get_unknown_language_features(output.frames, words, output.split_tokens(words)),
            )


def fit_probe(table: Floats, is_unknown: NDArray[np.bool_]) -> Floats:
    """Return the weights that best give 1 for the rows with `is_unknown`, and -1 for the others."""
    gram = table @ table.T + _PROBE_RIDGE * np.eye(len(table))
    return np.asarray(table.T @ np.linalg.solve(gram, 2.0 * is_unknown - 1))


def main() -> None:
    models = Engine().get_models()
    utterances = [each for clip in generate_clips() for each in generate_utterances(models, clip)]
    groups, is_unknown, table, _ = map(np.array, zip(*utterances, strict=True))
    scores = np.zeros(len(table))
    for group in np.unique(groups):
        is_seen = groups != group
        scores[~is_seen] = table[~is_seen] @ fit_probe(table[is_seen], is_unknown[is_seen])
    examples = [
        Examples(
            {name: [value] for name, value in (each.features | {"probe_score": score}).items()},
            [each.is_unknown],
        )
        for each, score in zip(utterances, scores, strict=True)
    ]
    np.savez(PROBE_PATH, weights=fit_probe(table, is_unknown).astype(np.float32))
    store_model("unknown_language", fit_logistic(examples, _RIDGE), FITTED_PATH)


if __name__ == "__main__":
    main()
