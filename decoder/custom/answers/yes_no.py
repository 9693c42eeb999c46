"""Parses a yes or a no. An utterance that could mean either has no value."""

from collections.abc import Sequence

from kiku.decoder.custom.answers import vocabulary
from kiku.decoder.custom.answers.utterance import (
    CARRIERS,
    COURTESIES,
    HESITATION,
    Answer,
    Token,
    match_phrase,
)
from kiku.decoder.custom.answers.vocabulary import pool_phrases

_EXPLICIT = pool_phrases(vocabulary.YES, vocabulary.NO)
_VALUES = dict.fromkeys(pool_phrases(vocabulary.YES, vocabulary.AGREEMENTS), "yes")
_VALUES |= dict.fromkeys(pool_phrases(vocabulary.NO, vocabulary.DISAGREEMENTS), "no")
_NEGATIONS = pool_phrases(vocabulary.NEGATIONS)
_UNCERTAINTIES = pool_phrases(vocabulary.UNCERTAINTIES)
_NEUTRAL = CARRIERS | COURTESIES | pool_phrases(vocabulary.FUNCTION_WORDS) | {"oh", "ah"}


def parse_yes_no(tokens: Sequence[Token], language: str) -> Answer:
    if any(token.key == HESITATION or "?" in token.closing for token in tokens[1:]):
        return Answer()
    if any(match_phrase(tokens, index, _UNCERTAINTIES) for index in range(len(tokens))):
        return Answer()
    explicit, implied, other_keys = set(), set(), []
    index = 0
    while index < len(tokens):
        phrase = match_phrase(tokens, index, _VALUES)
        end = index + max(len(phrase.split()), 1)
        if phrase in _EXPLICIT and _is_delimited(tokens, index):
            explicit.add(_VALUES[phrase])
        elif phrase and phrase not in _EXPLICIT:
            implied.add(_VALUES[phrase])
        else:
            other_keys.append(tokens[index].key)
        index = end
    says_nothing_else = all(key in _NEUTRAL and key not in _NEGATIONS for key in other_keys)
    if explicit == {"yes"}:
        values = explicit | implied  # "Yeah, that's wrong" is neither.
    else:
        values = explicit or (implied if says_nothing_else else set())  # "No, that's fine" is no.
    return Answer(values.pop() if len(values) == 1 else None)


def _is_delimited(tokens: Sequence[Token], index: int) -> bool:
    """Return False for a word inside a clause, as in "I have no card" or "das ist ja teuer"."""
    token, previous = tokens[index], tokens[index - 1]
    ends_clause = bool(token.closing) or index + 1 == len(tokens)
    starts_clause = index == 0 or bool(previous.closing) or previous.key in _VALUES
    if ends_clause:
        return starts_clause or previous.key in _NEUTRAL
    following = tokens[index + 1].key
    # These also start other clauses: "no one", and "si" for "if".
    is_continued = token.text.lower() not in ("no", "si") or following in _NEUTRAL | _EXPLICIT
    return is_continued and (starts_clause or previous.key in COURTESIES)
