"""Converts message dataclasses to and from maps and msgpack, validating their field types."""

import dataclasses
import math
import typing
from collections.abc import Mapping
from typing import Any

import msgpack
import msgspec

from kiku.clients.limits import PROTOCOL_VERSION

_SCALARS = (str, int)


class MessageError(ValueError):
    """The bytes or the map are not a valid message of this protocol."""


class VersionError(MessageError):
    """A message from another version of the protocol."""


class NotFinite:
    """Replaces NaN and infinity before validation, since msgspec accepts them as floats."""


def to_map(message: Any) -> dict[str, Any]:
    """Return `v` and `type`, if `message` has a type, and then its fields that are not None."""
    fields = {"v": PROTOCOL_VERSION, "type": message.type} if hasattr(message, "type") else {}
    for name in (field.name for field in dataclasses.fields(message)):
        value = getattr(message, name)
        if isinstance(value, tuple):
            fields[name] = [to_map(v) if dataclasses.is_dataclass(v) else v for v in value]
        elif isinstance(value, Mapping):
            fields[name] = dict(value)
        elif dataclasses.is_dataclass(value):
            fields[name] = to_map(value)
        elif value is not None:
            fields[name] = value
    return fields


def from_map[T](message_type: type[T], fields: Any) -> T:
    """Build a `message_type`. Unknown fields are ignored, for forward compatibility."""
    try:
        return msgspec.convert(_normalize_value(fields), message_type, builtin_types=(bytes,))
    except msgspec.ValidationError as error:
        raise MessageError(str(error).replace("`$.", "`").replace(" - at", " in")) from None


def _normalize_value(value: Any, depth: int = 3) -> Any:
    """Drop nil fields, which count as absent, and replace non-finite floats with `NotFinite`.

    A `depth` of 3 reaches the most deeply nested fields, such as `words[0].start`.
    """
    if isinstance(value, float):
        return value if math.isfinite(value) else NotFinite()
    if not depth or isinstance(value, _SCALARS):  # The common case; the Mapping check is slow.
        return value
    if isinstance(value, list | tuple):
        return [_normalize_value(item, depth - 1) for item in value]
    if isinstance(value, Mapping):
        return {
            name: _normalize_value(field_value, depth - 1)
            for name, field_value in value.items()
            if field_value is not None and isinstance(name, str)
        }
    return value


def get_message_type[T](
    fields: Mapping[str, Any], message_types: Mapping[str, type[T]]
) -> type[T] | None:
    """Return the class for the map's `type`, or None if it is not in `message_types`."""
    version, name = fields.get("v"), fields.get("type")
    if type(version) is not int or not isinstance(name, str):
        raise MessageError("a message needs an integer `v` and a string `type`")
    if version != PROTOCOL_VERSION:
        raise VersionError(
            f"got protocol version {version}, but this kiku speaks {PROTOCOL_VERSION}; "
            "upgrade the older side"
        )
    return message_types.get(name)


def pack_message(message: Any) -> bytes:
    return typing.cast(bytes, msgpack.packb(to_map(message)))


def unpack_frame(frame: bytes) -> dict[str, Any]:
    try:
        fields = msgpack.unpackb(frame)
    except ValueError, TypeError, OverflowError, msgpack.UnpackException:
        raise MessageError("a message must be one msgpack map") from None
    if not isinstance(fields, dict):
        raise MessageError("a message must be one msgpack map")
    return fields
