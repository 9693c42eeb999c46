"""Detects audio that is not the protocol's default of 16-bit PCM at 8 kHz."""

from kiku.dsp.pcm import PcmDecoder, RawFormat
from kiku.dsp.pcm_format_check import NARROWBAND_RATE, is_float32_pcm, is_slowed_speech

DEFAULT_FORMAT = RawFormat(NARROWBAND_RATE)
FLOAT_WARNING = (
    "the audio looks like 32-bit floats, which are decoded as noise; send 16-bit samples"
)
SLOWED_WARNING = (
    "the client gave no sample_rate, so 8000 Hz is assumed, but the speech sounds slowed down; "
    'send the true rate first, as in {"config": {"sample_rate": 16000}}'
)
_PROBE_BYTES = 4000
_MAX_RECENT_BYTES = 1 << 21
"""Covers the largest message and the stream's queue."""
_ANALYSIS_WINDOW_S = 8.0


class FormatCheck:
    """Checks a connection's first nonzero samples and its first utterance. Warns at most once."""

    def __init__(self) -> None:
        self._byte_count = 0
        self._probe: bytes | None = b""
        self._recent: bytearray | None = bytearray()

    def check_audio(self, data: bytes, *, has_rate: bool) -> str | None:
        """Return a warning if `data`, which had no WAV header, looks like floats."""
        byte_offset, self._byte_count = self._byte_count, self._byte_count + len(data)
        if has_rate:
            self._recent = None
        elif self._recent is not None:
            self._recent += data
            del self._recent[:-_MAX_RECENT_BYTES]
        if self._probe is None:
            return None
        if not self._probe:  # The probe starts at the first nonzero float.
            if not (nonzero_data := data.lstrip(b"\0")):
                return None
            data = bytes((byte_offset + len(data) - len(nonzero_data)) % 4) + nonzero_data
        self._probe += data
        if len(self._probe) < _PROBE_BYTES:
            return None
        probe, self._probe = self._probe, None
        if not is_float32_pcm(probe):
            return None
        self._recent = None
        return FLOAT_WARNING

    def check_utterance(self, start_s: float, end_s: float) -> str | None:
        """Return a warning if the speech is slowed. `start_s` and `end_s` are client time."""
        recent, self._recent = self._recent, None
        if recent is None:
            return None
        start, stop = (
            2 * round(time_s * NARROWBAND_RATE) - (self._byte_count - len(recent))
            for time_s in (max(start_s, end_s - _ANALYSIS_WINDOW_S), end_s)
        )
        data = bytes(recent[max(start, start % 2) : max(stop, 0)])
        (speech,) = PcmDecoder(DEFAULT_FORMAT, reject_containers=False).decode_bytes(data)
        return SLOWED_WARNING if is_slowed_speech(speech) else None
