"""Small cache files with a checksum, each written atomically. A failure is a cache miss."""

import contextlib
import uuid
import zlib
from pathlib import Path

_CHECKSUM_BYTES = 4


def read_cache_file(path: Path) -> bytes | None:
    """Return None if the file is missing, unreadable or corrupt."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    data, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
    return data if data and checksum == _compute_checksum(data) else None


def write_cache_file(path: Path, data: bytes) -> None:
    """Ignore a read-only or full file system: the next process computes `data` again."""
    temporary_path = path.with_name(f".{uuid.uuid4().hex}.partial")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            temporary_path.write_bytes(data + _compute_checksum(data))
            temporary_path.replace(path)
        finally:
            temporary_path.unlink(missing_ok=True)


def _compute_checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECKSUM_BYTES)
