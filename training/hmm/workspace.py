"""The output directory during training, with a checkpoint for each completed step."""

import contextlib
import fcntl
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from kiku.decoder.custom.atomic_files import replace_atomically
from kiku.decoder.models.hmm.file_names import MANIFEST, WORKSPACE
from kiku.training.data_directory import DataError

Arrays = Mapping[str, NDArray[Any]]
_FINGERPRINT_FILE = "fingerprint"


def _write_atomically(path: Path, data: bytes) -> None:
    with replace_atomically(path) as file:
        file.write(data)


class Workspace:
    def __init__(self, output_directory: Path, *, resumed: bool) -> None:
        self.output_directory = output_directory
        self.directory = output_directory / WORKSPACE
        self.resumed = resumed

    def run_step(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """Return the checkpoint `name` if it exists, or else run `compute` and save its result."""
        path = self.directory / f"{name}.safetensors"
        with contextlib.suppress(FileNotFoundError, safetensors.SafetensorError):
            return {key: np.array(each) for key, each in safetensors.numpy.load_file(path).items()}
        arrays = {key: np.ascontiguousarray(each) for key, each in compute().items()}
        _write_atomically(path, safetensors.numpy.save(arrays))
        return arrays

    def publish_files(self, files: Mapping[str, bytes]) -> None:
        """Write `files`. Deleting the manifest first and writing it last hides a partial model."""
        (self.output_directory / MANIFEST).unlink(missing_ok=True)
        for name in sorted(files, key=lambda name: name == MANIFEST):
            _write_atomically(self.output_directory / name, files[name])
        shutil.rmtree(self.directory)


@contextlib.contextmanager
def open_workspace(output_directory: Path, fingerprint: str, *, force: bool) -> Iterator[Workspace]:
    """Lock `output_directory` and yield its workspace. A new `fingerprint` discards checkpoints."""
    directory, fingerprint_path = (
        output_directory / WORKSPACE,
        output_directory / WORKSPACE / _FINGERPRINT_FILE,
    )
    if output_directory.exists() and not output_directory.is_dir():
        raise DataError(f"{output_directory} is a file; --out must be a directory")
    output_directory.mkdir(parents=True, exist_ok=True)
    lock = os.open(output_directory, os.O_RDONLY)
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DataError(f"another kiku train is writing to {output_directory}") from None
        if not fingerprint_path.exists():
            if directory.exists() and any(directory.glob("[!.]*")):
                raise DataError(
                    f"{directory} is not a kiku checkpoint directory; move or rename it"
                )
            if not force and any(path != directory for path in output_directory.iterdir()):
                content = (
                    "holds a model" if (output_directory / MANIFEST).exists() else "is not empty"
                )
                raise DataError(
                    f"{output_directory} {content}; give another --out, or --force to overwrite"
                )
        resumed = (
            fingerprint_path.exists() and fingerprint_path.read_bytes() == fingerprint.encode()
        )
        if not resumed:
            directory.mkdir(exist_ok=True)
            for path in directory.glob("*.safetensors"):
                path.unlink()
            _write_atomically(fingerprint_path, fingerprint.encode())
        yield Workspace(output_directory, resumed=resumed)
    finally:
        os.close(lock)
