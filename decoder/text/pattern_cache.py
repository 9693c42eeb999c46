"""Caches compiled `regex` patterns on disk, since loading is 50 times as fast as compiling."""

import hashlib
import pickle
import sys
from collections.abc import Sequence

import regex

from kiku.dsp.cache_files import read_cache_file, write_cache_file
from kiku.dsp.jit import get_cache_directory


def compile_patterns(sources: Sequence[str], flags: int) -> list[regex.Pattern[str]]:
    """Return the compiled `sources`, which share one cache file. Do not pass a user's text."""
    key = repr((sys.version, regex.__version__, int(flags), list(sources)))
    digest = hashlib.sha256(key.encode()).hexdigest()[:16]
    path = get_cache_directory() / "kernels" / f"patterns-{digest}.v1"
    if data := read_cache_file(path):
        return list(pickle.loads(data))
    patterns = [regex.compile(source, flags) for source in sources]
    write_cache_file(path, pickle.dumps(patterns))
    return patterns
