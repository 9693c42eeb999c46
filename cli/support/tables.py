"""Tables for a terminal."""

from collections.abc import Iterable, Sequence

from rich.cells import cell_len

from kiku.cli.support.terminal import escape_unprintable


def format_table(rows: Iterable[Sequence[str]]) -> str:
    """Return `rows` as left-aligned columns. Empty columns are omitted."""
    escaped_rows = [[escape_unprintable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*escaped_rows, strict=True)]
    padded = (
        [
            cell + " " * (width - cell_len(cell))
            for cell, width in zip(row, widths, strict=True)
            if width
        ]
        for row in escaped_rows
    )
    return "".join("  ".join(row).rstrip() + "\n" for row in padded)
