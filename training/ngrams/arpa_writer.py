"""Writes n-grams as an ARPA file."""

import gzip
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kiku.decoder.custom.atomic_files import lock_directory, replace_atomically
from kiku.decoder.errors import ModelError
from kiku.decoder.lm.ngrams import Ngrams, NgramTable

_BLOCK_LINES = 50_000


def write_arpa(ngrams: Ngrams, path: Path) -> None:
    """Write atomically, gzipped if the name ends in `.gz`. Raises `ModelError`."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with lock_directory(path.parent), replace_atomically(path) as file:
            for text in format_arpa(ngrams):
                data = text.encode()
                file.write(gzip.compress(data, 1, mtime=0) if path.suffix == ".gz" else data)
    except OSError as error:
        raise ModelError(f"cannot write {path}: {error.strerror or error}") from error


def format_arpa(ngrams: Ngrams) -> Iterator[str]:
    """Yield the file's content in blocks."""
    words = np.array(ngrams.words, object)
    counts = [f"ngram {n}={len(order.words)}\n" for n, order in enumerate(ngrams.orders, 1)]
    yield "\\data\\\n" + "".join(counts)
    for length, order in enumerate(ngrams.orders, 1):
        yield f"\n\\{length}-grams:\n"
        for first in range(0, len(order.words), _BLOCK_LINES):
            span = slice(first, first + _BLOCK_LINES)
            part = NgramTable(order.words[span], order.log_prob[span], order.backoff[span])
            columns = [part.log_prob / math.log(10), *words[part.words.T]]
            line = "%.5f\t" + " ".join(["%s"] * length)
            if length < len(ngrams.orders):
                columns.append(part.backoff / math.log(10))
                line += "\t%.5f"
            rows = zip(*(column.tolist() for column in columns), strict=True)
            yield "\n".join(map(line.__mod__, rows)) + "\n"
    yield "\n\\end\\\n"
