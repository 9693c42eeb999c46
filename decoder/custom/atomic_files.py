"""Atomic file writes: a reader, even after a crash, sees either the old or the new content."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def add_path_to_errors(path: Path | str) -> Iterator[None]:
    """Set `path` as the filename of an `OSError` that has none, such as ENOSPC from a write."""
    try:
        yield
    except OSError as error:
        error.filename = error.filename or str(path)
        raise


@contextlib.contextmanager
def replace_atomically(path: Path, mode: int | None = None) -> Iterator[BinaryIO]:
    """Yield a file that atomically replaces `path`, unless the block raises. Raises `OSError`.

    With no `mode`, the existing permissions are kept. Writers of one path must hold a lock: they
    share one temporary file, so that the leftover of a killed writer is removed.
    """
    temporary_path = path.with_name(f".{path.name}.partial")
    if mode is None and path.exists():
        mode = path.stat().st_mode
    try:
        with add_path_to_errors(path), temporary_path.open("wb") as file:
            if mode is not None:
                temporary_path.chmod(mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary_path.replace(path)
    finally:
        temporary_path.unlink(missing_ok=True)


@contextlib.contextmanager
def lock_directory(directory: Path) -> Iterator[None]:
    """Hold an exclusive lock on `directory`, and fsync it on success. Raises `OSError`."""
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
