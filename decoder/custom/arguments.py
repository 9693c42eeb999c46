"""The `words` and `grammar` arguments of the Python API: a path, a text, or a list of lines."""

import logging
import os
from collections.abc import Iterable
from pathlib import Path

from kiku.decoder.custom.customization import Customization, read_customization

logger = logging.getLogger("kiku")

FileOrText = str | os.PathLike[str] | Iterable[str]

_FILE_SUFFIXES = (".txt", ".tsv", ".csv", ".gram", ".jsgf")


def load_customization(
    words: FileOrText | None, grammar: FileOrText | None, commands: Path | None = None
) -> Customization:
    """Read an `os.PathLike` as a file, and parse a `str` or lines as text. Raises `ModelError`."""
    words, grammar = _normalize_argument(words, "words"), _normalize_argument(grammar, "grammar")
    words_path, grammar_path = (
        argument if isinstance(argument, Path) else None for argument in (words, grammar)
    )
    from_files = read_customization(words_path, grammar_path, commands)
    entries, parsed_grammar = from_files.words, from_files.grammar
    if isinstance(words, str):
        from kiku.decoder.custom.words.entries import parse_words

        entries = parse_words(words, "words")
    if isinstance(grammar, str) and grammar:
        from kiku.decoder.custom.grammar.parsing import parse_grammar

        parsed_grammar = parse_grammar(grammar, "grammar")
    return Customization(words=entries, grammar=parsed_grammar, commands=from_files.commands)


def _normalize_argument(argument: FileOrText | None, parameter_name: str) -> Path | str | None:
    """Return a path or a text, by type alone, so untrusted text never causes a file access."""
    if argument is None:
        return None
    if isinstance(argument, os.PathLike):
        return Path(argument)
    if isinstance(argument, str):
        if "\n" not in argument and argument.lower().endswith(_FILE_SUFFIXES):
            message = "%s=%.60r is parsed as text; to read a file, pass a pathlib.Path"
            logger.warning(message, parameter_name, argument)
        return argument
    lines = list(argument) if isinstance(argument, Iterable) else [argument]
    if not all(isinstance(line, str) for line in lines):
        raise TypeError(
            f"{parameter_name} must be a path, a text or a list of lines, not {argument!r:.60}"
        )
    return "\n".join(line.rstrip("\r\n") for line in lines)
