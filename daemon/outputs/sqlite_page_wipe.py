"""Wipes the copies of rows that SQLite's `secure_delete` misses.

Deleting a row can make SQLite rebalance that page and its two siblings. The rows' old bytes then
stay in the page's unallocated region after the rows are deleted. VACUUM would wipe them, but blocks
all writes while it copies the file. Rows are deleted only from a table's start, so only its first
leaf pages are wiped. https://www.sqlite.org/fileformat2.html#b_tree_pages
"""

import itertools
import os
import struct
from collections.abc import Iterator

_INTERIOR_PAGE, _LEAF_PAGE = 0x05, 0x0D
_WIPED_LEAF_COUNT = 8
_MAX_DEPTH = 20
"""SQLite's limit on a B-tree's depth, which only a corrupt file exceeds."""


def wipe_first_leaves(descriptor: int, page_size: int, root_page: int) -> None:
    """The caller must hold the write lock, and have emptied the WAL and SQLite's page cache."""
    for offset, page in itertools.islice(
        _iter_leaves(descriptor, page_size, root_page), _WIPED_LEAF_COUNT
    ):
        cell_count, content_start = struct.unpack_from(">HH", page, 3)
        unallocated_start = 8 + 2 * cell_count
        if any(unallocated := page[unallocated_start:content_start]) and content_start <= page_size:
            os.pwrite(descriptor, bytes(len(unallocated)), offset + unallocated_start)
            os.fdatasync(descriptor)


def _iter_leaves(
    descriptor: int, page_size: int, page_number: int, depth: int = 0
) -> Iterator[tuple[int, bytes]]:
    """Yield each leaf page's offset and bytes, in row order. Raises ValueError if corrupt."""
    offset = (page_number - 1) * page_size
    page = os.pread(descriptor, page_size, offset) if page_number > 1 else b""
    if len(page) < page_size or page[0] not in (_INTERIOR_PAGE, _LEAF_PAGE) or depth > _MAX_DEPTH:
        raise ValueError(f"page {page_number} is not a table B-tree page")
    if page[0] == _LEAF_PAGE:
        yield offset, page
        return
    [cell_count] = struct.unpack_from(">H", page, 3)
    # Each cell starts with a child's page number. The rightmost child's is at header offset 8.
    for pointer_offset in (*struct.unpack_from(f">{cell_count}H", page, 12), 8):
        [child] = struct.unpack_from(">I", page, pointer_offset)
        yield from _iter_leaves(descriptor, page_size, child, depth + 1)
