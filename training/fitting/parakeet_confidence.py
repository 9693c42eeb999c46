"""Fits Parakeet's word confidence, on recordings that the benchmarks do not report."""

from collections.abc import Iterator

import numpy as np

from kiku.decoder.engine import Engine
from kiku.decoder.models.parakeet.confidence import FITTED_PATH, compute_word_features
from kiku.decoder.models.parakeet.final_pass import ParakeetFinalPass
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.training.fitting.corpus import TEST_SETS, Clip, read_fitting_clips
from kiku.training.fitting.decoding import generate_final_jobs
from kiku.training.fitting.labels import label_correct_words
from kiku.training.fitting.logistic import Examples, fit_logistic
from kiku.training.fitting.weight_storage import store_model

_SETS = (*TEST_SETS, "calls", "meetings", "answers")  # `interviews` is not verbatim


def generate_examples(models: ModelSet, clip: Clip) -> Iterator[Examples]:
    """Yield each utterance's word features, labeled by whether the word is correct."""
    utterances = []
    for job in generate_final_jobs(models, clip.samples):
        final_pass = job.final_pass
        assert isinstance(final_pass, ParakeetFinalPass)
        if final_pass.compute_transcript().words:
            utterances.append(final_pass.search_nbest())
    best = [nbest[0][0] for nbest in utterances]
    labels = label_correct_words(clip.text, [word.text for words in best for word in words])
    parts = np.split(labels, np.cumsum([len(words) for words in best], dtype=int))
    return map(Examples, map(compute_word_features, utterances), parts[:-1], strict=True)


def main() -> None:
    models = Engine().get_models()
    examples = [
        each for clip in read_fitting_clips(_SETS) for each in generate_examples(models, clip)
    ]
    store_model("word", fit_logistic(examples), FITTED_PATH)


if __name__ == "__main__":
    main()
