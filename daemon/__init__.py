"""The service: inputs, streams, scheduling and publishing. Private to kiku."""

__all__: list[str] = []
