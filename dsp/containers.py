"""Decodes compressed audio and video with FFmpeg's libraries."""

import contextlib
import io
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import av
import numpy as np
from av.container import InputContainer
from numpy.typing import NDArray

from kiku.dsp.byte_source import ByteSource
from kiku.dsp.container_file import ContainerFile
from kiku.dsp.errors import AudioError
from kiku.dsp.format_detection import BROADCAST_CONTAINERS, MP4, MPEG_TS, OGG, Container
from kiku.dsp.ogg import OggLink
from kiku.dsp.pcm import check_channels, check_samples
from kiku.dsp.resampling import Samples, check_rate
from kiku.dsp.track import Block, Track, Warn, check_single_track, format_truncation_warning

# Timestamps and declared durations of valid files can be off by this much, from codec padding.
TIMESTAMP_TOLERANCE_S = 0.25
# A larger timestamp jump is a clock reset, not a gap.
MAX_GAP_S = 300.0
MAX_CONSECUTIVE_ERRORS = 1000

# FFmpeg estimates the duration of these from the file size, so it cannot reveal truncation.
_ESTIMATED_DURATION_DEMUXERS = {"aac", "ac3", "amr", "eac3", "mp3", "mpeg", "mpegts", "ogg"}
# These have no track list in their header.
_DEMUXERS_WITHOUT_TRACK_LIST = {"flv", "mpeg", "mpegts"}
_SAFE_OPTIONS = {
    "protocol_whitelist": "none",
    "max_pixels": "1",  # Never decode a video frame, not even to probe its size.
}
_MIN_PROBE_FRAMES = 3
_MAX_LISTED_TRACKS = 12
_MAX_FRAME_BYTES = 8192


def identify_broadcast(head: bytes) -> Container | None:
    """Return the format that FFmpeg probes, if frames decode: it also reports weak matches."""
    container_by_demuxer = {container.demuxer: container for container in BROADCAST_CONTAINERS}
    options = {**_SAFE_OPTIONS, "format_whitelist": ",".join(container_by_demuxer)}
    frame_count = 0
    with (
        contextlib.suppress(av.FFmpegError),
        av.open(io.BytesIO(head), "r", options=options) as probed_input,
    ):
        if (container := container_by_demuxer[probed_input.format.name]) == MPEG_TS:
            return container  # Its audio may start only after a long video frame.
        for packet in probed_input.demux(audio=0):
            with contextlib.suppress(av.FFmpegError):
                frame_count += len(packet.decode())
    return container if frame_count >= _MIN_PROBE_FRAMES else None


def open_container(
    source: ByteSource, container: Container, warn: Warn, track: int | None
) -> Track:
    if container == OGG:
        duration_s, blocks = _probe_ogg_duration(source), _decode_ogg_blocks(source, warn, track)
    else:
        decoder = _TrackDecoder(ContainerFile(source, container), container, warn, track)
        duration_s, blocks = decoder.duration_s, decoder.decode_blocks()
    # Take the channel count from a decoded frame: a header may declare mono for stereo AAC.
    first = next(blocks, None)
    if first is None:
        return Track(1, 0.0, blocks)
    return Track(len(first.samples), duration_s, itertools.chain([first], blocks))


def _probe_ogg_duration(source: ByteSource) -> float | None:
    """Probe the unwrapped file, since FFmpeg seeks to its end and an `OggLink` cannot seek."""
    if source.size is None:
        return None
    start = source.position
    with contextlib.closing(
        _TrackDecoder(ContainerFile(source, OGG), OGG, lambda _: None)
    ) as file_decoder:
        source.seek(start)
        return file_decoder.duration_s


def _decode_ogg_blocks(source: ByteSource, warn: Warn, track: int | None) -> Iterator[Block]:
    decoded_s = 0.0
    while True:
        link = OggLink(source)
        file = ContainerFile(source, OGG, link)
        try:
            decoder = _TrackDecoder(file, OGG, warn, track, decoded_s)
        except AudioError as error:
            file.raise_read_error()
            if not decoded_s:
                raise
            warn(f"a part after {decoded_s:.1f} s is skipped: {error}")
        else:
            yield from decoder.decode_blocks()
            decoded_s = decoder.decoded_s
        if not link.skip_to_next_link():
            return


def _reject_external_url(url: str, *_: object) -> NoReturn:
    raise AudioError(f"it refers to {url!r:.80}; give that audio itself")


class _TrackDecoder:
    def __init__(
        self,
        file: ContainerFile,
        container: Container,
        warn: Warn,
        track: int | None = None,
        decoded_s: float = 0.0,
    ) -> None:
        self._file = file
        self._container = container
        self._warn = warn
        self._input = self._open_input()
        self._stream = self._select_stream(track)
        self._start_s = (self._input.start_time or 0) / av.time_base
        declared = self._input.duration
        self.duration_s = declared / av.time_base if declared and declared > 0 else None
        self._demuxed_s = 0.0
        self.decoded_s = decoded_s
        self._error_count = 0
        self._ends_in_error = False

    def close(self) -> None:
        self._input.close()

    def _open_input(self) -> InputContainer:
        options = dict(_SAFE_OPTIONS)
        if (
            not self._file.seekable()
            and self._container.demuxer not in _DEMUXERS_WITHOUT_TRACK_LIST
        ):
            # The default probe size would block for seconds on a live pipe.
            options["probesize"] = str(_MAX_FRAME_BYTES if self._file.starts_mid_stream else 32)
        try:
            return av.open(
                self._file,
                "r",
                format=self._container.demuxer,
                options=options,
                io_open=_reject_external_url,
            )
        except av.FFmpegError as error:
            self._file.raise_read_error()
            hint = ", and is unreadable without its index" if self._container == MP4 else ""
            raise AudioError(
                f"this {self._container.label} is damaged or truncated{hint} ({error.strerror})"
            ) from error

    def _select_stream(self, track: int | None) -> av.AudioStream:
        self._file.raise_read_error()
        streams = self._input.streams.audio
        if not streams:
            raise AudioError(f"this {self._container.label} has no audio track")
        if len(streams) == 1:
            check_single_track(track)
        if track and track > len(streams):
            raise AudioError(
                f"there is no audio track {track}; it has {_format_track_list(streams)}"
            )
        requested = [streams[track - 1]] if track else streams
        decodable = [stream for stream in requested if stream.codec_context is not None]
        if not decodable:
            raise AudioError(f"the audio codec in this {self._container.label} is not supported")
        selected = max(
            decodable, key=lambda stream: av.stream.Disposition.default in stream.disposition
        )
        if len(streams) > 1 and not track:
            self._warn(
                f"reading audio track {streams.index(selected) + 1} of {len(streams)}; "
                f"--track chooses among {_format_track_list(streams)}"
            )
        return selected

    def decode_blocks(self) -> Iterator[Block]:
        """Yield the audio, with silence for missing packets so that later timestamps are kept."""
        expected_s = self._start_s if self._input.streams.video else None
        # FLAC's timestamps are exact, and its parser drops a corrupt frame without an error.
        is_flac = self._container.demuxer == "flac"
        tolerance_s = 0.001 if is_flac else TIMESTAMP_TOLERANCE_S
        with self._input:
            for frame in self._decode_frames():
                rate, samples = frame.sample_rate, _convert_frame(frame)
                if frame.time is not None:
                    gap_s = 0.0 if expected_s is None else frame.time - expected_s
                    if tolerance_s < gap_s <= MAX_GAP_S:
                        self._error_count = max(self._error_count, is_flac)
                        self.decoded_s += gap_s
                        yield from _generate_silence(round(gap_s * rate), len(samples), rate)
                    if expected_s is None or abs(gap_s) > tolerance_s:
                        expected_s = frame.time
                if expected_s is not None:
                    expected_s += frame.samples / rate
                self.decoded_s += frame.samples / rate
                yield Block(rate, samples)
        self._report_corruption()

    def _decode_frames(self) -> Iterator[av.AudioFrame]:
        consecutive_error_count = 0
        for packet in self._demux_packets():
            try:
                frames = self._stream.codec_context.decode(packet)
            except av.FFmpegError:
                frames = []
                self._error_count += 1
                self._ends_in_error = True
                consecutive_error_count += 1
                if consecutive_error_count > MAX_CONSECUTIVE_ERRORS:
                    raise AudioError(
                        f"this {self._container.label} cannot be decoded "
                        f"after {self.decoded_s:.1f} s; it is damaged or encrypted"
                    ) from None
            if frames and packet is not None:
                consecutive_error_count = 0
                self._ends_in_error = packet.is_corrupt
            yield from (frame for frame in frames if frame.samples)

    def _demux_packets(self) -> Iterator[av.Packet[Any] | None]:
        """Yield the track's packets, then None to drain the decoder."""
        try:
            # All tracks count towards the duration: the video may outlast the audio.
            for packet in self._input.demux():
                if packet.pts is not None and packet.time_base:
                    end_s = float((packet.pts + (packet.duration or 0)) * packet.time_base)
                    self._demuxed_s = max(self._demuxed_s, end_s - min(self._start_s, 0))
                if packet.stream is self._stream and packet.size:
                    yield packet
        except av.FFmpegError:
            self._ends_in_error = True
        except IndexError:
            pass  # PyAV raises it at EOF for a track that was added mid-stream.
        self._file.raise_read_error()
        yield None

    def _report_corruption(self) -> None:
        declared_s = (
            None if self._container.demuxer in _ESTIMATED_DURATION_DEMUXERS else self.duration_s
        )
        is_short = (declared_s or 0) > max(self._demuxed_s, self.decoded_s) + TIMESTAMP_TOLERANCE_S
        is_truncated = is_short or self._ends_in_error or self._file.is_truncated()
        if not self.decoded_s and (is_truncated or self._error_count):
            raise AudioError(
                f"this {self._container.label} is damaged or truncated: no audio can be decoded"
            )
        if is_truncated:
            self._warn(format_truncation_warning(self.decoded_s, declared_s if is_short else None))
        if (skipped_count := self._error_count - self._ends_in_error) > 0:
            self._warn(f"damaged: {skipped_count} of its packets could not be decoded")


def _format_track_list(streams: Sequence[av.AudioStream]) -> str:
    """Return a list such as "1 (eng), 2 (deu, Commentary)"."""
    names = []
    for track_number, stream in enumerate(streams[:_MAX_LISTED_TRACKS], 1):
        tags = (stream.metadata.get(key, "und") for key in ("language", "title"))
        description = ", ".join(tag[:30] for tag in tags if tag != "und" and tag.isprintable())
        names.append(f"{track_number} ({description})" if description else str(track_number))
    return ", ".join(names) + (f" … {len(streams)}" if len(streams) > len(names) else "")


def _convert_frame(frame: av.AudioFrame) -> Samples:
    channels = frame.layout.nb_channels
    check_rate(frame.sample_rate)
    check_channels(channels)
    values: NDArray[Any] = frame.to_ndarray()
    if not frame.format.is_planar:
        values = values.reshape(-1, channels).T
    if values.dtype.kind == "f":
        check_samples(values)
        return values.astype(np.float32)
    samples: Samples = values.astype(np.float32) * np.float32(2.0 ** (1 - 8 * values.itemsize))
    return samples - np.float32(1) if values.dtype.kind == "u" else samples


def _generate_silence(sample_count: int, channels: int, rate: int) -> Iterator[Block]:
    for start in range(0, sample_count, rate):
        yield Block(rate, np.zeros((channels, min(rate, sample_count - start)), np.float32))
