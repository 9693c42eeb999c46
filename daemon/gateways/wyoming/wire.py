"""Wyoming's framing: a line of JSON, then more JSON and a payload, whose lengths it gives.

The `wyoming` package's reader has no length limits, and treats invalid JSON as end of input.
"""

import asyncio
import io
import re
from collections.abc import AsyncIterator
from typing import Any, NamedTuple

from wyoming.event import Eventable, write_event

from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.json_messages import parse_json_object
from kiku.dsp.errors import AudioError
from kiku.dsp.pcm import RawFormat

MAX_JSON_BYTES = 1 << 18
_CHUNK_BYTES = 1 << 16
_ENCODINGS = {1: "u8", 2: "s16le", 3: "s24le", 4: "s32le"}


class Header(NamedTuple):
    type: str
    data: dict[str, Any]
    payload_length: int
    version: object

    @property
    def release(self) -> tuple[int, ...]:
        """The version of the client's `wyoming` package, or () if it sends none."""
        return tuple(map(int, re.findall(r"\d{1,6}", str(self.version))[:2]))


async def read_header(reader: asyncio.StreamReader) -> Header | None:
    """Return None at end of input. Call `read_payload` next."""
    try:
        line = await reader.readline()
    except ValueError:
        raise _create_request_error(
            f"an event's first line is limited to {MAX_JSON_BYTES} bytes"
        ) from None
    if not line.endswith(b"\n"):
        return None
    fields = _parse_fields(line)
    event_type, data = fields.get("type"), fields.get("data") or {}
    if not isinstance(event_type, str) or not isinstance(data, dict):
        raise _create_request_error(
            "an event needs a string `type`, and its `data` must be an object"
        )
    if (data_length := _parse_length(fields, "data_length")) > MAX_JSON_BYTES:
        raise _create_request_error(f"data_length is limited to {MAX_JSON_BYTES}")
    if data_length:
        data |= _parse_fields(await reader.readexactly(data_length))
    return Header(event_type, data, _parse_length(fields, "payload_length"), fields.get("version"))


async def read_payload(reader: asyncio.StreamReader, header: Header) -> AsyncIterator[bytes]:
    """Yield the payload in chunks, so that memory stays bounded whatever its length."""
    for start in range(0, header.payload_length, _CHUNK_BYTES):
        yield await reader.readexactly(min(_CHUNK_BYTES, header.payload_length - start))


def parse_audio_format(header: Header) -> RawFormat:
    numbers = []
    for name in ("rate", "width", "channels"):
        value = header.data.get(name)
        if not (type(value) is int or (type(value) is float and value.is_integer())):
            raise _create_request_error(f"{header.type} needs an integer for {name}")
        numbers.append(int(value))
    rate, width, channels = numbers
    if width not in _ENCODINGS:
        raise RequestError("bad_audio", f"width is 1, 2, 3 or 4 bytes a sample, not {width!r:.20}")
    try:
        return RawFormat(rate, channels, _ENCODINGS[width])
    except AudioError as error:
        raise RequestError("bad_audio", str(error)) from None


def encode_events(*events: Eventable) -> bytes:
    buffer = io.BytesIO()
    for event in events:
        write_event(event.event(), buffer)
    return buffer.getvalue()


def _parse_fields(text: bytes) -> dict[str, Any]:
    if (fields := parse_json_object(text)) is None:
        raise _create_request_error("this port speaks Wyoming, in which an event is a JSON object")
    return fields


def _parse_length(fields: dict[str, Any], name: str) -> int:
    length = fields.get(name) or 0
    if type(length) is not int or length < 0:
        raise _create_request_error(f"{name} must be a number of bytes")
    return length


def _create_request_error(message: str) -> RequestError:
    return RequestError("bad_request", message)
