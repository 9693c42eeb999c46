"""Calibrates 8-bit quantization by running bundled synthetic speech through a network."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.neural.checkpoint import Checkpoint
from kiku.decoder.models.neural.graph import Equalization, GraphWriter
from kiku.decoder.models.neural.quantization import Matrix
from kiku.decoder.models.neural.runtime import OnnxSession


def write_calibrated_graph(
    path: Path,
    checkpoint: Checkpoint,
    write: Callable[[GraphWriter], None],
    examples: Iterable[Mapping[str, NDArray[Any]]],
) -> None:
    """Write a graph, measure its activations on `examples`, and rewrite it with equalized
    channels."""
    probe_graph = GraphWriter(path, checkpoint)
    write(probe_graph)
    network = OnnxSession(path)
    runs = [network.compute_outputs(probe_graph.calibration_outputs, inputs) for inputs in examples]
    equalizations = [
        _compute_equalization(np.hstack(values)[0]) for values in zip(*runs, strict=True)
    ]
    del network, runs
    write(GraphWriter(path, checkpoint, equalizations))


def _compute_equalization(rows: Matrix) -> Equalization:
    center = rows.mean(axis=0)
    peaks = np.abs(rows - center).max(axis=0)
    # The square root moves half of the imbalance into the weights. The floor is for channels that
    # happen to be inactive in the examples.
    return Equalization(center, np.maximum(peaks, np.median(peaks) / 2 + 1e-20) ** -0.5)
