"""A final's words, as the answer parsers read them."""

from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

from kiku.decoder.custom.answers import vocabulary
from kiku.decoder.custom.answers.vocabulary import LANGUAGES, normalize_key, pool_phrases
from kiku.decoder.text.itn.digits import DigitGroup, find_digit_groups
from kiku.decoder.text.letters import CLOSING_MARKS, OPENING_MARKS

HESITATION = "<hesitation>"
"""The key that replaces a phrase such as "one second", so that no parser reads a number in it."""
CARRIERS = pool_phrases(vocabulary.CARRIERS)
COURTESIES = pool_phrases(vocabulary.COURTESIES)
REQUESTS = pool_phrases(vocabulary.REQUESTS)
_HESITATIONS = pool_phrases(vocabulary.HESITATIONS)
_MAX_PHRASE_WORDS = 4


class Answer(NamedTuple):
    value: str | None = None
    is_incomplete: bool = False
    """True if the words end in a value that further words may continue."""


class Token(NamedTuple):
    text: str
    """Without the punctuation around it."""
    key: str
    closing: str = ""


def tokenize_words(texts: Iterable[str]) -> list[Token]:
    tokens = []
    for word in (part for text in texts for part in text.split()):
        rest = word.lstrip(OPENING_MARKS)
        if text := rest.rstrip(CLOSING_MARKS + "-–—"):
            tokens.append(Token(text, normalize_key(text), rest[len(text) :]))
    index = 0
    while index < len(tokens):
        if length := len(match_phrase(tokens, index, _HESITATIONS).split()):
            tokens[index : index + length] = [Token(HESITATION, HESITATION, ",")]
        index += 1
    return tokens


def match_phrase(tokens: Sequence[Token], start: int, phrases: Container[str]) -> str:
    """Return the longest of `phrases` at `start` with no punctuation inside it, or ""."""
    longest = ""
    for end in range(start + 1, min(start + _MAX_PHRASE_WORDS, len(tokens)) + 1):
        phrase = " ".join(token.key for token in tokens[start:end])
        longest = phrase if phrase in phrases else longest
        if tokens[end - 1].closing:
            break
    return longest


def find_numbers(tokens: Sequence[Token], language: str) -> list[DigitGroup]:
    """Return the numbers in `language`, or in another if more words are numbers there."""
    texts = [token.text + token.closing for token in tokens]
    return max(
        (find_digit_groups(texts, code) for code in dict.fromkeys((language, *LANGUAGES))),
        key=lambda groups: sum(each.end - each.start for each in groups if not each.is_ambiguous),
    )
