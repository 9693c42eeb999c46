"""Loads language models, and caches the large ones in compiled form."""

import contextlib
import hashlib
import json
import os
import shutil
from collections.abc import Callable
from pathlib import Path

from kiku.decoder.errors import ModelError
from kiku.decoder.lm.arpa import check_arpa_header, read_arpa
from kiku.decoder.lm.automaton import (
    Automaton,
)
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.lm.ngrams import Ngrams
from kiku.decoder.lm.sphinx import get_cmu_trigram_path, read_sphinx_trigram
from kiku.decoder.models.cache import (
    create_corruption_error,
    get_cache_directory,
    get_or_build_cached,
    load_arrays,
    save_arrays,
)
from kiku.decoder.models.model_names import DEFAULT_TRIGRAM_DIRECTORY, NGRAM_FORMAT

_MIN_CACHED_ARPA_BYTES = 1_000_000
_MAX_CACHED_ARPA_FILES = 4


def load_default_trigram() -> LanguageModel:
    return _load_cached_model(
        DEFAULT_TRIGRAM_DIRECTORY, lambda: read_sphinx_trigram(get_cmu_trigram_path())
    )


def load_arpa(path: Path) -> LanguageModel:
    if path.exists() and not path.is_file():
        raise ModelError(f"{path}: a language model must be an ordinary file")
    check_arpa_header(path)
    if path.stat().st_size < _MIN_CACHED_ARPA_BYTES:
        return LanguageModel.from_ngrams(read_arpa(path))
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()[:24]
    name = f"arpa-{digest}-v{NGRAM_FORMAT}"
    model = _load_cached_model(name, lambda: read_arpa(path))
    _evict_arpa_caches(name)
    return model


def _evict_arpa_caches(current_name: str) -> None:
    """Evict the least recently used. A process that has one mapped keeps its pages."""
    directory = get_cache_directory() / "models"
    # the cache may be read-only, or another process may be evicting
    with contextlib.suppress(OSError):
        os.utime(directory / current_name)
        by_last_use = sorted(directory.glob("arpa-*"), key=lambda path: path.stat().st_mtime_ns)
        for stale in by_last_use[:-_MAX_CACHED_ARPA_FILES]:
            shutil.rmtree(stale.rename(stale.with_name(f".{stale.name}.partial")))


def _load_cached_model(name: str, read_ngrams: Callable[[], Ngrams]) -> LanguageModel:
    def build_files(directory: Path) -> None:
        model = LanguageModel.from_ngrams(read_ngrams())
        save_arrays(directory, {"unigrams": model.unigram_log_prob, **model.automaton._asdict()})
        (directory / "words.json").write_text(json.dumps(model.words))

    directory = get_or_build_cached(name, build_files)
    unigrams, *automaton = load_arrays(directory, ("unigrams", *Automaton._fields))
    try:
        words = json.loads((directory / "words.json").read_text())
    except (OSError, ValueError) as error:
        raise create_corruption_error(directory) from error
    return LanguageModel(words, unigrams, Automaton(*automaton))
