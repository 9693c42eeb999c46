"""Command-line parsing and terminal output. Private to kiku."""

__all__: list[str] = []
