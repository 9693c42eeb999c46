"""Limits that are part of the protocol, and so the same for every daemon."""

import unicodedata

PROTOCOL_VERSION = 1
MAX_FRAME_BYTES = 1 << 20
"""ZeroMQ disconnects a peer that sends a larger frame."""
MAX_REQUEST_BYTES = 1 << 19
"""Limits the msgpack frame of a request. Audio is sent in a separate frame."""
MAX_NAME_BYTES = 255
MAX_SEARCH_CHARACTERS = 500
MAX_RESULTS = 1000
"""The maximum number of sessions or hits in one reply."""
HEARTBEAT_INTERVAL_S = 1.0
"""Both ends of an open stream send a message at least this often."""


def check_stream_name(name: str) -> None:
    """Raise ValueError unless the name is safe in a topic, a log and a terminal."""
    if not name:
        raise ValueError("a stream name cannot be empty")
    if len(name.encode(errors="replace")) > MAX_NAME_BYTES:
        raise ValueError(f"a stream name is limited to {MAX_NAME_BYTES} bytes of UTF-8")
    if not all(map(_is_valid_name_character, name)):
        raise ValueError(f"the stream name {name!r} has a '/' or a control character; remove it")


def sanitize_stream_name(text: str) -> str:
    """Return `text` as a valid stream name, truncated to leave 15 bytes for a suffix."""
    name = "".join(character if _is_valid_name_character(character) else "_" for character in text)
    return name.encode()[: MAX_NAME_BYTES - 15].decode(errors="ignore") or "audio"


def _is_valid_name_character(character: str) -> bool:
    return character != "/" and unicodedata.category(character) not in ("Cc", "Cs", "Zl", "Zp")
