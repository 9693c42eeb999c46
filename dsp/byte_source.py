"""A buffered reader for a file or a pipe, with lookahead."""

import io
import os
import select
from typing import IO

from kiku.dsp.errors import AudioError

READ_SIZE_BYTES = 65536


class ByteSource:
    """Reads return as soon as any bytes are available, so a live pipe adds no latency.

    Positions are relative to the file's position at construction.
    """

    def __init__(self, file: IO[bytes]) -> None:
        if isinstance(file, io.TextIOBase):
            raise AudioError("the file is open as text; open it in binary mode")
        if hasattr(file, "isatty") and file.isatty():
            raise AudioError("this is a terminal; pipe audio in, or name a file")
        self._file = file
        self._read = file.read1 if hasattr(file, "read1") else file.read
        self._lookahead = bytearray()
        self._origin = 0
        self.position = 0
        self.size: int | None = None  # None for a pipe
        if hasattr(file, "seekable") and file.seekable():
            self._origin = file.tell()
            self.size = file.seek(0, io.SEEK_END) - self._origin
            file.seek(self._origin)

    def read(self, limit: int = READ_SIZE_BYTES) -> bytes:
        """Return 1 to `limit` bytes, or none at end of file."""
        if self._lookahead:
            data = bytes(self._lookahead[:limit])
            del self._lookahead[:limit]
        else:
            data = self._read_file(limit)
        self.position += len(data)
        return data

    def peek_bytes(self, count: int, *, offset: int = 0) -> bytes:
        """Return `count` bytes at `offset` without consuming them; fewer only at end of file."""
        while len(self._lookahead) < offset + count and (data := self._read_file(READ_SIZE_BYTES)):
            self._lookahead += data
        return bytes(self._lookahead[offset : offset + count])

    def peek_available(self, min_bytes: int = 1) -> bytes:
        """Return the buffered bytes without consuming them; under `min_bytes` only at EOF."""
        self.peek_bytes(min_bytes)
        return bytes(self._lookahead[:READ_SIZE_BYTES])

    def skip_bytes(self, count: int) -> None:
        if self.size is not None:
            self.seek(min(self.position + count, self.size))
            return
        while count > 0 and (data := self.read(min(count, READ_SIZE_BYTES))):
            count -= len(data)

    def seek(self, position: int) -> None:
        self._file.seek(self._origin + position)
        self._lookahead.clear()
        self.position = position

    def _read_file(self, limit: int) -> bytes:
        try:
            data = self._read(limit)
            if not data and self._is_non_blocking():  # An empty read is not yet EOF.
                select.select([self._file], [], [])
                data = self._read(limit)
        except OSError as error:
            raise AudioError(f"cannot read it: {error.strerror or error}") from error
        return bytes(data or b"")

    def _is_non_blocking(self) -> bool:
        try:
            return not os.get_blocking(self._file.fileno())
        except AttributeError, OSError:
            return False
