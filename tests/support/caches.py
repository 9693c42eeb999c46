"""Caches that hold only some of the models, and an unreachable hub on loopback."""

import contextlib
import socket

from kiku.decoder import Recognizer
from kiku.decoder.models.cache import get_cache_directory
from kiku.decoder.models.catalog import list_missing_models, list_models


def link_models(cache, profile):
    """Symlink the converted models of `profile`, and the compiled kernels, into `cache`."""
    if list_missing_models(profile):
        Recognizer(profile)
    (cache / "models").mkdir(parents=True, exist_ok=True)
    links = {
        cache / "models" / m.directory.name: m.directory
        for m in list_models()
        if profile in m.profiles
    }
    for link, target in {**links, cache / "kernels": get_cache_directory() / "kernels"}.items():
        if not link.exists():
            link.symlink_to(target)


@contextlib.contextmanager
def block_hub(cache, *, is_hanging=False):
    """Yield environment variables for `cache`, and a hub socket that refuses or hangs."""
    with socket.socket() as hub:
        hub.bind(("127.0.0.1", 0))
        if is_hanging:
            hub.listen()
        yield _build_environment(cache, hub.getsockname()[1]), hub


def _build_environment(cache, hub_port):
    return {
        "KIKU_CACHE_DIR": str(cache),
        "HF_ENDPOINT": f"http://127.0.0.1:{hub_port}",
        **dict.fromkeys(("HF_HOME", "HF_HUB_CACHE"), str(cache / "hub")),
        **dict.fromkeys(("NO_PROXY", "no_proxy"), "*"),
    }
