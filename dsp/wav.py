"""A streaming reader for uncompressed WAV.

FFmpeg trusts the length in the header. A program that writes to a pipe can only put a placeholder
there, so FFmpeg stops at 2 GB, and finds no audio in its own piped RF64. It also drops a
concatenated second file and the samples beyond a stale length, and rejects a missing pad byte and
big-endian extensible files. With `ignore_length`, it decodes metadata as audio. So FFmpeg reads
only compressed WAV.
"""

import re
import struct
from collections.abc import Iterator
from typing import Literal, NamedTuple

from kiku.dsp.byte_source import ByteSource
from kiku.dsp.errors import AudioError
from kiku.dsp.format_detection import WAV, detect_container
from kiku.dsp.pcm import PcmDecoder, RawFormat, check_channels
from kiku.dsp.track import Block, Track, Warn, format_truncation_warning

MAX_HEADER_BYTES = 32 << 20
MAX_CHUNKS = 1000

type ByteOrder = Literal["little", "big"]

_PCM, _FLOAT, _ALAW, _MULAW, _EXTENSIBLE = 1, 3, 6, 7, 0xFFFE
_ENCODINGS = {
    (_PCM, 1): "u8",
    (_PCM, 2): "s16{}",
    (_PCM, 3): "s24{}",
    (_PCM, 4): "s32{}",
    (_FLOAT, 4): "f32{}",
    (_FLOAT, 8): "f64{}",
    (_ALAW, 1): "alaw",
    (_MULAW, 1): "mulaw",
}
_CHUNK_NAME = re.compile(rb"[\x20-\x7e]{4}")
_KNOWN_TRAILING_CHUNK = re.compile(rb"LIST|id3 |ID3 |cue |JUNK|bext|iXML|smpl|_PMX")
_APPENDED_TAG = re.compile(rb"ID3[\x02-\x04]\x00|APETAGEX")
_ID3V1_BYTES = 128
_MAGIC_BYTES = 12
_NEXT_HEADER = re.compile(rb"RIFF....WAVE", re.DOTALL)
_NEXT_HEADER_PREFIX = re.compile(rb"(R|RI|RIF|RIFF.{0,7})\Z", re.DOTALL)


class Header(NamedTuple):
    raw_format: RawFormat
    byte_order: ByteOrder
    header_bytes: int
    data_bytes: int | None  # None for a placeholder
    trailing_bytes: int  # the declared size of the chunks after the samples


def open_wav(source: ByteSource, warn: Warn) -> Track | None:
    """Return the track; None, with nothing consumed, for a compressed WAV."""
    header = peek_header(source)
    if header is None:
        return None
    data_bytes = header.data_bytes
    if source.size is not None:
        remaining_bytes = source.size - source.position - header.header_bytes
        data_bytes = min(data_bytes or remaining_bytes, remaining_bytes)
    duration_s = None if data_bytes is None else data_bytes / header.raw_format.bytes_per_second
    return Track(
        header.raw_format.channels, duration_s, _read_concatenated_files(source, header, warn)
    )


def peek_header(source: ByteSource) -> Header | None:
    def peek_exactly(count: int, offset: int) -> bytes:
        if len(data := source.peek_bytes(count, offset=offset)) < count:
            raise AudioError("truncated: the WAV header ends before any audio")
        return data

    byte_order: ByteOrder = "big" if source.peek_bytes(4) == b"RIFX" else "little"
    riff_size = int.from_bytes(peek_exactly(4, 4), byte_order)
    raw_format, rf64_data_size, offset = None, None, _MAGIC_BYTES
    for _ in range(MAX_CHUNKS):
        name, size = (
            peek_exactly(4, offset),
            int.from_bytes(peek_exactly(4, offset + 4), byte_order),
        )
        offset += 8
        if name == b"data":
            if raw_format is None:
                return None
            if size == 0xFFFFFFFF and rf64_data_size is not None:
                length = rf64_data_size if 0 < rf64_data_size < 2**62 else None
            else:
                length = None if _is_placeholder(size) else size
            return Header(raw_format, byte_order, offset, length, riff_size + 8 - offset - size)
        if not _CHUNK_NAME.match(name) or offset + size > MAX_HEADER_BYTES:
            break
        if name == b"fmt ":
            raw_format = _parse_format(peek_exactly(min(size, 40), offset), byte_order)
            if raw_format is None:
                return None
        elif name == b"ds64" and size >= 16:
            rf64_data_size = int.from_bytes(peek_exactly(8, offset + 8), byte_order)
        offset += size
        if size % 2 and not peek_exactly(1, offset).isalpha():  # Some writers omit the pad byte.
            offset += 1
    raise AudioError(f"the WAV header is damaged, or longer than {MAX_HEADER_BYTES >> 20} MiB")


def _is_placeholder(size: int) -> bool:
    """Match 2³² - 1 (FFmpeg), 2³¹ (arecord), and slightly less (SoX and GStreamer)."""
    return size == 0 or 0x7FFE0000 <= size <= 0x80000000 or size >= 0xFFFE0000


def _parse_format(chunk: bytes, byte_order: ByteOrder) -> RawFormat | None:
    if len(chunk) < 16:
        raise AudioError("the WAV header is damaged: its format chunk is too short")
    layout = "<HHIIHH" if byte_order == "little" else ">HHIIHH"
    tag, channels, rate, _, frame_bytes, bits = struct.unpack_from(layout, chunk)
    if tag == _EXTENSIBLE:
        # The start of a GUID. In a big-endian file, SoX swaps two of its bytes and others four.
        tag = int.from_bytes(chunk[24:26], byte_order) or int.from_bytes(chunk[24:28], byte_order)
    if tag not in (_PCM, _FLOAT, _ALAW, _MULAW):
        return None
    check_channels(channels)
    width = 4 if bits == 24 and frame_bytes == 4 * channels else (bits + 7) // 8
    if (tag, width) not in _ENCODINGS:
        raise AudioError(f"WAV with {bits}-bit samples of this kind is not supported; use 16-bit")
    if frame_bytes not in (width * channels, width, 0):  # The last two are benign writer bugs.
        raise AudioError(
            f"the WAV header is damaged: {channels} × {bits} bits are not {frame_bytes} bytes"
        )
    suffix = "le" if byte_order == "little" else "be"
    return RawFormat(rate, channels, _ENCODINGS[tag, width].format(suffix))


def _read_concatenated_files(source: ByteSource, first: Header, warn: Warn) -> Iterator[Block]:
    """Yield the blocks of each file. `cat`, a FIFO's next writer or arecord at 2 GB adds one."""
    header: Header | None = first
    while header is not None:
        source.skip_bytes(header.header_bytes)
        decoder = PcmDecoder(header.raw_format, reject_containers=False)
        for data in _read_sample_bytes(source, header, warn):
            yield Block(header.raw_format.rate, decoder.decode_bytes(data))
        if not source.peek_bytes(1):
            return
        header = peek_header(source)
    raise AudioError("a compressed WAV follows the first one; give the files one by one")


def _read_sample_bytes(source: ByteSource, header: Header, warn: Warn) -> Iterator[bytes]:
    bytes_per_second = header.raw_format.bytes_per_second
    declared_bytes, consumed_bytes = header.data_bytes or 0, 0
    while consumed_bytes < declared_bytes:
        data = _read_up_to_next_header(source, declared_bytes - consumed_bytes)
        if not data:
            warn(
                format_truncation_warning(
                    consumed_bytes / bytes_per_second, declared_bytes / bytes_per_second
                )
            )
            return
        consumed_bytes += len(data)
        yield data
    if _skip_trailer(source, header):
        return
    if declared_bytes:
        warn(
            f"the header declares {declared_bytes / bytes_per_second:.1f} s, but more follows; "
            "reading that as audio too"
        )
    while data := _read_up_to_next_header(source, MAX_HEADER_BYTES):
        yield data


def _read_up_to_next_header(source: ByteSource, limit: int) -> bytes:
    data = source.peek_available()
    header_match = _NEXT_HEADER.search(data) or _NEXT_HEADER_PREFIX.search(
        data, max(len(data) - _MAGIC_BYTES, 0)
    )
    count = header_match.start() if header_match else len(data)
    if header_match and count == 0:
        count = 0 if _NEXT_HEADER.match(source.peek_bytes(_MAGIC_BYTES)) else 1
    return source.read(min(count, limit)) if count else b""


def _skip_trailer(source: ByteSource, header: Header) -> bool:
    """Skip the metadata after the samples. Return False if more samples follow instead."""
    trailing_bytes = header.trailing_bytes if header.data_bytes else 0
    padding_bytes = (header.data_bytes or 0) % 2
    has_metadata = False
    while True:
        if source.peek_bytes(padding_bytes) != b"\0":
            padding_bytes = 0
        lookahead = source.peek_bytes(_MAGIC_BYTES, offset=padding_bytes)
        size = int.from_bytes(lookahead[4:8], header.byte_order)
        if detect_container(lookahead) == WAV:
            source.skip_bytes(padding_bytes)
            return True
        if _KNOWN_TRAILING_CHUNK.match(lookahead) or (
            _CHUNK_NAME.match(lookahead) and size + 8 <= trailing_bytes
        ):
            source.skip_bytes(padding_bytes + 8 + size)
            trailing_bytes -= 8 + size
            padding_bytes, has_metadata = size % 2, True
        elif has_metadata or len(lookahead) < _MAGIC_BYTES or _is_tag(source, padding_bytes):
            while _read_up_to_next_header(source, MAX_HEADER_BYTES):
                pass
            return True
        else:
            return False


def _is_tag(source: ByteSource, offset: int) -> bool:
    """Return whether an ID3 or APE tag is at `offset`. MP3 taggers append them to WAV too."""
    if source.peek_bytes(3, offset=offset) == b"TAG":
        return len(source.peek_bytes(_ID3V1_BYTES + 1, offset=offset)) == _ID3V1_BYTES
    return bool(_APPENDED_TAG.match(source.peek_bytes(_MAGIC_BYTES, offset=offset)))
