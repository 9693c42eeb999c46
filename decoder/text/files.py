"""Reads user text files in UTF-8, UTF-16 or UTF-32, with or without a BOM."""

import json
from pathlib import Path

from kiku.decoder.errors import ModelError

MAX_BYTES = 32 << 20
"""Limits word lists, grammars and settings. The largest valid word list is smaller."""


def read_text(path: Path, *, is_corpus: bool = False) -> str:
    """Return the text with universal newlines. `is_corpus` lifts the `MAX_BYTES` limit."""
    try:
        with path.open("rb") as file:
            data = file.read(-1 if is_corpus else MAX_BYTES + 1)
    except OSError as error:
        raise ModelError(f"{path}: {error.strerror}") from error
    if len(data) > MAX_BYTES and not is_corpus:
        raise ModelError(f"{path}: larger than {MAX_BYTES >> 20} MiB; is this the right file?")
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ModelError(f"{path} line {line}: not UTF-8 text; save the file as UTF-8") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")
