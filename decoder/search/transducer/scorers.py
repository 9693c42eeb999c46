"""Combines the external scorers that add to the transducer's own scores."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.search.transducer.character_fsa import FORBIDDEN, CharacterFsa, consume_character
from kiku.decoder.search.transducer.characters import BOUNDARY, TokenCharacters, extend_hash
from kiku.decoder.search.transducer.ngram_fusion import TrigramScorer, score_word_end
from kiku.dsp.jit import compile_inline, compile_kernel

SCORER_FIELDS = [
    # The hash of the characters since the last boundary; 0 between words.
    ("word", "u8"),
    ("context", "i4"),  # the trigram history
    ("state", "i4"),  # the FSA state
    ("has_digits", "?"),
]
"""The scorers' state in a hypothesis record. It depends only on the hypothesis's text."""
_ZERO, _NINE = ord("0"), ord("9")


class Scorers(NamedTuple):
    token_characters: TokenCharacters
    token_bias: NDArray[np.float32]
    """At most 0. It constrains the search to a language, and -inf forbids a token."""
    trigram: TrigramScorer
    fsa: CharacterFsa
    blank_penalty: float = 0.0
    """For each frame that blank skips. Without it, a beam search deletes whole phrases."""


@compile_inline
def _end_word(scorers: Scorers, hypothesis: Any) -> float:
    if hypothesis.word == 0:
        return 0.0
    weight, hypothesis.state = consume_character(scorers.fsa, hypothesis.state, BOUNDARY)
    score, hypothesis.context = score_word_end(
        scorers.trigram, hypothesis.context, hypothesis.word, hypothesis.has_digits
    )
    hypothesis.word, hypothesis.has_digits = 0, False
    return weight + score


@compile_inline
def get_fsa_weight(scorers: Scorers, hypothesis: Any, token: int) -> float:
    """Return only the FSA's part of `consume_token`. It is much cheaper, and changes no state."""
    total, state, is_in_word = 0.0, hypothesis.state, hypothesis.word != 0
    for index in range(
        scorers.token_characters.starts[token], scorers.token_characters.starts[token + 1]
    ):
        character = scorers.token_characters.code_points[index]
        if character != BOUNDARY or is_in_word:
            weight, state = consume_character(scorers.fsa, state, character)
            if state == FORBIDDEN:
                return -np.inf
            total += weight
        is_in_word = character != BOUNDARY
    return total


@compile_kernel
def consume_token(scorers: Scorers, hypothesis: Any, token: int) -> float:
    """Advance the hypothesis's scorer state by `token`. Return the score, or -inf if forbidden."""
    score = float(scorers.token_bias[token])
    for index in range(
        scorers.token_characters.starts[token], scorers.token_characters.starts[token + 1]
    ):
        character = scorers.token_characters.code_points[index]
        if character == BOUNDARY:
            score += _end_word(scorers, hypothesis)
        else:
            weight, hypothesis.state = consume_character(scorers.fsa, hypothesis.state, character)
            hypothesis.word = extend_hash(hypothesis.word, character)
            hypothesis.has_digits |= _ZERO <= character <= _NINE
            score += weight
        if hypothesis.state == FORBIDDEN:
            return -np.inf
    return score


@compile_kernel
def score_text_end(scorers: Scorers, hypothesis: Any) -> float:
    """Return the score of ending the hypothesis's text here."""
    word = hypothesis.word
    score = _end_word(scorers, hypothesis)
    hypothesis.word = word  # `merges_by_word` still needs it.
    if hypothesis.state == FORBIDDEN:
        return -np.inf
    return float(score + scorers.fsa.states[hypothesis.state].final_weight)
