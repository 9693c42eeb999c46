"""Reads audio in any common format from a path or a pipe, as blocks of samples at 16 kHz."""

import contextlib
import itertools
import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from kiku.dsp.aiff import skip_unsized_header
from kiku.dsp.byte_source import ByteSource
from kiku.dsp.downmix import Downmixer
from kiku.dsp.errors import AudioError
from kiku.dsp.format_detection import AIFF, ID3, MP3, PROBE_BYTES, WAV, Container, detect_container
from kiku.dsp.pcm import PcmDecoder, RawFormat
from kiku.dsp.resampling import Resampler, Samples
from kiku.dsp.track import Block, Track, Warn, check_single_track
from kiku.dsp.wav import open_wav

_PLAYLIST = re.compile(
    rb"(\xef\xbb\xbf)?\s*(#EXTM3U|ffconcat|\[playlist\]|v=0\s|https?://|<\?xml.*<(MPD|playlist))",
    re.DOTALL,
)
_WEB_RESPONSE = re.compile(
    rb'(\xef\xbb\xbf)?\s*(<!doctype|<html|<\?xml|\{\s*"\w+":)', re.IGNORECASE
)
_ID3_HEADER_BYTES = 10
_RAW_FLAGS_HINT = "describe headerless samples with --raw --rate N --channels N --encoding E"


class AudioReader:
    """Read it once, with `read_blocks` or `read_channel_blocks`. No block is empty."""

    def __init__(self, name: str, track: Track, warn: Warn, *, is_seekable: bool) -> None:
        self.name = name
        self.is_seekable = is_seekable
        self.channels = track.channels
        self.duration_s = track.duration_s  # as the header declares it
        self._blocks = track.blocks
        self._warn = warn

    def read_blocks(self) -> Iterator[Samples]:
        """Yield mono samples at 16 kHz, as soon as their bytes arrive."""
        with _prefix_errors(self.name):
            for (rate, channels), blocks in itertools.groupby(self._blocks, _get_block_format):
                yield from filter(len, _downmix_blocks(blocks, rate, channels))

    def read_channel_blocks(self) -> Iterator[Samples]:
        """Yield arrays shaped (channels, samples) at 16 kHz."""
        with _prefix_errors(self.name):
            for (rate, channels), blocks in itertools.groupby(self._blocks, _get_block_format):
                if channels == self.channels:
                    yield from filter(np.size, _resample_channels(blocks, rate, channels))
                    continue
                self._warn(
                    f"a part has {channels} channels instead of {self.channels}; "
                    "it is mixed into the first"
                )
                for mixed in filter(len, _downmix_blocks(blocks, rate, channels)):
                    yield np.pad(mixed[None], [(0, self.channels - 1), (0, 0)])


def _print_warning(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


@contextlib.contextmanager
def open_audio(
    source: str | os.PathLike[str] | IO[bytes],
    raw: RawFormat | None = None,
    on_warning: Callable[[str], None] = _print_warning,
    *,
    track: int | None = None,
    headerless_hint: str = _RAW_FLAGS_HINT,
) -> Iterator[AudioReader]:
    """Open a path, or a binary file, which is left open. `raw` describes headerless audio.

    The format is detected from the content, not the name. Errors and warnings start with the name.
    `track` is the 1-based audio track number; None selects the file's default track.
    """
    name = _get_source_name(source)

    def emit_warning(message: str) -> None:
        on_warning(f"{name}: {message}")

    with contextlib.ExitStack() as stack:
        with _prefix_errors(name):
            if isinstance(source, str | os.PathLike):
                source = stack.enter_context(_open_path(Path(source)))
            data = ByteSource(source)
            if raw:
                check_single_track(track)
                opened_track = _open_raw(data, raw, emit_warning)
            else:
                opened_track = _open_by_content(data, emit_warning, track, headerless_hint)
        yield AudioReader(name, opened_track, emit_warning, is_seekable=data.size is not None)


def read_audio(
    path: str | os.PathLike[str] | IO[bytes], *, on_warning: Callable[[str], None] = _print_warning
) -> Samples:
    """Return the entire file as mono samples at 16 kHz."""
    with open_audio(path, on_warning=on_warning) as audio:
        return np.concatenate([np.zeros(0, np.float32), *audio.read_blocks()])


def _get_source_name(source: str | os.PathLike[str] | IO[bytes]) -> str:
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    if name in ("<stdin>", 0):
        return "stdin"
    if not isinstance(name, str | os.PathLike):
        return "audio input"
    text = os.fsdecode(name)
    return text if text.isprintable() and text else repr(text)


@contextlib.contextmanager
def _prefix_errors(name: str) -> Iterator[None]:
    try:
        yield
    except AudioError as error:
        raise AudioError(f"{name}: {error}") from error


def _open_path(path: Path) -> IO[bytes]:
    try:
        return path.open("rb", buffering=0)
    except OSError as error:
        is_url = re.match(r"[a-z]+:/", str(path))
        hint = "; to read a URL, pipe it in with curl or ffmpeg" if is_url else ""
        raise AudioError(f"{error.strerror}{hint}") from error
    except ValueError as error:
        raise AudioError(f"not a valid path ({error})") from error


def _open_raw(source: ByteSource, raw: RawFormat, warn: Warn) -> Track:
    def decode_blocks() -> Iterator[Block]:
        decoder = PcmDecoder(raw)
        while data := source.read():
            yield Block(raw.rate, decoder.decode_bytes(data))
        if decoder.has_partial_frame:
            warn("it ends inside a sample: it is truncated, or --encoding or --channels is wrong")

    duration_s = None if source.size is None else source.size / raw.bytes_per_second
    return Track(raw.channels, duration_s, decode_blocks())


def _open_by_content(
    source: ByteSource, warn: Warn, track: int | None, headerless_hint: str
) -> Track:
    container = _probe_container(source)
    while container == ID3:  # An ID3 tag can precede MP3, AAC or FLAC.
        size = 0
        for seven_bits in source.peek_bytes(4, offset=6):
            size = size << 7 | seven_bits
        source.skip_bytes(_ID3_HEADER_BYTES + size)
        container = _probe_container(source) or MP3
    if container is None:
        raise AudioError(_describe_unknown_format(source.peek_bytes(PROBE_BYTES), headerless_hint))
    if container in (WAV, AIFF):
        check_single_track(track)
    if container == WAV and (wav := open_wav(source, warn)):
        return wav
    if container == AIFF and (raw := skip_unsized_header(source)):
        return _open_raw(source, raw, warn)
    from kiku.dsp.containers import open_container  # Lazy, so WAV does not load FFmpeg.

    return open_container(source, container, warn, track)


def _probe_container(source: ByteSource) -> Container | None:
    head = b""
    while len(head) < PROBE_BYTES:
        longer = source.peek_available(len(head) + 1)[:PROBE_BYTES]
        if longer == head:
            break
        head = longer
        if container := detect_container(head):
            return container
    from kiku.dsp.containers import identify_broadcast

    return identify_broadcast(head) if head else None


def _describe_unknown_format(head: bytes, headerless_hint: str) -> str:
    if not head:
        return "it is empty"
    if _PLAYLIST.match(head):
        return "this is a playlist, and playlists are not followed; give the audio itself"
    if _WEB_RESPONSE.match(head):
        return "this is a web page or other text, not audio; if it was downloaded, check its URL"
    return f"not a known audio format; {headerless_hint}, or pipe it through ffmpeg -f wav"


def _get_block_format(block: Block) -> tuple[int, int]:
    return block.rate, len(block.samples)


def _downmix_blocks(blocks: Iterator[Block], rate: int, channels: int) -> Iterator[Samples]:
    downmixer, resampler = Downmixer(channels, rate), Resampler(rate)
    for block in blocks:
        yield resampler.feed_samples(downmixer.mix_block(block.samples))
    yield resampler.flush_samples()


def _resample_channels(blocks: Iterator[Block], rate: int, channels: int) -> Iterator[Samples]:
    resamplers = [Resampler(rate) for _ in range(channels)]
    for block in blocks:
        yield np.stack(
            [
                resampler.feed_samples(row)
                for resampler, row in zip(resamplers, block.samples, strict=True)
            ]
        )
    yield np.stack([resampler.flush_samples() for resampler in resamplers])
