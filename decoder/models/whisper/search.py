"""A beam search over Whisper's tokens."""

from typing import NamedTuple

import numpy as np

from kiku.decoder.models.interface import CancellationCheck
from kiku.decoder.models.whisper.network import MAX_POSITIONS, TokenScorer
from kiku.decoder.models.whisper.vocabulary import Tokens

_BEAM = 4.0
_TOKEN_BONUS = 0.15  # offsets each token's cost, which would favour truncating a sentence
# A script with byte-level tokens takes three per character.
_MAX_TOKENS_PER_FRAME, _EXTRA_TOKENS = 0.8, 8
_MAX_PERIOD, _LOOP_TOKENS = 60, 12
_RESTART_TOKENS = 4


class TokenHypothesis(NamedTuple):
    score: float
    tokens: Tokens = ()
    log_probs: tuple[float, ...] = ()
    looped: bool = False
    """Whether it entered a repetition loop, which has been truncated."""


def run_beam_search(
    token_scorer: TokenScorer, prefix: Tokens, beam_size: int, check: CancellationCheck
) -> list[TokenHypothesis]:
    """Return at least one hypothesis for the tokens after `prefix`, best first."""
    whisper, end = token_scorer.whisper, token_scorer.whisper.vocabulary.end
    max_tokens = int(token_scorer.frame_count * _MAX_TOKENS_PER_FRAME) + _EXTRA_TOKENS
    beam, ended, looped = [TokenHypothesis(0.0)], [], []
    for _ in range(min(max_tokens, MAX_POSITIONS - len(prefix))):
        check()
        rows = token_scorer.score_next_tokens([prefix + each.tokens for each in beam])[:, : end + 1]
        rows[:, whisper.suppressed[whisper.suppressed < end]] = -np.inf
        extended = []
        for (score, tokens, log_probs, _), row in zip(beam, rows, strict=True):
            for token in np.argpartition(row, -beam_size)[-beam_size:].tolist():
                log_prob = float(row[token])
                if token == end:
                    ended.append(TokenHypothesis(score + log_prob, tokens, log_probs))
                elif repeated_count := count_looped_tokens((*tokens, token)):
                    kept_count = len(tokens) + 1 - repeated_count
                    looped.append(
                        TokenHypothesis(
                            score, tokens[:kept_count], log_probs[:kept_count], looped=True
                        )
                    )
                else:
                    gain = log_prob + _TOKEN_BONUS
                    extended.append(
                        TokenHypothesis(score + gain, (*tokens, token), (*log_probs, log_prob))
                    )
        extended.sort(reverse=True)
        thresholds = [each.score - _BEAM for each in extended[:1]]
        thresholds += [each.score - _BEAM / 2 for each in (*ended, *looped)]
        previous_beam, beam = (
            beam,
            [each for each in extended[:beam_size] if each.score > max(thresholds)],
        )
        if not beam:
            break
    else:
        ended.append(previous_beam[0])
    return sorted([*ended, *looped], reverse=True)


def count_looped_tokens(tokens: Tokens) -> int:
    """Return the token count after the first period of a trailing repetition loop, or 0.

    A shorter period must repeat more often to count as a loop.
    """
    for period in range(1, min(len(tokens) // 3, _MAX_PERIOD) + 1):
        repeats = max(3, _LOOP_TOKENS // period)
        if tokens[-period * repeats :] == tokens[-period:] * repeats:
            return period * (repeats - 1)
    return 0


def find_restart_index(tokens: Tokens) -> int | None:
    """Return the index at which `tokens` repeats its own beginning, or None."""
    if len(tokens) == 2 and tokens[0] == tokens[1]:
        return 1
    # Skip the first token, which can have a leading space when it repeats.
    prefix = tokens[1 : max(min(_RESTART_TOKENS + 1, len(tokens) // 2), 2)]
    indices = range(len(prefix) + 1, len(tokens) - len(prefix))
    return next((n for n in indices if tokens[n + 1 : n + 1 + len(prefix)] == prefix), None)
