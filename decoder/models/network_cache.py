"""A weak cache of networks, so that a reload with another language model loads no second copy."""

import weakref
from collections.abc import Callable
from typing import Any

_loaded_networks: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()


def get_shared_network[Network](directory_name: str, load: Callable[[], Network]) -> Network:
    """Return the network of `directory_name`, calling `load` only if it is not in memory."""
    network: Network = _loaded_networks.get(directory_name) or load()
    _loaded_networks[directory_name] = network
    return network
