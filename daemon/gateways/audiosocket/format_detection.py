"""Determines the true format of a call's audio, and buffers the audio until it is known.

Asterisk's channel driver sends type 0x10 (16-bit, 8 kHz) for G.711 and other codecs. Before
versions 20.17, 21.12, 22.7 and 23.1 it also does so for 16-bit audio at every other rate.
"""

import statistics
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.audiosocket import wire
from kiku.dsp.encoding_detection import COMPRESSED, detect_encoding
from kiku.dsp.pcm import ENCODINGS, RawFormat
from kiku.dsp.pcm_format_check import NARROWBAND_RATE, compute_speed_score
from kiku.dsp.resampling import Samples

_DETECTION_INTERVAL_S = 0.1
_MAX_PROBE_BYTES = 16_000
_MAX_BUFFER_S = 5.0
_MAX_BUFFER_BYTES = 1 << 18
_PACING_WINDOW_S = 0.5
_MIN_PACING_PACKETS = 8
_MAX_JITTER_FRACTION = 0.15
"""Of the pacing window. A rate that is wrong by a factor of 1.5 gives at least 0.26."""
_MEAN_RATE_WINDOW_S = 1.5
_MEAN_RATE_TOLERANCE = 0.2
_FRAME_DURATIONS_MS = (20, 30, 40, 60)
"""Not 10: at 16 kHz that is also what an 8 kHz recording at double speed looks like."""
_MIN_SAMPLES = 2000
_BLOCK_SAMPLES = 160
_MIN_SPEECH_BLOCKS = 200
"""4 s of speech at 8 kHz. Less makes the speed score unreliable."""
_SLOWED_SPEED_SCORE = 14.0
"""Speech at its true speed scored below this in 1 of 426 clips."""
_PACED_SLOWED_SPEED_SCORE = 14.75
"""Midway between true and half speed, for audio whose steady pacing is evidence too."""
_NORMAL_SPEED_SCORE = 15.5
"""Speech at half speed rarely scores above this."""
_MIN_COMPRESSED_S = 2.0
_MIN_PCM_FRAME_BYTES = 2 * NARROWBAND_RATE // wire.FRAMES_PER_SECOND
_MAX_CODEC_BYTES_PER_SECOND = 12_000
"""Midway between G.722 and 16-bit samples at 8 kHz."""
_COMPRESSED_MESSAGE = (
    "the call's audio is marked as 16-bit samples, but is compressed, as by G.722 or GSM; "
    "end the Dial string with /c(slin)"
)


class _Frame(NamedTuple):
    arrival_time: float
    payload: bytes


class AudioChunk(NamedTuple):
    data: bytes
    raw_format: RawFormat
    warning: str | None = None


class FormatDetector:
    """Handles consecutive packets of one type. Methods raise RequestError for compressed audio."""

    def __init__(self, marked_format: RawFormat) -> None:
        self._encoding: str | None = None
        self._rate = None if marked_format.rate == NARROWBAND_RATE else marked_format.rate
        self._frames: list[_Frame] = []
        self._buffered_bytes = 0
        self._next_detection_time = 0.0

    @property
    def has_buffered_audio(self) -> bool:
        return bool(self._frames)

    def add_frame(self, payload: bytes, arrival_time: float) -> AudioChunk | None:
        """Return the audio that can be decoded now."""
        if self._encoding and self._rate:
            return AudioChunk(payload, RawFormat(self._rate, encoding=self._encoding))
        if not payload:
            return None
        self._frames.append(_Frame(arrival_time, payload))
        self._buffered_bytes += len(payload)
        if self._buffered_bytes >= _MAX_BUFFER_BYTES or self._get_buffer_age_s() >= _MAX_BUFFER_S:
            # The second half stays, since it may hold the start of the first word.
            return self._release_frames((len(self._frames) + 1) // 2)
        if arrival_time >= self._next_detection_time:
            self._next_detection_time = arrival_time + _DETECTION_INTERVAL_S
            self._detect_format()
            if self._encoding and (self._rate or self._has_enough_speech()):
                return self.flush_frames()
        return None

    def flush_frames(self) -> AudioChunk | None:
        """Return all buffered audio, in the most probable format."""
        return self._release_frames(len(self._frames)) if self._frames else None

    def _release_frames(self, frame_count: int) -> AudioChunk:
        """Release `frame_count` frames, or all of them if the format is now known."""
        self._detect_format()
        rate, warning = (self._rate, None) if self._rate else self._detect_rate_from_content()
        if self._encoding and self._rate:
            frame_count = len(self._frames)
        data = b"".join(frame.payload for frame in self._frames[:frame_count])
        del self._frames[:frame_count]
        self._buffered_bytes -= len(data)
        return AudioChunk(data, RawFormat(rate, encoding=self._encoding or "s16le"), warning)

    def _detect_format(self) -> None:
        if not self._encoding:
            # Digital silence is valid in every encoding, so it is no evidence.
            payloads = [payload for _, payload in self._frames if payload.strip(payload[:1])]
            encoding = detect_encoding(b"".join(payloads)[-_MAX_PROBE_BYTES:])
            if encoding == COMPRESSED:
                if self._has_codec_packets(len(payloads)):
                    self._frames.clear()
                    raise RequestError("bad_audio", _COMPRESSED_MESSAGE)
                encoding = None
            self._encoding = encoding
            if encoding and encoding != "s16le":
                self._rate = NARROWBAND_RATE
        if self._rate:
            return
        # A live call is never slower than real time, but a recording may be sent faster.
        paced_rate, frame_samples = self._measure_paced_rate(), self._get_frame_sample_count()
        if paced_rate and (
            paced_rate == NARROWBAND_RATE
            or 1000 * frame_samples / paced_rate in _FRAME_DURATIONS_MS
        ):
            self._rate = paced_rate
        elif self._matches_mean_byte_rate(rate := self._infer_rate_from_frame_size()):
            self._rate = rate

    def _has_codec_packets(self, nonsilent_frame_count: int) -> bool:
        """Whether `_MIN_COMPRESSED_S` of packets were too small or too slow for 16-bit audio.

        The content alone cannot distinguish a codec from loud white noise.
        """
        elapsed_s = self._get_buffer_age_s()
        frame_s = max(elapsed_s / len(self._frames), 1 / wire.FRAMES_PER_SECOND)
        if nonsilent_frame_count * frame_s < _MIN_COMPRESSED_S or self._measure_paced_rate():
            return False
        return (
            2 * self._get_frame_sample_count() < _MIN_PCM_FRAME_BYTES
            or self._buffered_bytes < _MAX_CODEC_BYTES_PER_SECOND * elapsed_s
        )

    def _matches_mean_byte_rate(self, rate: int) -> bool:
        """Whether the mean byte rate, which jitter and bursts do not change, confirms `rate`."""
        elapsed_s = self._get_buffer_age_s()
        if rate == NARROWBAND_RATE:
            max_sample_count = (1 + _MEAN_RATE_TOLERANCE) * rate * elapsed_s
            return elapsed_s >= _PACING_WINDOW_S and self._buffered_bytes / 2 < max_sample_count
        if elapsed_s < _MEAN_RATE_WINDOW_S:
            return False
        slope, _ = np.polyfit(*_get_arrival_curve(self._frames), 1)
        return bool(abs(slope / rate - 1) < _MEAN_RATE_TOLERANCE)

    def _measure_paced_rate(self) -> int | None:
        """Return the sample rate at which the latest frames arrive as real-time 16-bit PCM."""
        start_time = self._frames[-1].arrival_time - _PACING_WINDOW_S
        frames = [frame for frame in self._frames if frame.arrival_time >= start_time]
        if len(frames) < _MIN_PACING_PACKETS or len(frames) == len(self._frames):
            return None
        times, sample_counts = _get_arrival_curve(frames)
        jitter_s, rate = min(
            (float(np.ptp(np.quantile(times - sample_counts / rate, [0.1, 0.9]))), rate)
            for rate in wire.RATES
        )
        return rate if jitter_s < _MAX_JITTER_FRACTION * np.ptp(times) else None

    def _infer_rate_from_frame_size(self) -> int:
        """Return the rate at which the most common frame size is 20 ms, Asterisk's default."""
        rate = self._get_frame_sample_count() * wire.FRAMES_PER_SECOND
        return rate if rate in wire.RATES else NARROWBAND_RATE

    def _get_frame_sample_count(self) -> int:
        return statistics.mode(len(frame.payload) for frame in self._frames) // 2

    def _detect_rate_from_content(self) -> tuple[int, str | None]:
        """Choose between 8 kHz and the rate that pacing or frame size alone suggests."""
        paced_rate = self._measure_paced_rate()
        other_rate = paced_rate or self._infer_rate_from_frame_size()
        samples = self._decode_buffer()
        speech_block_count = _count_speech_blocks(samples)
        if not speech_block_count:
            return other_rate, None
        score = compute_speed_score(samples)
        threshold = _PACED_SLOWED_SPEED_SCORE if paced_rate else _SLOWED_SPEED_SCORE
        rate = other_rate if score < threshold else NARROWBAND_RATE
        if speech_block_count >= _MIN_SPEECH_BLOCKS:
            self._rate = rate
        if rate != other_rate and score < _NORMAL_SPEED_SCORE:
            return rate, (
                f"the call is decoded at its marked {NARROWBAND_RATE} Hz, but its packets suggest "
                f"{other_rate} Hz; send it in real time, or with the packet type of its rate"
            )
        return rate, None

    def _has_enough_speech(self) -> bool:
        """Whether the byte rate has failed to decide, and the content can."""
        return (
            self._get_buffer_age_s() >= _MEAN_RATE_WINDOW_S
            and _count_speech_blocks(self._decode_buffer()) >= _MIN_SPEECH_BLOCKS
        )

    def _get_buffer_age_s(self) -> float:
        return self._frames[-1].arrival_time - self._frames[0].arrival_time

    def _decode_buffer(self) -> Samples:
        data = b"".join(frame.payload for frame in self._frames)
        return ENCODINGS["s16le"].decode(data[: len(data) // 2 * 2])


def _get_arrival_curve(frames: list[_Frame]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return each frame's time since the first, and the cumulative count of 16-bit samples."""
    times = np.array([frame.arrival_time - frames[0].arrival_time for frame in frames])
    return times, np.cumsum([len(frame.payload) / 2 for frame in frames])


def _count_speech_blocks(samples: Samples) -> int:
    """Count the blocks that are 10 dB above the noise floor, and above -60 dBFS."""
    if len(samples) < _MIN_SAMPLES:
        return 0
    blocks = samples[: len(samples) // _BLOCK_SAMPLES * _BLOCK_SAMPLES]
    energies = blocks.reshape(-1, _BLOCK_SAMPLES).var(axis=1)
    return int(np.sum(energies > max(10 * float(np.quantile(energies, 0.1)), 1e-6)))
