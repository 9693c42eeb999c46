"""The disk cache of compiled kernels.

It replaces numba's file format, which has no checksum, and numba's cache locators, which reject a
read-only directory.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, InTreeCacheLocator
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from kiku.dsp.cache_files import read_cache_file, write_cache_file

logger = logging.getLogger("kiku")


class _KernelFiles:
    """The cache entries of one function: a file for each key (argument types and CPU)."""

    def __init__(self, directory: Path, function_name: str) -> None:
        self._directory = directory
        self._function_name = function_name

    def load(self, key: object) -> Any:
        """Return None for a missing or corrupt entry, which makes numba compile the kernel."""
        if data := read_cache_file(self._get_path(key)):
            stored_key, kernel = pickle.loads(data)
            if stored_key == key:
                return kernel
        _log_compilation(self._directory.parent, _ensure_writable(self._directory))
        return None

    def save(self, key: object, kernel: object) -> None:
        write_cache_file(self._get_path(key), dumps((key, kernel)))

    def _get_path(self, key: object) -> Path:
        digest = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:16]
        return self._directory / f"{self._function_name}-{digest}.v1"


class _NullLocator(InTreeCacheLocator):  # type: ignore[misc]
    def ensure_cache_path(self) -> None:
        """Skip numba's write test, since `_KernelFiles` does all file access."""


class _CacheImpl(CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_NullLocator,)


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Numba's cache keys and serialization, with the entries stored in `directory`."""

    _impl_class = _CacheImpl

    def __init__(self, function: Callable[..., Any], directory: Path) -> None:
        super().__init__(function)
        function_name = f"{function.__name__}-{function.__code__.co_firstlineno}"
        self._cache_file = _KernelFiles(directory, function_name)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Load without numba's compiler registries, whose import is much of the start-up."""
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)


def _ensure_writable(directory: Path) -> bool:
    """Create `directory` if possible, and return whether files can be created in it."""
    with contextlib.suppress(OSError):
        directory.mkdir(parents=True, exist_ok=True)
    return os.access(directory, os.W_OK)


@functools.cache
def _log_compilation(kernels_directory: Path, is_writable: bool) -> None:
    """Memoized, so that a process logs one line for all of its cache misses."""
    if is_writable:
        consequence = f"later starts load them from {kernels_directory}"
    else:
        consequence = f"every start repeats this, since {kernels_directory} is not writable"
    logger.warning("compiling kernels for this CPU, which can take a minute; %s", consequence)
