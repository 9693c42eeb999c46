"""Updates one model's weights in a `fitted.toml`."""

import tomllib
from pathlib import Path

from kiku.decoder.models.linear_model import LinearModel, load_linear_model


def store_model(name: str, model: LinearModel, path: Path) -> None:
    models = {**tomllib.loads(path.read_text()), name: model.weights}
    lines = ["# Written by the scripts in training/fitting."]
    for table, weights in models.items():
        lines += ["", f"[{table}]", *(f"{key} = {value}" for key, value in weights.items())]
    path.write_text("\n".join(lines) + "\n")
    load_linear_model.cache_clear()
