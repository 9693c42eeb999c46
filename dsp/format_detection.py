"""Detects a container format from its first bytes.

FFmpeg's probing is heuristic: it misdetects some headerless audio as a game's format, and follows
playlists. It also needs seconds of a live pipe, and the daemon should not run it on audio that
senders declare as raw. Here only a signature too long to occur at random matches, and it selects
the only demuxer that may run.
"""

import re
from typing import NamedTuple

# Covers several frames of the maximum size, at any offset of the first.
PROBE_BYTES = 16384
_MIN_CONSECUTIVE_FRAMES = 5


class Container(NamedTuple):
    label: str
    demuxer: str


WAV = Container("WAV", "wav")
MP3 = Container("MP3", "mp3")
AAC = Container("AAC", "aac")
MP4 = Container("MP4", "mov")
OGG = Container("Ogg", "ogg")
AIFF = Container("AIFF", "aiff")
CAF = Container("CAF", "caf")
ID3 = Container("ID3-tagged (MP3)", "mp3")
MPEG_TS = Container("MPEG-TS", "mpegts")
BROADCAST_CONTAINERS = (MP3, AAC, Container("AC-3", "ac3"), Container("E-AC-3", "eac3"), MPEG_TS)
"""Formats that can be joined mid-stream, so the input may start without a signature."""

_SIGNATURES = [
    (re.compile(pattern, re.DOTALL), container)
    for pattern, container in [
        (rb"(RIFF|RIFX|RF64|BW64)....WAVE", WAV),
        (rb"fLaC[\x00\x80]", Container("FLAC", "flac")),
        (rb"OggS\x00", OGG),
        (rb"ID3[\x02-\x04]\x00.[\x00-\x7f]{4}", ID3),
        (rb"\x00...(ftyp|moov|wide|free|skip)|....mdat", MP4),
        (rb"\x1a\x45\xdf\xa3", Container("WebM or Matroska", "matroska")),
        (rb"FORM....AIF[FC]", AIFF),
        (rb"RIFF....AVI ", Container("AVI", "avi")),
        (rb"riff\x2e\x91\xcf\x11", Container("Wave64", "w64")),
        (rb"caff\x00\x01", CAF),
        (rb"\.snd\x00", Container("Sun AU", "au")),
        (rb"NIST_1A\n", Container("NIST SPHERE", "nistsphere")),
        (rb"#!AMR", Container("AMR", "amr")),
        (rb"wvpk....[\x02-\x10]\x04", Container("WavPack", "wv")),
        (rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11", Container("WMA or WMV", "asf")),
        (rb"FLV\x01.\x00", Container("FLV", "flv")),
        (rb"\x00\x00\x01\xba[\x21-\x7f].{7,15}\x00\x00\x01[\xbb-\xef]", Container("MPEG", "mpeg")),
        (rb"\x47\x40[\x00\x11][\x10-\x1f]\x00.{183}(\x47.{187}){2}", MPEG_TS),
        # M2TS, from camcorders, has a 4-byte timestamp before each packet.
        (rb"....\x47\x40[\x00\x11][\x10-\x1f]\x00.{187}(\x47.{191}){2}", MPEG_TS),
    ]
]

_FRAME_SYNC = re.compile(rb"\xff(?=[\xe2-\xe5\xf0-\xf5\xf8-\xfd])")
_KBITS_MPEG1_LAYER2 = (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384)
_KBITS_MPEG1_LAYER3 = (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)
_KBITS_MPEG2 = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)


def detect_container(head: bytes) -> Container | None:
    """Return the container that starts with `head`; None if none matches, or none yet."""
    for pattern, container in _SIGNATURES:
        if pattern.match(head):
            return container
    return _match_frame_sequence(head)


def _match_frame_sequence(head: bytes) -> Container | None:
    """Detect MP3 or AAC, which have no file header, from consecutive frames of one format."""
    formats, offset = set(), 0
    for _ in range(_MIN_CONSECUTIVE_FRAMES):
        header = head[offset : offset + 6]
        if len(header) < 6 or not _FRAME_SYNC.match(header):
            return None
        is_aac = not header[1] & 0x06
        length = _parse_aac_frame_length(header) if is_aac else _parse_mpeg_frame_length(header)
        formats.add((header[1], header[2] & (0xFD if is_aac else 0x0C)))
        if not length or len(formats) > 1:
            return None
        offset += length
    return AAC if is_aac else MP3


def _parse_aac_frame_length(header: bytes) -> int:
    length = int.from_bytes(header[3:6]) >> 5 & 0x1FFF
    return length if length > 7 and header[2] >> 2 & 0x0F < 13 else 0


def _parse_mpeg_frame_length(header: bytes) -> int:
    version, is_layer3 = header[1] >> 3 & 3, header[1] >> 1 & 3 == 1
    bitrate_index, rate_index, padding = header[2] >> 4, header[2] >> 2 & 3, header[2] >> 1 & 1
    if bitrate_index in (0, 15) or rate_index == 3:
        return 0
    rate = (44100, 48000, 32000)[rate_index] // {3: 1, 2: 2, 0: 4}[version]
    if version == 3:
        table, sample_count = _KBITS_MPEG1_LAYER3 if is_layer3 else _KBITS_MPEG1_LAYER2, 1152
    else:
        table, sample_count = _KBITS_MPEG2, 576 if is_layer3 else 1152
    return sample_count * table[bitrate_index - 1] * 125 // rate + padding
