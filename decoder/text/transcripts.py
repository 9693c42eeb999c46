"""Tokenizes a reference transcript."""

import re

NON_SPEECH_TAG = re.compile(r"(\[[^\]]*\]|<[^>]*>|\+\+\S+?\+\+)")
"""A non-speech annotation, such as [cough]."""
_EDGE_PUNCTUATION = re.compile(r"^[\"'“”‘’„«»(\[{¿¡「『*_-]+|[\"'“”‘’«»)\]}.,;:!?…」』、。*_-]+$")


def tokenize_transcript(text: str) -> list[str]:
    """Return the words as written, without surrounding punctuation or non-speech tags."""
    text = NON_SPEECH_TAG.sub(" ", text)
    words = (_EDGE_PUNCTUATION.sub("", token) for token in re.split(r"[\s\0—、。]+", text))
    return [word for word in words if word in ("&", "+", "%") or any(map(str.isalnum, word))]
