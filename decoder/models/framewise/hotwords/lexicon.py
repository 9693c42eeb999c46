"""Adds hotwords to the search lexicon."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kiku.decoder.custom.words.budget import compute_max_form_length
from kiku.decoder.custom.words.spoken_forms import compute_log_prob
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.models.framewise.hotwords.hotword import Hotword, SpokenForm
from kiku.decoder.search.viterbi.network import UNKNOWN, Label
from kiku.decoder.search.viterbi.topology import WordArc


@dataclass(frozen=True, kw_only=True)
class ArcOptions:
    log_prob: float = -6.3
    """The prior of a hotword. It is high, because an unseen word gets a poor acoustic score."""
    max_full_prior_count: int = 1000
    """In a longer list, the hotwords share the probability mass of this many."""
    max_bonus: float = 7.0
    """The limit on the bonus of an in-vocabulary word, which still gets its trigram score."""
    misspelling_penalty: float = 1.0
    possessive_penalty: float = 3.0
    full_length: int = 7
    short_penalty: float = 1.0
    """Per unit below `full_length`, because a short word is confusable with many others."""


def add_hotwords(
    first_pass: FirstPass, hotwords: Sequence[Hotword], options: ArcOptions
) -> FirstPass:
    model, lm_weight = first_pass.graph.language_model, first_pass.options.lm_weight
    base_log_prob = options.log_prob - math.log(
        max(len(hotwords) / options.max_full_prior_count, 1)
    )
    # With a small or empty vocabulary, a hotword must still be as probable as the median word.
    median_log_prob = float(np.median(model.unigram_log_prob))
    arcs: list[WordArc] = []
    labels: list[Label] = []

    forms = [form for hotword in hotwords for form in hotword.forms]
    max_length = compute_max_form_length(
        _count_units(form) for form in forms for _ in form.spellings + form.misspellings
    )

    def add_form(form: SpokenForm, boost: float) -> None:
        if (length := _count_units(form)) > max_length:
            return
        prior = base_log_prob - options.short_penalty * max(options.full_length - length, 0)
        prior = max(prior, median_log_prob + 1) + boost
        lm_word, score = model.word_ids.get(form.text, UNKNOWN), prior
        if lm_word != UNKNOWN:
            lm_log_prob = compute_log_prob(model, [form.text])
            score = min(max(prior - boost - lm_log_prob, 0.0), options.max_bonus) + boost
            prior = lm_log_prob + score
        for spellings, penalty in (
            (form.spellings, 0.0),
            (form.misspellings, options.misspelling_penalty),
        ):
            weight = lm_weight * (score - penalty) + 1.0  # 1.0 is the word bonus
            arcs.extend(
                WordArc(0, 0, each, len(labels), lm_word, weight, min(prior - penalty, 0.0))
                for each in spellings
            )
        labels.append(Label(form.text))

    variants = dict(first_pass.variants)
    for hotword in hotwords:
        for form in hotword.forms:
            add_form(form, hotword.entry.boost)
        if hotword.possessive:
            add_form(hotword.possessive, hotword.entry.boost - options.possessive_penalty)
        pronunciations = [
            each for form in hotword.forms for each in form.spellings or form.misspellings
        ]
        text = hotword.entry.text.lower()
        # A grammar strips this punctuation.
        for name in {text, text.strip("!?.") or text}:
            variants[name] = list(dict.fromkeys([*variants.get(name, ()), *pronunciations]))
    return dataclasses.replace(first_pass.add_words(arcs, labels), variants=variants)


def _count_units(form: SpokenForm) -> int:
    return len((form.spellings or form.misspellings)[0])
