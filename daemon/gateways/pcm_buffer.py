"""Coalesces a client's PCM messages, and converts them to the decoder's samples."""

from kiku.daemon.errors import RequestError
from kiku.dsp.errors import AudioError
from kiku.dsp.format_detection import detect_container
from kiku.dsp.pcm import PcmConverter, RawFormat
from kiku.dsp.resampling import Samples


class PcmBuffer:
    def __init__(self, raw_format: RawFormat) -> None:
        self.raw_format = raw_format
        self._data = b""
        self._converter: PcmConverter | None = None

    @property
    def duration_s(self) -> float:
        return len(self._data) / self.raw_format.bytes_per_second

    def append_bytes(self, data: bytes) -> None:
        self._converter = self._converter or PcmConverter(self.raw_format)
        self._data += data

    def pop_frames(self) -> bytes:
        """Return the complete frames. A partial one stays, even if the stream is replaced."""
        byte_count = len(self._data) - len(self._data) % self.raw_format.frame_bytes
        data, self._data = self._data[:byte_count], self._data[byte_count:]
        return data

    def convert_frames(self, data: bytes) -> Samples:
        """Return the samples of `data`, from `pop_frames`. Raises RequestError if it is not PCM."""
        assert self._converter is not None
        try:
            return self._converter.convert_bytes(data)
        except AudioError as error:
            container = detect_container(data)
            message = f"this is {container.label} data; send PCM" if container else str(error)
            raise RequestError("bad_audio", message) from None

    def flush_converter(self) -> Samples | None:
        """Return the resampler's remaining samples, or None if it has had no input."""
        converter, self._converter = self._converter, None
        return converter.flush_samples() if converter else None
