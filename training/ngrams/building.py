"""Builds a language model from a text, and evaluates it on unseen sentences."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from kiku.decoder.lm.ngrams import Ngrams
from kiku.training.ngrams.estimation import estimate_kneser_ney
from kiku.training.ngrams.interpolation import fit_weight, interpolate_models
from kiku.training.ngrams.table import NgramScorer, compute_perplexity
from kiku.training.ngrams.text import Text

_MIN_SENTENCES_TO_HOLD_OUT = 50  # in the whole text
_HELD_OUT_STRIDE = 10
_MAX_HELD_OUT = 10_000
_DEFAULT_WEIGHT = 0.5
# A repetitive text fits a weight of 1, which would leave no probability for other sentences.
_WEIGHT_RANGE = 0.1, 0.9

Sample = Literal["test", "held_out", "training"]


@dataclass(frozen=True)
class Evaluation:
    sample: Sample
    """The data that it was evaluated on."""
    word_count: int
    perplexity: float
    """Over the known words and the sentence ends."""
    unknown: dict[str, int]
    general_perplexities: tuple[float, float] | None
    """Of the general model and of the new one, over the words that both know."""


@dataclass(frozen=True)
class BuildResult:
    ngrams: Ngrams
    weight: float
    evaluation: Evaluation


def build_language_model(
    text: Text, general: Ngrams | None = None, weight: float | None = None, test: Text | None = None
) -> BuildResult:
    """Build a model from all of `text`, interpolated with `general` if given.

    `weight` is the text's, and is fitted on held-out sentences by default.
    """
    general_table = NgramScorer(general) if general else None
    trial = None
    if text.sentence_count >= _MIN_SENTENCES_TO_HOLD_OUT and (
        not test or (general and weight is None)
    ):
        stride = max(_HELD_OUT_STRIDE, text.sentence_count // _MAX_HELD_OUT)
        is_held_out = np.arange(text.sentence_count) % stride == stride - 1
        held_out, trial = (
            text.select_sentences(is_held_out),
            estimate_kneser_ney(text.select_sentences(~is_held_out)),
        )
        if general_table and weight is None:
            fitted = fit_weight(
                NgramScorer(trial).score_text(held_out), general_table.score_text(held_out)
            )
            weight = round(float(np.clip(fitted, *_WEIGHT_RANGE)), 2)
    final_weight = (weight or _DEFAULT_WEIGHT) if general else 1.0

    def interpolate_with_general(domain: Ngrams) -> Ngrams:
        return interpolate_models(domain, general, final_weight) if general else domain

    evaluation = None
    if trial and not test:
        evaluation = _evaluate_model(
            interpolate_with_general(trial), general_table, held_out, "held_out"
        )
    del trial
    ngrams = interpolate_with_general(estimate_kneser_ney(text))
    if evaluation is None:
        evaluation = _evaluate_model(
            ngrams, general_table, test or text, "test" if test else "training"
        )
    return BuildResult(ngrams, final_weight, evaluation)


def _evaluate_model(
    ngrams: Ngrams, general: NgramScorer | None, text: Text, sample: Sample
) -> Evaluation:
    log_probs = NgramScorer(ngrams).score_text(text)
    compared = None
    if general:
        general_log_probs = general.score_text(text)
        compared = (
            compute_perplexity(general_log_probs),
            compute_perplexity(log_probs[np.isfinite(general_log_probs)]),
        )
    unknown = text.count_oov_words(ngrams.words)
    return Evaluation(sample, text.word_count, compute_perplexity(log_probs), unknown, compared)
