"""Parses a realtime client's events without blocking the event loop."""

import asyncio
import base64
import re
from typing import Any

from kiku.clients.limits import MAX_REQUEST_BYTES
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.api.errors import ParameterError
from kiku.daemon.gateways.api.live_socket import check_json_length
from kiku.daemon.gateways.json_messages import parse_json_object

_AUDIO_FIELD_START = re.compile(r'"audio"\s*+:\s*+"')
_BASE64_CHUNK_LENGTH = 1 << 20
_MAX_BUFFER_EVENT_LENGTH = 1024
"""A commit or clear holds only its type and an `event_id` of up to 512 characters."""


def parse_event(message: str | bytes) -> dict[str, Any]:
    """Raises RequestError."""
    text = message if isinstance(message, str) else message.decode("latin-1")
    audio_length = 0
    if match := _AUDIO_FIELD_START.search(text, endpos=MAX_REQUEST_BYTES):
        audio_length = max(text.find('"', match.end()) - match.end(), 0)
    check_json_length(len(text) - audio_length)
    if (event := parse_json_object(message)) is None:
        raise RequestError("invalid_json", "an event is a JSON object, with audio in base64")
    return event


async def decode_audio(encoded: object) -> bytes:
    """Decode the `audio` of an append. Raises ParameterError."""
    error = ParameterError("audio", "must be a string of samples in base64")
    if not isinstance(encoded, str):
        raise error
    text, chunks = encoded.replace("\n", ""), []
    for start in range(0, len(text), _BASE64_CHUNK_LENGTH):
        if start:
            await asyncio.sleep(0)
        try:
            chunks.append(
                base64.b64decode(text[start : start + _BASE64_CHUNK_LENGTH], validate=True)
            )
        except ValueError:
            raise error from None
    return b"".join(chunks)


class BufferEventQueue:
    """The commits and clears that have arrived but are not yet handled, oldest first."""

    def __init__(self) -> None:
        self._clear_flags = bytearray()  # 1 for a clear, 0 for a commit

    @property
    def is_clear_next(self) -> bool:
        return self._clear_flags.startswith(b"\1")

    def add_message(self, message: str | bytes) -> None:
        """Call it with each message when it arrives."""
        self._clear_flags += _get_clear_flag(message)

    def remove_message(self, message: str | bytes) -> None:
        """Call it with each message once it is handled."""
        del self._clear_flags[: len(_get_clear_flag(message))]


def _get_clear_flag(message: str | bytes) -> bytes:
    """Return no byte for a message that is neither a commit nor a clear."""
    match parse_json_object(message) if len(message) <= _MAX_BUFFER_EVENT_LENGTH else None:
        case {"type": "input_audio_buffer.clear"}:
            return b"\1"
        case {"type": "input_audio_buffer.commit"}:
            return b"\0"
    return b""
