"""Searches for the clustering options with the best word-level diarization accuracy, and prints
them.

It uses the fitting third of the conversations: in full, in excerpts, and each speaker alone.
"""

import argparse
import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from kiku.decoder.engine import Engine
from kiku.decoder.pipeline.speaker_clustering import DEFAULT_CONFIG, DiarizationConfig
from kiku.training.fitting.corpus import read_fitting_clips
from kiku.training.fitting.diarization_reference import (
    CONVERSATION_SETS,
    Conversation,
    Utterance,
    decode_conversation,
    mark_correct_labels,
    predict_labels,
)

_TUNED_FIELDS = (
    *("min_distance", "drift_distance", "transition_prior"),
    *("segment_variance", "phonetic_variance", "short_run_variance", "selection_variance"),
    *("boundary_change_cost", "mid_phrase_change_cost", "new_segment_cost"),
)
_FACTORS = (1.6, 1.25)
_MIN_GAIN = 0.003
"""A smaller gain is a few words, and would not generalize."""
_EXCERPT_UTTERANCES = 20
_SPURIOUS_SPEAKER_COST = 0.03
"""A reader notices a spurious speaker, even one with few words."""


def generate_cases(conversation: Conversation) -> Iterator[Conversation]:
    counts = [len(utterance.words) for utterance in conversation.utterances]
    utterance_indices = np.repeat(np.arange(len(counts)), counts)
    yield conversation
    if len(counts) > 2 * _EXCERPT_UTTERANCES:
        excerpts = utterance_indices // _EXCERPT_UTTERANCES
        yield from (_select_words(conversation, excerpts == each) for each in np.unique(excerpts))
    yield from (
        _select_words(conversation, np.equal(conversation.reference, each))
        for each in np.unique(conversation.reference)
    )


def _select_words(
    conversation: Conversation, are_kept: np.typing.NDArray[np.bool_]
) -> Conversation:
    ends = np.cumsum([len(utterance.words) for utterance in conversation.utterances])
    utterances = [
        Utterance(tuple(itertools.compress(words, kept)), embeddings[kept])
        for (words, embeddings), kept in zip(
            conversation.utterances, np.split(are_kept, ends), strict=False
        )
        if kept.any()
    ]
    return Conversation(utterances, list(itertools.compress(conversation.reference, are_kept)))


def score_cases(cases: Sequence[Conversation], tuning: DiarizationConfig) -> float:
    """Return the mean accuracy, weighting each case by the square root of its length."""

    def score_case(case: Conversation, live: bool) -> float:
        labels = predict_labels(case.utterances, "auto", tuning, live=live)
        spurious_count = max(len(set(labels)) - len(set(case.reference)), 0)
        return float(
            mark_correct_labels(case.reference, labels).mean()
            - _SPURIOUS_SPEAKER_COST * spurious_count
        )

    scores = [(score_case(case, live=False) + score_case(case, live=True)) / 2 for case in cases]
    return float(np.average(scores, weights=np.sqrt([len(case.reference) for case in cases])))


def search_options(
    cases: Sequence[Conversation], tuning: DiarizationConfig = DEFAULT_CONFIG
) -> DiarizationConfig:
    best = score_cases(cases, tuning)
    for factor, name, power in itertools.product(_FACTORS, _TUNED_FIELDS, (1, -1)):
        value = round(getattr(tuning, name) * factor**power, 2)
        other = dataclasses.replace(tuning, **{name: value})
        print(
            f"{name} = {value}: {(other_score := score_cases(cases, other)):.4f}, against "
            f"{best:.4f}"
        )
        if other_score >= best + _MIN_GAIN:
            tuning, best = other, other_score
    return tuning


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    models = Engine().get_models()
    conversations = [
        decode_conversation(clip, models, live=False)
        for clip in read_fitting_clips(CONVERSATION_SETS)
    ]
    print(
        search_options(
            [case for conversation in conversations for case in generate_cases(conversation)]
        )
    )


if __name__ == "__main__":
    main()
