"""Loads a model's tokenizer.json."""

from pathlib import Path

import tokenizers


def load_tokenizer(path: Path) -> tokenizers.CompiledTokenizer:
    """Return an object that encodes and decodes.

    transformers and faster-whisper (the `oracle` and `benchmarks` extras) require tokenizers 0.x,
    whose `Tokenizer` has the methods of `CompiledTokenizer` and no `compile`.
    """
    tokenizer = tokenizers.Tokenizer.from_file(str(path))
    return tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer  # type: ignore[return-value,unused-ignore]
