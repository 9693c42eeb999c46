"""Decides which words of an English utterance are dictation commands, and which are text.

A command is not part of the sentence, so speakers set it off with pauses and the model sets it off
with punctuation. A name inside a noun phrase is text. Any other occurrence is scored by these
boundaries, and is a command if it reaches that command's `min_score`.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

PUNCTUATION = ".,?!:;"
OPENING_MARKS = ("“", "(")
MIN_PAUSE_S = 0.2
"""Gaps between the words of fluent speech reach about 0.15 s."""


class Token(NamedTuple):
    text: str
    """A word, with the model's capitals and punctuation."""
    has_pause_before: bool
    """Also true for the first word of an utterance."""


class Command(NamedTuple):
    mark: str
    min_score: int = 0
    """0 for a name that is rare in prose, 1 for a sentence or line end, 2 for a common word."""


SCRATCH = Command("", 2)
_COMMANDS = {
    "period": Command(".", 2),
    "full stop": Command(".", 1),
    "comma": Command(","),
    "question mark": Command("?", 1),
    "exclamation mark": Command("!", 1),
    "exclamation point": Command("!", 1),
    "colon": Command(":", 2),
    "semicolon": Command(";"),
    "hyphen": Command("-"),
    "open quote": Command("“"),
    "close quote": Command("”"),
    "open parenthesis": Command("("),
    "close parenthesis": Command(")"),
    "new line": Command("\n", 1),
    "new paragraph": Command("\n\n", 1),
    "scratch that": SCRATCH,
}
_ESCAPE_WORD = "literal"
_STRICT_DETERMINERS = frozenset({"a", "an", "the", "my", "your", "our", "their", "its", "every"})
"""A noun always follows these, even after a pause."""
_DETERMINERS = _STRICT_DETERMINERS | {
    *("this", "that", "these", "those", "his", "her", "whose"),
    *("each", "another", "any", "some", "same"),
}
_NON_MODIFIERS = frozenset({
    *("i", "you", "he", "she", "it", "we", "they", "me", "him", "us", "them"),
    *("am", "is", "are", "was", "were", "be", "been", "has", "have", "had", "do", "does", "did"),
    *("will", "would", "can", "could", "should", "must"),
    *("at", "by", "for", "from", "with", "here", "there", "what", "who", "let"),
})  # fmt: skip
"""These never stand between a determiner and its noun, and their "'s" is no possessive."""
_MAX_MODIFIER_COUNT = 3
"""Words between a determiner and its noun, as in "a long and difficult period"."""
_OPENING_BY_CLOSING_MARK = {"”": "“", ")": "("}
_SENTENCE_ENDS = frozenset(".?!")
_FULL_BOUNDARY_SCORE = 2


class _Match(NamedTuple):
    command: Command
    token_count: int


def parse_commands(
    tokens: Sequence[Token], ignored: Command | None = None
) -> Iterator[Command | str]:
    """Yield the commands, and the text of all other tokens and of `ignored`, in order."""
    index, follows_command = 0, False
    phrase_start_index = 0  # A name ends a noun phrase, whether it is a command or the noun.
    marks: set[str] = set()
    while index < len(tokens):
        is_escaped = _strip_token(tokens[index]) == _ESCAPE_WORD
        if not (match := _match_command(tokens, index + is_escaped)):
            yield tokens[index].text
            index, follows_command = index + 1, False
            continue
        index += is_escaped
        end_index = index + match.token_count
        is_paired = _OPENING_BY_CLOSING_MARK.get(match.command.mark) in marks
        is_command = (
            not is_escaped
            and match.command != ignored
            and (is_paired or not _ends_in_noun_phrase(tokens[phrase_start_index : index + 1]))
            and _score_start_boundary(tokens, index, follows_command=follows_command)
            + _score_end_boundary(tokens, end_index, match.command)
            >= match.command.min_score
        )
        if is_command:
            marks.add(match.command.mark)
            yield match.command
        else:
            yield from (token.text for token in tokens[index:end_index])
        # The "a" of "dot com a" is a determiner, unless it was part of a command.
        phrase_start_index = end_index - (not is_command and tokens[end_index - 1].text == "a")
        index, follows_command = end_index, is_command


def _strip_token(token: Token) -> str:
    return token.text.strip(PUNCTUATION).lower()


def _remove_separators(text: str) -> str:
    return re.sub(r"[ -]", "", text)


_COMMANDS_BY_LETTERS = {_remove_separators(name): command for name, command in _COMMANDS.items()}


def _match_command(tokens: Sequence[Token], index: int) -> _Match | None:
    """Match a command's name at `index`, wherever the model has put spaces or hyphens in it."""
    if index >= len(tokens):
        return None
    first = _remove_separators(_strip_token(tokens[index]))
    if index + 1 < len(tokens) and tokens[index].text[-1] not in _SENTENCE_ENDS:
        second = _strip_token(tokens[index + 1])
        if first and second and (command := _COMMANDS_BY_LETTERS.get(first + second)):
            return _Match(command, 2)
        # A split inside a double letter leaves one of them: "com a". That needs more evidence.
        if first and (command := _COMMANDS_BY_LETTERS.get(first + first[-1] + second)):
            return _Match(command._replace(min_score=_FULL_BOUNDARY_SCORE), 2)
    command = _COMMANDS_BY_LETTERS.get(first)
    return _Match(command, 1) if command else None


def _ends_in_noun_phrase(tokens: Sequence[Token]) -> bool:
    """Whether a determiner or possessive precedes the last token, with no boundary between."""
    for token, next_token in reversed(list(pairwise(tokens[-_MAX_MODIFIER_COUNT - 2 :]))):
        word = token.text.lower().replace("’", "'")
        if word in _STRICT_DETERMINERS:
            return True
        if next_token.has_pause_before or word[-1] in PUNCTUATION:
            return False
        stem, apostrophe, _ = word.partition("'")
        if stem in _NON_MODIFIERS or (apostrophe and stem in _DETERMINERS):  # "that's"
            return False
        if word in _DETERMINERS or word.endswith(("'s", "s'")):
            return True
    return False


def _score_start_boundary(tokens: Sequence[Token], index: int, *, follows_command: bool) -> int:
    """Score the boundary before `tokens[index]`, from 0 to `_FULL_BOUNDARY_SCORE`."""
    if follows_command:
        return 1
    has_punctuation = index > 0 and tokens[index - 1].text[-1] in PUNCTUATION
    return tokens[index].has_pause_before + has_punctuation


def _score_end_boundary(tokens: Sequence[Token], end_index: int, command: Command) -> int:
    """Score the boundary before `tokens[end_index]`, from -1 to `_FULL_BOUNDARY_SCORE`."""
    model_mark = tokens[end_index - 1].text[-1]
    if model_mark in PUNCTUATION:
        # "period," and "period?" show that the model has read the word as part of a sentence.
        is_contradicted = command.mark in ("", ".") and model_mark not in ".!"
        return 1 if is_contradicted else _FULL_BOUNDARY_SCORE
    if end_index == len(tokens) or tokens[end_index].has_pause_before:
        return _FULL_BOUNDARY_SCORE
    next_match = _match_command(tokens, end_index)
    if next_match and next_match.command.mark not in tuple(PUNCTUATION):
        return _FULL_BOUNDARY_SCORE
    return -1 if tokens[end_index].text == "of" else 0
