"""Records which recording an output file was transcribed from, in an extended attribute."""

import contextlib
import hashlib
import os
import stat
from pathlib import Path

_ATTRIBUTE = "user.kiku.source"
_SAMPLE_BYTES = 16384


def compute_fingerprint(path: str) -> bytes:
    """Hash the file's size, start, middle and end. A FIFO gives b"". Raises OSError."""
    status = os.stat(path)  # noqa: PTH116 - Path("") is "."
    if not stat.S_ISREG(status.st_mode):
        return b""
    digest = hashlib.blake2b(b"%d " % status.st_size, digest_size=16)
    with Path(path).open("rb") as file:
        for offset in (0, status.st_size // 2, max(status.st_size - _SAMPLE_BYTES, 0)):
            digest.update(os.pread(file.fileno(), _SAMPLE_BYTES, offset))
    return digest.hexdigest().encode()


def write_fingerprint(descriptor: int, fingerprint: bytes) -> None:
    with contextlib.suppress(OSError):  # The file system may have no extended attributes.
        os.setxattr(descriptor, _ATTRIBUTE, fingerprint)


def has_other_fingerprint(output_path: Path, fingerprint: bytes) -> bool:
    """Return False for a file with no fingerprint, such as one that the user wrote."""
    try:
        return os.getxattr(output_path, _ATTRIBUTE) != fingerprint
    except OSError:
        return False
