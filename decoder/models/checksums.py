"""Checksums that detect a corrupt cache directory, as after a crash or a disk error."""

import json
from collections.abc import Iterator
from pathlib import Path

from zlib_ng import zlib_ng  # Its CRC-32 is the same as zlib's, and several times as fast.

CHECKSUMS_FILENAME = "checksums-v1.json"
"""The name of the file that maps each other file's name to its CRC-32."""
_BLOCK_BYTES = 1 << 20


def write_checksums(directory: Path) -> None:
    checksums = {path.name: _compute_checksum(path) for path in sorted(directory.iterdir())}
    (directory / CHECKSUMS_FILENAME).write_text(json.dumps(checksums))


def find_corrupt_file(directory: Path) -> Path | None:
    """Return the first file whose CRC-32 differs, or the checksum file if that is unreadable."""
    try:
        checksums = dict(json.loads((directory / CHECKSUMS_FILENAME).read_bytes()))
    except PermissionError:
        raise
    except OSError, ValueError, TypeError:
        return directory / CHECKSUMS_FILENAME
    return next(
        (
            directory / name
            for name, crc in checksums.items()
            if _compute_checksum(directory / name) != crc
        ),
        None,
    )


def _read_blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            yield block


def _compute_checksum(path: Path) -> int | None:
    """Return the CRC-32; None for a missing or unreadable file. Raises `PermissionError`."""
    crc = 0
    try:
        for block in _read_blocks(path):
            crc = zlib_ng.crc32(block, crc)
    except PermissionError:
        raise
    except OSError:
        return None
    return crc
