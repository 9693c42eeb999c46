"""A published model's files, on the Hugging Face hub or in a local directory."""

import functools
import json
import shutil
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.errors import ModelError
from kiku.decoder.models.cache import get_cache_directory
from kiku.decoder.models.neural.downloads import fetch_file, find_cached_file

_WEIGHTS_FILENAME = "model.safetensors"


class Checkpoint:
    def __init__(self, name: str) -> None:
        self.name = name

    def find_file(self, filename: str) -> Path | None:
        """Return the file, downloading it if needed, or None if the model has no such file."""
        if Path(self.name).is_dir():
            path = Path(self.name, filename)
            return path if path.is_file() else None
        return fetch_file(self.name, filename)

    def require_file(self, filename: str) -> Path:
        if path := self.find_file(filename):
            return path
        raise ModelError(f"{self.name}: found no {filename}; is this the name of a speech model?")

    def read_json(self, filename: str) -> dict[str, Any]:
        try:
            content = json.loads(self.require_file(filename).read_bytes())
        except ValueError as error:
            raise ModelError(f"{self.name}: {filename} is not valid JSON ({error})") from error
        if not isinstance(content, dict):
            raise ModelError(f"{self.name}: {filename} is not a JSON object")
        return content

    def require_space(self, download_bytes: int, converted_bytes: int) -> None:
        """Raise `ModelError` before a conversion that would fill the disk.

        The cache directory must exist.
        """
        is_local = Path(self.name).is_dir() or find_cached_file(self.name, _WEIGHTS_FILENAME)
        required_bytes = converted_bytes + (0 if is_local else download_bytes)
        free_bytes = shutil.disk_usage(get_cache_directory()).free
        if free_bytes < required_bytes:
            raise ModelError(
                f"preparing {self.name} needs {required_bytes / 1e9:.1f} GB in "
                f"{get_cache_directory()}, which "
                f"has {free_bytes / 1e9:.1f} GB free; delete files, "
                "or set KIKU_CACHE_DIR to another directory"
            )

    @functools.cached_property
    def _weights_file(self) -> Path:
        return self.require_file(_WEIGHTS_FILENAME)

    def _open_weights(self) -> Any:
        """Open the file for each tensor, since an open file's pages stay mapped and count as
        resident."""
        import safetensors

        try:
            return safetensors.safe_open(self._weights_file, "np")
        except safetensors.SafetensorError as error:
            raise ModelError(f"{self.name}: model.safetensors is damaged ({error})") from error

    @functools.cached_property
    def _tensor_names(self) -> frozenset[str]:
        return frozenset(self._open_weights().keys())

    def __contains__(self, tensor: str) -> bool:
        return tensor in self._tensor_names

    def __getitem__(self, tensor: str) -> NDArray[np.float32]:
        if tensor not in self:
            raise ModelError(f"{self.name}: model.safetensors has no tensor {tensor}")
        try:
            return np.asarray(self._open_weights().get_tensor(tensor), np.float32)
        except TypeError as error:
            raise ModelError(f"{self.name}: weights must be 16- or 32-bit IEEE floats") from error

    def track_progress[Item](self, part: str, steps: Sequence[Item]) -> Iterable[Item]:
        """Iterate over `steps`, with a progress bar if stderr is a terminal."""
        if not sys.stderr.isatty():
            return steps
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import track

        title = escape(f"Converting {self.name} ({part})")
        return track(steps, title, console=Console(stderr=True), transient=True)
