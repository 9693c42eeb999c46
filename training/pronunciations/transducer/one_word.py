"""Learns one word from its takes."""

import math
from collections.abc import Sequence

import numpy as np

from kiku.decoder.custom.pronunciations import TEXT_UNITS, Variant, normalize_word_key
from kiku.decoder.custom.words.entries import WordEntry
from kiku.decoder.custom.words.spoken_forms import compute_log_prob
from kiku.decoder.models.parakeet.encoder_output import EncoderOutput
from kiku.decoder.models.parakeet.final_pass import ParakeetFinalPass
from kiku.decoder.models.parakeet.hotwords.biasing import DEFAULT_BIASING, compute_reward
from kiku.decoder.models.parakeet.hotwords.forms import compile_entries
from kiku.decoder.models.parakeet.model import ParakeetModel
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.online_stream import OnlineStream
from kiku.decoder.pipeline.sync_runner import drain_stream
from kiku.decoder.text.languages import ENGLISH
from kiku.dsp.errors import AudioError
from kiku.dsp.resampling import Samples
from kiku.training.pronunciations.learning import MAX_PENALTY, LearnedWord
from kiku.training.pronunciations.selection import CandidateScores, select_candidates
from kiku.training.pronunciations.teaching import (
    SINGLE_WORD_OPTIONS,
    TAUGHT_WORD_PROBABILITY,
    Warn,
    is_valid_take,
)
from kiku.training.pronunciations.transducer.likelihoods import compute_log_likelihoods


def learn_word(
    model: ParakeetModel, word: str, takes: Sequence[Samples], warn: Warn
) -> LearnedWord:
    """Raises `AudioError`."""
    tokens, recognized = [], []
    for take_number, samples in enumerate(takes, 1):
        output, text = _decode_take(model, samples)
        if is_valid_take(word, len(text), take_number, warn) and output:
            tokens.append(output)
            recognized.append(text)
    if not tokens:
        raise AudioError(f'no take holds "{word}" alone, so nothing was learned')
    language_scorers, scorer_factory = (
        model.text.get_language_scorers(model.text.language or ENGLISH),
        model.text.scorer_factory,
    )
    trigram = language_scorers.language_model
    [entry] = compile_entries(
        [WordEntry(word)], {}, trigram, language_scorers.language, scorer_factory.alphabet
    )
    candidates = [text for text in dict.fromkeys(recognized) if text not in entry.spellings]
    texts = [*candidates, *entry.spellings]
    unbiased = compute_log_likelihoods(scorer_factory, tokens, texts)
    biased = unbiased + [max(compute_reward(text, trigram, DEFAULT_BIASING), 0.0) for text in texts]
    baseline = biased[:, len(candidates) :].max(axis=1, initial=unbiased.min() - MAX_PENALTY)
    # Each take also represents the words that it was recognized as, weighted by their frequency.
    error_rows = [row for row, text in enumerate(recognized) if text in candidates]
    penalties = np.zeros((len(error_rows), len(candidates)))
    for penalty, row in zip(penalties, error_rows, strict=True):
        relative_frequency = (
            math.exp(compute_log_prob(trigram, recognized[row].split())) / TAUGHT_WORD_PROBABILITY
        )
        wins = biased[row, : len(candidates)] >= unbiased[row, candidates.index(recognized[row])]
        penalty[wins] = relative_frequency * MAX_PENALTY
    scores = CandidateScores(baseline, biased[:, : len(candidates)], penalties)
    unpenalized = select_candidates(scores, SINGLE_WORD_OPTIONS.max_variants, 0.0)
    kept = select_candidates(
        scores, SINGLE_WORD_OPTIONS.max_variants, SINGLE_WORD_OPTIONS.penalty_weight
    )
    winners = np.column_stack([baseline, scores.log_likelihoods[:, kept]]).argmax(axis=1)
    variants = {
        Variant(TEXT_UNITS, normalize_word_key(word), candidates[each]): int(
            np.sum(winners == index)
        )
        for index, each in enumerate(kept, 1)
    }
    removed = [each for each in unpenalized if each not in kept and penalties[:, each].any()]
    dropped = {
        candidates[each]: recognized[error_rows[penalties[:, each].argmax()]] for each in removed
    }
    return LearnedWord(normalize_word_key(word), len(tokens), variants, dropped)


def _decode_take(model: ParakeetModel, samples: Samples) -> tuple[EncoderOutput | None, str]:
    """Return the encoder output and the text of the longest utterance, as a stream decodes it."""
    decoder = OnlineStream(ModelSet(model), StreamOptions())
    decoder.partials = False
    decoder.push_samples(samples)
    decoder.close_input()
    output, longest = None, ""
    for final_pass in (
        job.final_pass for job in drain_stream(decoder) if isinstance(job, FinalJob)
    ):
        assert isinstance(final_pass, ParakeetFinalPass)
        words = final_pass.search_nbest()[0][0] if final_pass.output.has_speech else ()
        fillers = model.text.get_language_scorers(
            model.text.language or final_pass.tracker.language
        ).fillers
        if len(text := " ".join(w.key for w in words if w.key not in fillers)) > len(longest):
            output, longest = final_pass.output, text
    return output, longest
