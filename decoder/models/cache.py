"""Builds derived model files once and atomically, and rebuilds them if they are corrupt."""

import contextlib
import ctypes
import fcntl
import gc
import logging
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.errors import ModelError
from kiku.decoder.models.checksums import find_corrupt_file, write_checksums
from kiku.dsp.jit import get_cache_directory

__all__ = ["get_cache_directory"]  # re-exported for the model packages

logger = logging.getLogger("kiku")
_M_ARENA_MAX = -8  # from glibc's malloc.h


def get_or_build_cached(name: str, build: Callable[[Path], None]) -> Path:
    """Return the cache directory `name`, which `build` fills if it is missing or corrupt.

    `name` ends in its format version, so that a new format never reads old files.
    """
    directory = get_cache_directory() / "models" / name
    if is_cache_valid(directory):
        return directory
    try:
        with _lock_build_directory(directory) as temporary_directory:
            if directory.is_dir():
                if not (file := find_corrupt_file(directory)):
                    return directory  # another process has built it
                logger.warning("%s is damaged, so its model is rebuilt", file)
                # Remove it first, so that it is missing and uses no space if the build fails.
                directory.rename(temporary_directory)
                remove_directory(temporary_directory)
            temporary_directory.mkdir()
            build(temporary_directory)
            write_checksums(temporary_directory)
            _fsync_files(temporary_directory)
            temporary_directory.rename(directory)
    except OSError as error:
        action = f"replace the damaged {directory}" if directory.is_dir() else None
        raise ModelError(
            f"cannot {action or f'write models to {directory.parent}'}: {error.strerror or error}; "
            "set KIKU_CACHE_DIR to a writable directory with 4 GB free"
        ) from error
    release_memory()
    return directory


def is_cache_valid(directory: Path) -> bool:
    """Return whether `directory` exists and matches its checksums. Raises `ModelError`."""
    try:
        return directory.is_dir() and not find_corrupt_file(directory)
    except FileNotFoundError:  # another process is replacing it
        return False
    except OSError as error:
        raise ModelError(f"cannot read {error.filename or directory}: {error.strerror}") from error


@contextlib.contextmanager
def _lock_build_directory(directory: Path) -> Iterator[Path]:
    """Hold the build lock of `directory`, and yield a temporary path that is removed on exit."""
    temporary_directory = directory.with_name(f".{directory.name}.partial")
    directory.parent.mkdir(parents=True, exist_ok=True)
    with directory.with_name(f".{directory.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        remove_directory(temporary_directory)
        try:
            yield temporary_directory
        finally:
            remove_directory(temporary_directory)


def remove_directory(directory: Path) -> None:
    if directory.is_symlink():
        directory.unlink()
    shutil.rmtree(directory, ignore_errors=True)


def _fsync_files(directory: Path) -> None:
    for path in directory.iterdir():
        with path.open("rb") as file:
            os.fsync(file.fileno())


def save_arrays(directory: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
    for name, array in arrays.items():
        np.save(directory / f"{name}.npy", array)


def load_arrays(directory: Path, names: tuple[str, ...]) -> list[NDArray[Any]]:
    """Memory-map arrays. Copy-on-write gives them the numba type of writable arrays."""
    try:
        return [np.asarray(np.load(directory / f"{name}.npy", mmap_mode="c")) for name in names]
    except (OSError, ValueError, EOFError) as error:
        raise create_corruption_error(directory) from error


def create_corruption_error(directory: Path) -> ModelError:
    return ModelError(f"the cached model in {directory} is damaged; delete it and try again")


def release_memory() -> None:
    """Return to the operating system the heap that loading or converting a model has freed."""
    gc.collect()
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim:
        trim(0)


def limit_malloc_arenas() -> None:
    """Use one malloc arena, so that each thread does not retain its own peak allocation."""
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        set_option(_M_ARENA_MAX, 1)
