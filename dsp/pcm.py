"""Decodes headerless PCM and G.711 bytes to samples."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kiku.dsp.downmix import Downmixer
from kiku.dsp.errors import AudioError
from kiku.dsp.format_detection import PROBE_BYTES, detect_container
from kiku.dsp.resampling import SAMPLE_RATE, Resampler, Samples, check_rate

MAX_CHANNELS = 32
# Some programs write floats on the scale of 32-bit integers. A larger magnitude is invalid.
MAX_MAGNITUDE = 2.0**32


class Encoding(NamedTuple):
    sample_bytes: int
    decode: Callable[[bytes], Samples]
    validate: Callable[[bytes], None] = lambda data: None
    """Takes complete samples, and raises AudioError for NaN or a magnitude over the limit."""


def _create_linear_encoding(dtype: str) -> Encoding:
    sample_type = np.dtype(dtype)
    scale = np.float32(2.0 ** (1 - 8 * sample_type.itemsize))

    def decode_samples(data: bytes) -> Samples:
        samples = np.frombuffer(data, sample_type).astype(np.float32) * scale
        return samples - np.float32(1) if sample_type.kind == "u" else samples

    return Encoding(sample_type.itemsize, decode_samples)


def _create_24_bit_encoding(byte_order: str) -> Encoding:
    high_bytes = slice(1, 4) if byte_order == "<" else slice(0, 3)
    decode_32_bit = _create_linear_encoding(byte_order + "i4").decode

    def decode_samples(data: bytes) -> Samples:
        widened = np.zeros((len(data) // 3, 4), np.uint8)
        widened[:, high_bytes] = np.frombuffer(data, np.uint8).reshape(-1, 3)
        return decode_32_bit(widened.tobytes())

    return Encoding(3, decode_samples)


def _create_float_encoding(dtype: str) -> Encoding:
    sample_type = np.dtype(dtype)
    # The top byte holds most of the exponent, and a byte search costs less than a NumPy call.
    top_bytes = slice(
        sample_type.itemsize - 1 if dtype[0] == "<" else 0, None, sample_type.itemsize
    )
    (limit,) = np.array(MAX_MAGNITUDE, sample_type).tobytes()[top_bytes]
    safe_top_bytes = bytes(byte for byte in range(256) if byte & 0x7F < limit)

    def validate_samples(data: bytes) -> None:
        if data[top_bytes].translate(None, safe_top_bytes):
            check_samples(np.frombuffer(data, sample_type))

    return Encoding(
        sample_type.itemsize,
        lambda data: np.frombuffer(data, sample_type).astype(np.float32),
        validate_samples,
    )


def _create_g711_encoding(law: str) -> Encoding:
    """Return a G.711 encoding: a sign, a 3-bit exponent and a 4-bit mantissa."""
    codes = np.arange(256) ^ (0xFF if law == "mu" else 0xD5)
    exponent, mantissa = codes >> 4 & 7, codes & 15
    magnitude = (8 * mantissa + 132) << exponent
    if law == "mu":
        magnitude -= 132
    else:
        magnitude = np.where(exponent == 0, 16 * mantissa + 8, magnitude)
    table = (np.where(codes & 0x80, -magnitude, magnitude) / 32768).astype(np.float32)
    return Encoding(1, lambda data: table[np.frombuffer(data, np.uint8)])


# The names are FFmpeg's.
ENCODINGS: Mapping[str, Encoding] = {
    "s16le": _create_linear_encoding("<i2"),
    "s16be": _create_linear_encoding(">i2"),
    "s24le": _create_24_bit_encoding("<"),
    "s24be": _create_24_bit_encoding(">"),
    "s32le": _create_linear_encoding("<i4"),
    "s32be": _create_linear_encoding(">i4"),
    "f32le": _create_float_encoding("<f4"),
    "f32be": _create_float_encoding(">f4"),
    "f64le": _create_float_encoding("<f8"),
    "f64be": _create_float_encoding(">f8"),
    "u8": _create_linear_encoding("u1"),
    "s8": _create_linear_encoding("i1"),
    "mulaw": _create_g711_encoding("mu"),
    "alaw": _create_g711_encoding("a"),
}


def check_channels(channels: int) -> None:
    if not isinstance(channels, int | np.integer) or not 1 <= channels <= MAX_CHANNELS:
        raise AudioError(f"{channels!r:.20} channels are not supported; use 1 to {MAX_CHANNELS}")


def check_samples(samples: Samples) -> None:
    with np.errstate(invalid="ignore"):
        peak = np.abs(samples).max(initial=0)
    if not peak <= MAX_MAGNITUDE:
        description = (
            f"a sample of size {peak:.0e}" if np.isfinite(peak) else "NaN or infinite samples"
        )
        raise AudioError(
            f"the audio holds {description}; check its encoding, and the program that made it"
        )


@dataclass(frozen=True)
class RawFormat:
    """The sample format of headerless audio. Channels are interleaved."""

    rate: int = SAMPLE_RATE
    channels: int = 1
    encoding: str = "s16le"

    def __post_init__(self) -> None:
        check_rate(self.rate)
        check_channels(self.channels)
        if not isinstance(self.encoding, str) or self.encoding not in ENCODINGS:
            raise AudioError(
                f"unknown encoding {self.encoding!r:.40}; use one of {', '.join(ENCODINGS)}"
            )

    @property
    def frame_bytes(self) -> int:
        """The size in bytes of one sample of every channel."""
        return ENCODINGS[self.encoding].sample_bytes * self.channels

    @property
    def bytes_per_second(self) -> int:
        return self.frame_bytes * self.rate


class PcmDecoder:
    """Decodes bytes, split at any offset, to (channels, samples) arrays at the input rate."""

    def __init__(self, raw_format: RawFormat, *, reject_containers: bool = True) -> None:
        self._format = raw_format
        self._head: bytes | None = b"" if reject_containers else None
        self._encoding, self._frame_bytes = ENCODINGS[raw_format.encoding], raw_format.frame_bytes
        self._partial_frame = b""

    @property
    def has_partial_frame(self) -> bool:
        return bool(self._partial_frame)

    def decode_bytes(self, data: bytes) -> Samples:
        return self.decode_frames(self.extract_frames(data))

    def extract_frames(self, data: bytes) -> bytes:
        """Return the complete frames for `decode_frames`. Raises AudioError for invalid `data`."""
        if self._head is not None:
            head = self._head + data[:PROBE_BYTES]
            if container := detect_container(head):
                raise AudioError(
                    f"this is {container.label} data, not raw samples; "
                    "pass it to kiku send or kiku transcribe without --raw"
                )
            self._head = head if len(head) < PROBE_BYTES else None
        data = self._partial_frame + data
        complete_bytes = len(data) - len(data) % self._frame_bytes
        self._partial_frame = data[complete_bytes:]
        self._encoding.validate(frames := data[:complete_bytes])
        return frames

    def decode_frames(self, frames: bytes) -> Samples:
        return self._encoding.decode(frames).reshape(-1, self._format.channels).T


class PcmConverter:
    """Converts bytes, split at any offset, to mono samples at 16 kHz."""

    def __init__(self, raw_format: RawFormat) -> None:
        self._decoder = PcmDecoder(raw_format)
        self._downmixer = Downmixer(raw_format.channels, raw_format.rate)
        self._resampler = Resampler(raw_format.rate)
        self._bytes_per_second = raw_format.bytes_per_second
        self._buffer = bytearray()

    @property
    def buffered_s(self) -> float:
        return len(self._buffer) / self._bytes_per_second

    def convert_bytes(self, data: bytes) -> Samples:
        self.buffer_bytes(data)
        return self.convert_buffer()

    def buffer_bytes(self, data: bytes) -> None:
        """Validate and buffer `data`, since small chunks are much cheaper to convert together."""
        self._buffer += self._decoder.extract_frames(data)

    def convert_buffer(self) -> Samples:
        frames = bytes(self._buffer)
        self._buffer.clear()
        return self._resampler.feed_samples(
            self._downmixer.mix_block(self._decoder.decode_frames(frames))
        )

    def flush_samples(self) -> Samples:
        """Return the samples left in the resampler at the end of the stream."""
        return self._resampler.flush_samples()
