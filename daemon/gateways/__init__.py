"""Adapters from third-party protocols to the daemon's streams."""
