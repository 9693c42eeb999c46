"""Loads the converted model as memory-mapped arrays, so that processes share one copy."""

import json
import mmap
from pathlib import Path
from typing import Any

import numpy as np

from kiku.decoder.models.cache import (
    create_corruption_error,
    get_or_build_cached,
    load_arrays,
    save_arrays,
)
from kiku.decoder.models.parakeet.files import DEFAULT_MODEL, get_directory_name
from kiku.decoder.models.parakeet.network.weights import (
    DecoderWeights,
    EncoderWeights,
    Weights,
    iter_named_arrays,
)


def load_weights(name: str = DEFAULT_MODEL, keep_downloads: bool = False) -> Weights:
    """Load a hub model or a local directory, which is converted on first use."""

    def convert_model(directory: Path) -> None:
        from kiku.decoder.models.parakeet.network.conversion import convert_parakeet

        _save_weights(convert_parakeet(name), directory)
        converted_directories.append(directory)

    converted_directories: list[Path] = []
    directory = get_or_build_cached(get_directory_name(name), convert_model)
    if converted_directories and not keep_downloads:
        from kiku.decoder.models.neural.downloads import drop_downloads

        drop_downloads(name)
    weights = _read_weights(directory)
    _prefault_panels(weights)
    return weights


def _save_weights(weights: Weights, directory: Path) -> None:
    save_arrays(directory, dict(iter_named_arrays("encoder", weights.encoder)))
    save_arrays(directory, dict(iter_named_arrays("decoder", weights.decoder)))
    model = {"pieces": weights.pieces, "durations": weights.durations}
    (directory / "model.json").write_text(json.dumps(model))


def _read_weights(directory: Path) -> Weights:
    try:
        model = json.loads((directory / "model.json").read_bytes())
    except (OSError, ValueError) as error:
        raise create_corruption_error(directory) from error
    encoder = _map_arrays(directory, "encoder", EncoderWeights)
    decoder = _map_arrays(directory, "decoder", DecoderWeights)
    return Weights(encoder, decoder, model["pieces"], model["durations"])


def _map_arrays(directory: Path, name: str, kind: Any) -> Any:
    if not hasattr(kind, "_fields"):
        return load_arrays(directory, (name,))[0]
    parts = kind.__annotations__.items()
    return kind(*(_map_arrays(directory, f"{name}.{field}", part) for field, part in parts))


def _prefault_panels(weights: Weights) -> None:
    """Read a byte of each page of the matrices, to enter it in this process's page table.

    The kernels prefetch their weights, and a CPU discards the prefetch of an unmapped page. That
    doubles the time of the first encoder pass. Pages that no kernel reads are left unmapped.
    """
    layers = weights.encoder.layers
    matrices = [
        weights.encoder.subsampling.linear,
        layers.query_key_value,
        layers.attention_out,
        layers.convolution_in,
        layers.convolution_out,
        weights.decoder.lstm_1,
        weights.decoder.lstm_2,
        weights.decoder.head,
    ]
    panels = [matrix.panels.ravel() for matrix in matrices]
    for expand, contract in (
        (layers.expand_1, layers.contract_1),
        (layers.expand_2, layers.contract_2),
    ):
        # A pruned unit has a scale of 0, and its bytes are unused at the end of the stack.
        used_bytes = np.count_nonzero(expand.scales) * contract.bias.shape[1]
        panels += [expand.panels.ravel()[:used_bytes], contract.panels.ravel()[:used_bytes]]
    for array in panels:
        array[:: mmap.PAGESIZE].sum()
