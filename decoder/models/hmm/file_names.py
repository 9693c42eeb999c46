"""The file names in a trained model's directory. Importing this module loads no kernel."""

from pathlib import Path

MANIFEST = "model.json"
WEIGHTS = "weights.safetensors"
DICTIONARY = "dictionary.txt"
TRIGRAM = "trigram.arpa"
FILLERS = "fillers.txt"
REPORT = "report.json"
WORKSPACE = "training"
"""The directory of checkpoints from which an interrupted training run resumes."""


def is_hmm_directory(model: str | Path) -> bool:
    """Return True even if the model is unfinished or lacks a file, so that loading reports it."""
    directory = Path(model)
    if (directory / "config.json").exists():  # a wav2vec2 checkpoint
        return False
    return any((directory / name).exists() for name in (MANIFEST, WEIGHTS, WORKSPACE))
