"""Diagnostics on stderr, and escaping of text for terminals."""

import logging
import os
import re
import sys
from typing import TextIO

# Control characters, and the surrogates that encode a file name's non-UTF-8 bytes.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


def escape_unprintable(text: str) -> str:
    """Return `text` with control characters and line breaks replaced by backslash escapes."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def is_terminal(stream: TextIO) -> bool:
    """Return whether `stream` is a TTY that supports redrawing a line."""
    return stream.isatty() and os.environ.get("TERM") != "dumb"


def print_notice(message: str) -> None:
    # A single write, so that lines from processes that share a terminal do not interleave.
    print(f"kiku: {escape_unprintable(message)}\n", end="", file=sys.stderr, flush=True)


def format_error(error: Exception) -> str:
    """Return a one-line message for `error`, without the "[Errno 2]" prefix."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


class _NoticeHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_notice(record.getMessage())


def install_notice_handler() -> None:
    """Print the warnings of the "kiku" logger as plain lines."""
    logger = logging.getLogger("kiku")
    logger.handlers = [_NoticeHandler(logging.WARNING)]
    logger.propagate = False
