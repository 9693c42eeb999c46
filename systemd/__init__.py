"""The unit files, and their installation. Private to kiku."""

__all__: list[str] = []
