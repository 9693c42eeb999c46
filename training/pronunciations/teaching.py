"""Extracts word tokens from their two sources: takes of one word, and transcribed speech."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from kiku.decoder.custom.pronunciations import normalize_word_key
from kiku.decoder.custom.words.spoken_forms import compute_log_prob
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.search.viterbi.search import Search
from kiku.decoder.search.viterbi.topology import Spelling
from kiku.dsp.audio_reader import open_audio
from kiku.dsp.errors import AudioError
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.data_directory import Utterance
from kiku.training.evaluation import crop_to_utterance
from kiku.training.ngrams.prose import split_sentences
from kiku.training.pronunciations.learning import (
    MAX_UNITS,
    Homophone,
    LearnedWord,
    LearningOptions,
    VariantLearner,
)
from kiku.training.pronunciations.tokens import TokenScorer, WordToken

MAX_UTTERANCE_S = 40.0
# The takes of one word are careful speech, so each is trusted in full.
SINGLE_WORD_OPTIONS = LearningOptions(max_variants=4, source_weight=1.0, penalty_weight=2.0)
TAUGHT_WORD_PROBABILITY = 1e-4  # the assumed unigram probability of a taught word
_MAX_UNITS_PER_LETTER, _EXTRA_UNITS = 2, 12

Warn = Callable[[str], None]


def learn_word(
    first_pass: FirstPass, word: str, takes: Sequence[Samples], warn: Warn
) -> LearnedWord:
    """Each take holds only `word`, so no alignment is needed. Raises `AudioError`."""
    scorer, tokens = TokenScorer(first_pass), []
    for take_number, samples in enumerate(takes, 1):
        token = scorer.decode_token(
            normalize_word_key(word), first_pass.acoustic.score_utterance(samples)
        )
        if is_valid_take(word, len(token.observed or ()), take_number, warn):
            tokens.append(token)
    if not tokens:
        raise AudioError(f'no take holds "{word}" alone, so nothing was learned')
    homophones = _find_homophones(first_pass, tokens)
    [learned_word] = VariantLearner(scorer, tokens).learn_variants(
        SINGLE_WORD_OPTIONS, homophones=homophones
    )
    return learned_word


def is_valid_take(word: str, unit_count: int, take_number: int, warn: Warn) -> bool:
    """Check that `unit_count` is plausible for `word`, and call `warn` if it is not."""
    max_units = min(_MAX_UNITS_PER_LETTER * len(word) + _EXTRA_UNITS, MAX_UNITS)
    if not unit_count:
        warn(f"take {take_number} is left out: no speech was heard in it")
    elif unit_count > max_units:
        warn(f'take {take_number} is left out: it holds far more than "{word}"')
    return 0 < unit_count <= max_units


def _find_homophones(
    first_pass: FirstPass, tokens: Sequence[WordToken]
) -> dict[Spelling, Homophone]:
    """Return the words that the takes are recognized as, weighted by their trigram probability."""
    homophones: dict[Spelling, Homophone] = {}
    for token in tokens:
        search = Search(first_pass.graph, first_pass.options, starts_sentence=False)
        search.decode_frames(token.scores)
        for path in search.get_final_paths(ends_sentence=False):
            words = [each.text.lower() for each in path.words]
            if (text := " ".join(words)) != token.word:
                probability = math.exp(compute_log_prob(first_pass.graph.language_model, words))
                homophone = Homophone(text, probability / TAUGHT_WORD_PROBABILITY)
                homophones |= dict.fromkeys(first_pass.topology.get_spellings(text), homophone)
    return homophones


def extract_tokens(scorer: TokenScorer, utterance: Utterance, warn: Warn) -> list[WordToken]:
    """Return the word tokens, or warn and return none if it is unusable. Raises `AudioError`."""
    first_pass = scorer.first_pass
    is_filler = {filler.text for filler in first_pass.fillers}.__contains__
    words = [word for sentence in split_sentences(utterance.text, is_filler) for word in sentence]
    if not words:
        return []
    if unpronounceable := [word for word in words if not first_pass.topology.get_spellings(word)]:
        warn(f"{utterance.id} is left out: the model has no way to say {unpronounceable[0]!r}")
        return []
    if (samples := read_utterance(utterance, warn)) is None:
        return []
    tokens = scorer.extract_tokens(words, first_pass.acoustic.score_utterance(samples))
    if not tokens:
        warn(f"{utterance.id} is left out: its transcript does not fit its audio")
    return tokens


def read_utterance(utterance: Utterance, warn: Warn) -> Samples | None:
    """Return the samples, or warn and return None if it is too long. Raises `AudioError`."""
    blocks, sample_count = [np.zeros(0, np.float32)], 0
    with open_audio(utterance.path, on_warning=warn) as audio:
        for block in crop_to_utterance(audio.read_blocks(), utterance):
            blocks.append(block)
            if (sample_count := sample_count + len(block)) > MAX_UTTERANCE_S * SAMPLE_RATE:
                warn(
                    f"{utterance.id} is left out: it is over {MAX_UTTERANCE_S:.0f} s long; "
                    "divide it with a segments file"
                )
                return None
    return np.concatenate(blocks)
