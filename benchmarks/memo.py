"""Memoizes results on disk, so that accuracy runs share them and can resume.

No timed computation is memoized.
"""

import hashlib
import os
import pickle
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

RESULTS_DIRECTORY = Path(
    os.environ.get("KIKU_BENCHMARK_RESULTS", Path(__file__).with_name("results"))
)


def hash_key(key: tuple[Any, ...]) -> str:
    hasher = hashlib.sha256()
    for part in key:
        hasher.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return hasher.hexdigest()[:32]


def memoize_result[Result](
    kind: str, key: tuple[Any, ...], compute: Callable[[], Result]
) -> Result:
    path = RESULTS_DIRECTORY / "memo" / kind / hash_key(key)
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary_path = path.with_suffix(f".{threading.get_native_id()}")
        temporary_path.write_bytes(pickle.dumps(compute()))
        temporary_path.rename(path)
    result: Result = pickle.loads(path.read_bytes())
    return result


def build_directory(name: str, write_files: Callable[[Path], None]) -> Path:
    """Return `RESULTS_DIRECTORY / name`. If absent, create it atomically with `write_files`."""
    directory = RESULTS_DIRECTORY / name
    if not directory.exists():
        temporary = RESULTS_DIRECTORY / f"{name}.partial"
        temporary.mkdir(parents=True, exist_ok=True)
        write_files(temporary)
        temporary.rename(directory)
    return directory
