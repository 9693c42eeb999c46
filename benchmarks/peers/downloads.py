"""The publishers' checkpoints from which the peers' models are converted."""

from pathlib import Path

from huggingface_hub import hf_hub_download

from benchmarks.memo import RESULTS_DIRECTORY


def download_checkpoint(repository: str, *filenames: str) -> Path:
    """Return a directory with the weights, the tokenizer, the configuration and `filenames`."""
    directory = RESULTS_DIRECTORY / "downloads" / repository
    for filename in ("config.json", "tokenizer.json", "model.safetensors", *filenames):
        if not (directory / filename).exists():
            hf_hub_download(repository, filename, local_dir=directory)
    return directory
