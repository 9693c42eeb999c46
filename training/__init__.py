"""Data directories and evaluation. Private to kiku."""

__all__: list[str] = []
