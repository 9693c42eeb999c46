"""Converts word lists and grammars to the text form in which they are sent."""

import os
from collections.abc import Iterable

from kiku.clients.errors import ClientError

Lines = str | Iterable[str]
"""A file's text, or its lines."""


def join_lines(lines: Lines) -> str:
    if isinstance(lines, os.PathLike | bytes):
        raise ClientError("give words and grammars as text, or as its lines", code="bad_request")
    return lines if isinstance(lines, str) else "\n".join(line.rstrip("\r\n") for line in lines)


def join_optional_lines(lines: Lines | None) -> str | None:
    return None if lines is None else join_lines(lines)
