"""Reads ARPA n-gram files, plain or gzipped."""

import gzip
import io
import json
import logging
import math
import re
import zlib
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

import numpy as np

from kiku.decoder.errors import ModelError
from kiku.decoder.lm.ngrams import MAX_ORDER, Ngrams, NgramTable

MAX_LINE_LENGTH = 10_000
_BLOCK_LENGTH = 1 << 17
_COUNT = re.compile(r"ngram\s+(\d{1,3})\s*=\s*(\d{1,12})", re.ASCII)
_SECTION = re.compile(r"\\(\d{1,3})-grams:", re.ASCII)
_FIELD_SEPARATOR = re.compile(r"[ \t]+")
_MIN_LOG10 = -99.0  # the ARPA convention for probability zero

logger = logging.getLogger("kiku")


class _LineError(Exception):
    pass


class _Parser:
    def __init__(self) -> None:
        self.word_ids: dict[str, int] = {}
        self.declared_counts: dict[int, int] = {}
        self.order = 0
        """The n-gram order of the current section."""
        self.columns: list[tuple[array[int], array[float], array[float]]] = []
        self.has_started = self.is_finished = False

    def parse_block(self, block: str) -> bool:
        """Fast path for a block of valid n-gram lines with equal field counts.

        Return False, with nothing consumed, for any other block, which needs `parse_line`.
        """
        if self.order < 2 or not block.endswith("\n"):
            return False
        fields = block.replace("\t", " ").replace("\n", " \n ").split(" ")[:-1]
        width = fields.index("\n") + 1
        line_count = block.count("\n")
        if width - self.order not in (2, 3) or fields[width - 1 :: width] != ["\n"] * line_count:
            return False
        columns = [fields[index::width] for index in range(width - 1)]
        words, logs = columns[1 : self.order + 1], [columns[0], *columns[self.order + 1 :]]
        try:
            word_ids = np.array(
                [list(map(self.word_ids.__getitem__, column)) for column in words], "i"
            )
            values = np.zeros((2, line_count))
            values[: len(logs)] = [list(map(float, column)) for column in logs]
        except KeyError, ValueError:
            return False
        if not ((values[0] <= 0).all() and (np.abs(values) <= -_MIN_LOG10).all()):
            return False
        all_word_ids, log_probs, backoffs = self.columns[-1]
        all_word_ids.frombytes(word_ids.T.tobytes())
        log_probs.frombytes(values[0].astype("f").tobytes())
        backoffs.frombytes(values[1].astype("f").tobytes())
        return True

    def parse_line(self, line: str) -> None:
        if len(line) > MAX_LINE_LENGTH:
            raise _LineError(f"over {MAX_LINE_LENGTH:,} characters long")
        if not (line := line.strip(" \t\x1a")) or line.startswith("#"):
            return
        if not self.has_started:
            self.has_started = line.lower() == "\\data\\"
        elif line.startswith("\\"):
            self._change_section(line.lower())
        elif self.order:
            self._add_ngram(_FIELD_SEPARATOR.split(line))
        elif count := _COUNT.fullmatch(line.lower()):
            self.declared_counts[int(count[1])] = int(count[2])
        else:
            raise _LineError('expected a count such as "ngram 1=5", or "\\1-grams:"')

    def _change_section(self, line: str) -> None:
        if (
            self.order
            and (actual_count := len(self.columns[-1][1])) != self.declared_counts[self.order]
        ):
            declared_count = self.declared_counts[self.order]
            raise _LineError(
                f"the header counts {declared_count} {self.order}-grams, but {actual_count} follow"
            )
        has_next_order = self.order + 1 in self.declared_counts
        section = _SECTION.fullmatch(line)
        if has_next_order and section and int(section[1]) == self.order + 1:
            self.is_finished = self.order == MAX_ORDER
            if not self.is_finished:
                self.order += 1
                self.columns.append((array("i"), array("f"), array("f")))
        elif line == "\\end\\" and self.order and not self.declared_counts.get(self.order + 1):
            self.is_finished = True
        elif has_next_order:
            raise _LineError(f'expected "\\{self.order + 1}-grams:"')
        else:
            raise _LineError(f"the header has no count of {self.order + 1}-grams")

    def _add_ngram(self, fields: list[str]) -> None:
        if len(fields) - self.order not in (1, 2):
            raise _LineError(
                f"expected a log probability, {self.order} word(s) and perhaps a back-off weight"
            )
        log_prob = _parse_log10(fields[0])
        if log_prob > 1e-3:
            raise _LineError(f"a log probability cannot be above 0, as {fields[0]} is")
        words = fields[1 : self.order + 1]
        if self.order == 1:
            if words[0] in self.word_ids:
                raise _LineError(f"the word {words[0]!r} is listed twice")
            self.word_ids[words[0]] = len(self.word_ids)
        word_ids, log_probs, backoffs = self.columns[-1]
        try:
            word_ids.extend([self.word_ids[word] for word in words])
        except KeyError as error:
            raise _LineError(f"the word {error.args[0]!r} is not among the 1-grams") from None
        log_probs.append(min(log_prob, 0.0))
        backoffs.append(_parse_log10(fields[-1]) if len(fields) == self.order + 2 else 0.0)

    def build_ngrams(self) -> Ngrams:
        to_natural = np.float32(math.log(10))
        orders = [
            NgramTable(
                np.array(word_ids, np.int32).reshape(-1, length),
                np.array(log_probs, np.float32) * to_natural,
                np.array(backoffs, np.float32) * to_natural,
            )
            for length, (word_ids, log_probs, backoffs) in enumerate(self.columns, 1)
        ]
        return Ngrams(list(self.word_ids), orders)


def _parse_log10(field: str) -> float:
    try:
        value = float(field)
    except ValueError:
        value = math.nan
    if not value <= -_MIN_LOG10:
        raise _LineError(f"expected a base-10 logarithm such as -1.25, not {field[:40]!r}")
    return max(value, _MIN_LOG10)


def _read_blocks(path: Path) -> Iterator[str]:
    """Yield blocks that end at a line boundary, unless a line exceeds `MAX_LINE_LENGTH`."""
    with path.open("rb") as file:
        source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        encoding = json.detect_encoding(source.peek(4))
        text = io.TextIOWrapper(cast(IO[bytes], source), encoding)
        while block := text.read(_BLOCK_LENGTH):
            yield block + text.readline(MAX_LINE_LENGTH + 1)


def _parse_file(path: Path, header_only: bool) -> _Parser:
    parser, first_line = _Parser(), 1
    for block in _read_blocks(path):
        if not parser.parse_block(block):
            for line_number, line in enumerate(block.split("\n"), first_line):
                try:
                    parser.parse_line(line)
                except _LineError as error:
                    raise ModelError(f"{path} line {line_number}: {error}") from None
                if parser.is_finished or (header_only and parser.order):
                    return parser
        first_line += block.count("\n")
    if not parser.has_started:
        raise ModelError(f'{path}: not an ARPA language model (it has no "\\data\\" line)')
    raise ModelError(f'{path}: the file is cut short (it has no "\\end\\" line)')


def _run_parser(path: Path, header_only: bool) -> _Parser:
    try:
        return _parse_file(path, header_only)
    except UnicodeError as error:
        raise ModelError(f"{path}: not an ARPA language model in UTF-8 text") from error
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ModelError(f"{path}: the gzip data is damaged or cut short") from error
    except OSError as error:
        raise ModelError(f"{path}: {error.strerror}") from error


def check_arpa_header(path: Path) -> None:
    """Raise `ModelError` unless `path` is ARPA, and warn if its order exceeds `MAX_ORDER`."""
    order = max(_run_parser(path, header_only=True).declared_counts)
    if order > MAX_ORDER:
        logger.warning("%s is a %d-gram model; only its trigrams and below are used", path, order)


def read_arpa(path: Path) -> Ngrams:
    ngrams = _run_parser(path, header_only=False).build_ngrams()
    if not ngrams.words:
        raise ModelError(f"{path}: the model has no words")
    return ngrams
