"""Sentence boundary detection from a word's punctuation."""

import re

_ABBREVIATION = re.compile(r"(Mr|Mrs|Ms|Dr|St|vs|(\w\.)*[A-HJ-Z])\.")


def is_sentence_end(word: str) -> bool:
    return word.endswith((".", "?", "!")) and not _ABBREVIATION.fullmatch(word)
