"""AudioSocket's packets: a byte for the type, two big-endian bytes for a length, and a payload."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from kiku.dsp.pcm import RawFormat

HANG_UP, CALL_ID, DTMF, ERROR = 0x00, 0x01, 0x03, 0xFF
DTMF_KEYS = {key.encode(): key for key in "0123456789*#ABCD"}
"""By the payload of a DTMF packet, in upper case."""
RATES = (8000, 12000, 16000, 24000, 32000, 44100, 48000, 96000, 192000)
AUDIO_8_KHZ = 0x10
FRAMES_PER_SECOND = 50
AUDIO = {kind: RawFormat(rate) for kind, rate in enumerate(RATES, AUDIO_8_KHZ)}
_HEADER = struct.Struct(">BH")
CALL_ID_HEADER = _HEADER.pack(CALL_ID, 16)


class Packet(NamedTuple):
    kind: int
    payload: bytes = b""

    def encode_bytes(self) -> bytes:
        return _HEADER.pack(self.kind, len(self.payload)) + self.payload


class PacketReader:
    """Reassembles packets from a byte stream."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def parse_packets(self, data: bytes) -> Iterator[Packet]:
        self._buffer += data
        while len(self._buffer) >= _HEADER.size:
            kind, payload_bytes = _HEADER.unpack_from(self._buffer)
            if len(self._buffer) < (end := _HEADER.size + payload_bytes):
                return
            payload = bytes(self._buffer[_HEADER.size : end])
            del self._buffer[:end]
            yield Packet(kind, payload)
