"""Fits wav2vec2's word confidence, on recordings that the benchmarks do not report."""

from collections.abc import Iterator

import numpy as np

from kiku.decoder.engine import Engine
from kiku.decoder.models.wav2vec2.confidence import FITTED_PATH, compute_word_features
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.training.fitting.corpus import Clip, read_fitting_clips
from kiku.training.fitting.decoding import generate_final_jobs, get_first_pass_result
from kiku.training.fitting.labels import label_correct_words
from kiku.training.fitting.logistic import Examples, fit_logistic
from kiku.training.fitting.weight_storage import store_model


def generate_examples(models: ModelSet, clip: Clip) -> Iterator[Examples]:
    """Yield each utterance's word features, labeled by whether the word is correct."""
    decoded = (
        get_first_pass_result(job).path.words for job in generate_final_jobs(models, clip.samples)
    )
    paths = [spoken for path in decoded if (spoken := [word for word in path if not word.filler])]
    labels = label_correct_words(clip.text, [word.text for path in paths for word in path])
    parts = np.split(labels, np.cumsum([len(path) for path in paths], dtype=int))
    return map(Examples, map(compute_word_features, paths), parts, strict=False)


def main() -> None:
    models = Engine("fast").get_models()
    examples = [each for clip in read_fitting_clips() for each in generate_examples(models, clip)]
    store_model("first_pass_confidence", fit_logistic(examples), FITTED_PATH)


if __name__ == "__main__":
    main()
