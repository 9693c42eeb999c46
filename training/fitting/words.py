"""Prints the weights of `RESCORING_MODEL` in `decoder/models/wav2vec2/hotwords/rescoring.py`.

The recordings include every other one of `everyday`, and none of `read`, "Snowboy" or "Jarvis".
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from kiku.decoder.custom.words.respelling import Match, apply_matches, has_overlap
from kiku.decoder.engine import Engine
from kiku.decoder.hypothesis import Word
from kiku.decoder.models.wav2vec2.hotwords.rescoring import FITTED_LIST_SIZE, CtcHotwordRescorer
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.training.fitting.corpus import Clip, read_fitting_clips, read_set
from kiku.training.fitting.decoding import (
    generate_final_jobs,
    get_first_pass_result,
    get_framewise_model,
)
from kiku.training.fitting.logistic import Examples, fit_logistic
from kiku.training.fitting.word_lists import draw_distractors, find_rare_words, load_hotword_models
from kiku.training.scoring import count_errors

PHRASES = ("smart mirror", "view glass")


def read_tuning_clips() -> list[Clip]:
    clips = read_set("everyday")[::2]
    clips += [clip for clip in read_set("keywords")[::2] if clip.text in PHRASES]
    return clips + read_fitting_clips(("long", "accent", "accent-train"))


def build_tuning_list() -> list[str]:
    clips = read_tuning_clips()
    spoken = [*find_rare_words(clips), *PHRASES]
    return spoken + draw_distractors(FITTED_LIST_SIZE - len(spoken), clips, seed=1)


def generate_examples(models: ModelSet, clip: Clip) -> Iterator[Examples]:
    """Label a candidate as correct if the reference has its word and substituting it fixes an
    error."""
    speech = get_framewise_model(models)
    hotwords = speech.biasing
    assert hotwords and isinstance(hotwords.rescorer, CtcHotwordRescorer)
    jobs = list(
        generate_final_jobs(ModelSet(dataclasses.replace(speech, biasing=None)), clip.samples)
    )
    finals = [job.compute_final().words for job in jobs]
    texts = [_join_words(hotwords.respeller.respell_words(words)) for words in finals]
    errors = count_errors(clip.text, " ".join(texts)).errors
    for index, (job, words) in enumerate(zip(jobs, finals, strict=True)):
        exact = hotwords.respeller.find_matches(words)
        candidates = list(
            hotwords.rescorer.generate_candidates(get_first_pass_result(job), words, exact)
        )
        gains = []
        for match, _, _ in candidates:
            rescored_texts = [
                *texts[:index],
                _apply_match(match, words, exact),
                *texts[index + 1 :],
            ]
            is_in_reference = f" {match.text} " in f" {clip.text.lower()} "
            gains.append(
                errors - count_errors(clip.text, " ".join(rescored_texts)).errors
                if is_in_reference
                else -1
            )
        if candidates:
            features = [candidate.features for candidate in candidates]
            table = {name: np.array([each[name] for each in features]) for name in features[0]}
            yield Examples(table, np.array(gains) > 0)


def _apply_match(match: Match, words: Sequence[Word], exact: Sequence[Match]) -> str:
    return _join_words(
        apply_matches(words, [match, *(each for each in exact if not has_overlap(match, each))])
    )


def _join_words(words: Sequence[Word]) -> str:
    return " ".join(word.word for word in words if not word.filler)


def main() -> None:
    models = load_hotword_models(Engine("fast"), build_tuning_list())
    examples = [each for clip in read_tuning_clips() for each in generate_examples(models, clip)]
    print(fit_logistic(examples).weights)


if __name__ == "__main__":
    main()
