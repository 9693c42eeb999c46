"""A file object that supplies a container's bytes to FFmpeg, and detects truncation."""

import io
import re

from kiku.dsp.byte_source import ByteSource
from kiku.dsp.errors import AudioError
from kiku.dsp.format_detection import CAF, MP3, MP4, Container, detect_container
from kiku.dsp.ogg import OggLink

# Buffered in memory, so that no audio is written to disk. About 4 hours of M4A at 128 kbit/s.
MAX_BUFFERED_BYTES = 256 << 20
_MAX_MP4_PREAMBLE_BYTES = 1 << 20
# The Xing/Info header in the first MP3 frame: flags, frame count, byte count.
_XING_HEADER = re.compile(rb".{13,38}(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f]....(....)", re.DOTALL)


class ContainerFile:
    """A file object for PyAV that starts at the current position of `source`.

    PyAV drops or prints exceptions raised in its callbacks, including KeyboardInterrupt. So a
    failed read returns EOF, and `raise_read_error` raises the exception afterwards.
    """

    def __init__(
        self, source: ByteSource, container: Container, link: OggLink | None = None
    ) -> None:
        if source.size is None and _needs_seeking(source, container):
            source = _buffer_source(source, container)
        self._source = source
        self._container = container
        self._origin = source.position
        self._head = source.peek_bytes(64)
        self.starts_mid_stream = detect_container(source.peek_available()) is None
        self._link = link
        self._max_position = 0
        self._read_error: BaseException | None = None

    def read(self, count: int) -> bytes:
        try:
            data = b"" if self._read_error else (self._link or self._source).read(count)
        except BaseException as error:
            self._read_error = error
            return b""
        self._max_position = max(self._max_position, self.tell())
        return data

    def seekable(self) -> bool:
        return self._source.size is not None and not self._link

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        size = (self._source.size or 0) - self._origin
        offset += {io.SEEK_CUR: self.tell(), io.SEEK_END: size}.get(whence, 0)
        if not 0 <= offset <= size:
            return -1
        self._source.seek(self._origin + offset)
        return offset

    def tell(self) -> int:
        return self._source.position - self._origin

    def raise_read_error(self) -> None:
        if self._read_error:
            raise self._read_error

    def is_truncated(self) -> bool:
        """Detect truncation of MP3 and Ogg, whose duration FFmpeg derives from the file size."""
        if self._container == MP3 and (xing_header := _XING_HEADER.match(self._head)):
            return self._max_position < int.from_bytes(xing_header[1]) - 1024
        return bool(self._link and self._link.is_truncated())


def _needs_seeking(source: ByteSource, container: Container) -> bool:
    """Return whether the index may follow the audio, as it does in most M4A files."""
    if container != MP4:
        return container == CAF
    offset = 0
    while offset < _MAX_MP4_PREAMBLE_BYTES:
        box = source.peek_bytes(8, offset=offset)
        size, name = int.from_bytes(box[:4]), box[4:]
        if name == b"moov":
            return False
        if name == b"mdat" or size < 8:
            break
        offset += size
    return True


def _buffer_source(source: ByteSource, container: Container) -> ByteSource:
    buffered = io.BytesIO()
    while data := source.read():
        buffered.write(data)
        if buffered.tell() > MAX_BUFFERED_BYTES:
            raise AudioError(
                f"this {container.label} cannot be streamed, and is over the "
                f"{MAX_BUFFERED_BYTES >> 20} MiB that are buffered from a pipe; give its path"
            )
    buffered.seek(0)
    return ByteSource(buffered)
