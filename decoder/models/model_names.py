"""The names of the models' cache directories. Increment a version when its files change."""

import functools
import hashlib
from pathlib import Path

NGRAM_FORMAT = 1
NETWORK_FORMAT = 1
DEFAULT_TRIGRAM_DIRECTORY = f"cmu-en-us-trigram-v{NGRAM_FORMAT}"


def get_network_directory_name(model: str, version: int = NETWORK_FORMAT) -> str:
    """Return the cache directory name of `model`, a hub name or a path, on this CPU type."""
    return f"{get_model_label(model)}-{get_max_quantized_weight()}-v{version}"


def get_model_label(model: str) -> str:
    """Return the escaped hub name, or for a local directory a digest of its files' metadata."""
    label = model.replace("/", "--")
    if (source := Path(model)).is_dir():
        files = sorted(path for path in source.resolve().iterdir() if path.is_file())
        state = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
        label = "local-" + hashlib.sha256(repr(state).encode()).hexdigest()[:24]
    return label


@functools.cache
def get_max_quantized_weight() -> int:
    """Return the maximum weight. Without VNNI, x86 adds pairs of byte products in 16 bits."""
    try:
        cpu = Path("/proc/cpuinfo").read_text()
    except OSError:
        return 64
    return 127 if "vnni" in cpu or "sse2" not in cpu else 64
