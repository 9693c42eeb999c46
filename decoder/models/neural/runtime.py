"""Runs converted networks in ONNX Runtime."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnxruntime
from numpy.typing import NDArray

from kiku.decoder.models.cache import create_corruption_error

MASKED = np.float32(-1e9)
"""The attention mask value that excludes a position."""


class OnnxSession:
    """Thread-safe. It runs on the calling thread, so no thread pool spins."""

    def __init__(self, path: Path) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4
        # A memory plan for each input shape would accumulate, since utterance lengths vary.
        options.enable_mem_pattern = False
        try:
            self._session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        except Exception as error:  # onnxruntime's errors share no base class
            raise create_corruption_error(path.parent) from error

    def compute_outputs(
        self, outputs: Sequence[str], inputs: Mapping[str, NDArray[Any]]
    ) -> list[NDArray[Any]]:
        results: list[NDArray[Any]] = self._session.run(outputs, inputs)
        return results


class TransformerShape(NamedTuple):
    layer_count: int
    head_count: int
    width: int

    def get_cache_names(self, prefix: str = "") -> list[str]:
        kinds = ("keys", "values")
        return [f"{prefix}{kind}_{layer}" for kind in kinds for layer in range(self.layer_count)]


class AttentionCache:
    """Keys and values of earlier positions, in slots whose order does not matter."""

    def __init__(self, shape: TransformerShape, slot_count: int) -> None:
        heads, head_width = (
            (shape.layer_count, 1, shape.head_count),
            shape.width // shape.head_count,
        )
        self.slot_count = slot_count
        self._keys = np.zeros((*heads, head_width, slot_count), np.float32)
        self._values = np.zeros((*heads, slot_count, head_width), np.float32)

    def get_arrays(self) -> list[NDArray[np.float32]]:
        """Return the arrays in the order of `get_cache_names`."""
        return [*self._keys, *self._values]

    def grow_slots(self, slot_count: int) -> None:
        added, self.slot_count = slot_count - self.slot_count, slot_count
        self._keys = np.pad(self._keys, [(0, 0)] * 4 + [(0, added)])
        self._values = np.pad(self._values, [(0, 0)] * 3 + [(0, added), (0, 0)])

    def store_positions(
        self, new: Sequence[NDArray[np.float32]], item: int, slot: int, count: int
    ) -> None:
        """Store the first `count` positions of the batch's `item`, starting at `slot`."""
        layer_count = len(self._keys)
        for layer in range(layer_count):
            self._keys[layer, 0, :, :, slot : slot + count] = new[layer][item, :, :, :count]
            self._values[layer, 0, :, slot : slot + count] = new[layer_count + layer][
                item, :, :count
            ]
