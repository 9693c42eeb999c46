"""Header parser for AIFF that was written to a pipe. FFmpeg reads all other AIFF.

FFmpeg rejects the zero lengths that it writes itself, and trusts SoX's placeholder length.
"""

import math
import struct

from kiku.dsp.byte_source import ByteSource
from kiku.dsp.pcm import RawFormat

_MAX_HEADER_BYTES = 4096
_SOX_PLACEHOLDER = range(0x7EFF0000, 0x7F010000)
_ENCODINGS = {8: "s8", 16: "s16be", 24: "s24be", 32: "s32be"}
_EXPONENT_BIAS = 16383 + 63  # of an 80-bit float whose mantissa is read as an integer


def skip_unsized_header(source: ByteSource) -> RawFormat | None:
    """Consume the header and return the sample format.

    Return None, with nothing consumed, unless the header's length is zero or a placeholder.
    """
    size = int.from_bytes(source.peek_bytes(4, offset=4))
    if source.peek_bytes(4, offset=8) != b"AIFF" or (size and size not in _SOX_PLACEHOLDER):
        return None
    raw_format, offset = None, 12
    while offset < _MAX_HEADER_BYTES and len(head := source.peek_bytes(26, offset=offset)) == 26:
        name, size = head[:4], int.from_bytes(head[4:8])
        if name == b"COMM":
            channels, _, bits, exponent, mantissa = struct.unpack(">HIHHQ", head[8:])
            if bits in _ENCODINGS and exponent <= _EXPONENT_BIAS:
                rate = round(math.ldexp(mantissa, exponent - _EXPONENT_BIAS))
                raw_format = RawFormat(rate, channels, _ENCODINGS[bits])
        elif name == b"SSND" and raw_format:
            source.skip_bytes(offset + 16 + int.from_bytes(head[8:12]))
            return raw_format
        offset += 8 + size + size % 2
    return None
