"""Strips the headers of WAV files that clients send as if they were raw PCM."""

import io

from kiku.dsp.byte_source import ByteSource
from kiku.dsp.errors import AudioError
from kiku.dsp.pcm import RawFormat
from kiku.dsp.wav import peek_header

_MAGIC_BYTES = 12
_MAX_HEADER_BYTES = 1 << 18


class WavHeaderStripper:
    """A header may start the audio, split across any messages, or start any later message."""

    def __init__(self) -> None:
        self.raw_format: RawFormat | None = None
        """The format in the last header."""
        self._buffer = b""
        self._has_started = False

    def strip_header(self, message: bytes) -> bytes:
        """Return the PCM bytes of `message`. Raises AudioError."""
        data, self._buffer = self._buffer + message, b""
        could_be_header = b"RIFF".startswith(data[:4]) and b"WAVE".startswith(data[8:12])
        if not could_be_header or (self._has_started and len(data) < _MAGIC_BYTES):
            self._has_started = True
            return data
        try:
            header = peek_header(ByteSource(io.BytesIO(data)))
        except AudioError as error:
            if not str(error).startswith("truncated") or len(data) > _MAX_HEADER_BYTES:
                raise
            self._buffer = data
            return b""
        if header is None:
            raise AudioError("this WAV is compressed; send 16-bit PCM")
        self.raw_format, self._has_started = header.raw_format, True
        return data[header.header_bytes :]
