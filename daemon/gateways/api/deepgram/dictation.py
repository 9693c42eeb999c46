"""Deepgram's `dictation`: spoken punctuation becomes marks on the timed words."""

import dataclasses
from collections.abc import Sequence

from kiku.clients.dictation_commands import (
    MIN_PAUSE_S,
    OPENING_MARKS,
    PUNCTUATION,
    SCRATCH,
    Token,
    parse_commands,
)
from kiku.clients.messages import Word


def apply_dictation(words: Sequence[Word]) -> list[Word]:
    """A command with no word before it becomes a word of its own. "Scratch that" stays text."""
    tokens = [
        Token(word.word, not index or word.start - words[index - 1].end >= MIN_PAUSE_S)
        for index, word in enumerate(words)
    ]
    result: list[Word] = []
    index, prefix, last_mark = 0, "", ""
    for item in parse_commands(tokens, ignored=SCRATCH):
        if isinstance(item, str):
            index = next(i for i in range(index, len(words)) if words[i].word == item) + 1
            if last_mark.endswith((".", "?", "!", "\n")) and item.islower():
                item = item[0].upper() + item[1:]
            attached = last_mark.endswith(("\n", "-")) or words[index - 1].attached
            result.append(
                dataclasses.replace(words[index - 1], word=prefix + item, attached=attached)
            )
            prefix = last_mark = ""
        elif item.mark in OPENING_MARKS:
            prefix += item.mark
        else:
            last = result.pop() if result else dataclasses.replace(words[0], word="")
            # The spoken mark replaces the model's, but a line break keeps a full stop.
            model_marks = "" if last_mark else "," if item.mark.isspace() else PUNCTUATION
            result.append(dataclasses.replace(last, word=last.word.rstrip(model_marks) + item.mark))
            last_mark += item.mark
    return result
