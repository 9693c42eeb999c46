"""Size limits of a grammar. Clients send grammars, so every compilation step is bounded."""

from kiku.decoder.errors import ModelError

MAX_CHARACTERS = 500_000
MAX_WORD_LENGTH = 100
"""Also limits rule and slot names."""
MAX_NESTING = 50
"""Limits nested brackets and nested rule references."""
MAX_EXPANSION = 100_000
"""Words and operators, after every rule reference is expanded."""
MAX_STATES = 5_000
MAX_ARCS = 30_000
MAX_COMPILATION_STEPS = 400_000
MAX_UNITS = 500_000
"""Letters or phones, summed over all arcs."""


def create_grammar_error(origin: str, line: int, message: str) -> ModelError:
    return ModelError(f"{origin} line {line}: {message}")


def quote_text(text: str) -> str:
    """Return `text` quoted, escaped and truncated for a one-line message."""
    escaped = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:40])
    return f'"{escaped}..."' if len(text) > 40 else f'"{escaped}"'
