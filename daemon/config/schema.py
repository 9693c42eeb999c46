"""Introspection of the settings' dataclasses: a field is a key, and a nested dataclass a table."""

import dataclasses
import types
import typing
from collections.abc import Iterator
from typing import Any, NamedTuple

from kiku.daemon.config.settings import Settings

Key = tuple[str | int, ...]
"""The path to a value, such as ("raw_inputs", 0, "rate")."""


class ConfigError(Exception):
    """The configuration is invalid. The message gives the location and the expected value."""


class Override(NamedTuple):
    """A value from the environment or the command line, which replaces that of the file."""

    key: tuple[str, ...]
    value: object
    variable: str | None = None
    """The environment variable that set it; None for a flag."""


def get_field_types(schema: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(schema)
    return {field.name: hints[field.name] for field in dataclasses.fields(schema) if field.init}


def get_key_type(key: Key) -> Any:
    """Return the type of the value at `key`; for a union, its first member."""
    key_type: Any = Settings
    for part in key:
        if isinstance(part, str):
            key_type = get_field_types(key_type)[part]
        else:
            key_type = typing.get_args(key_type)[0]
        if isinstance(key_type, types.UnionType):
            key_type = typing.get_args(key_type)[0]
    return key_type


def list_keys(schema: Any = Settings, prefix: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """Yield every key and table that a file may contain."""
    for name, field_type in get_field_types(schema).items():
        yield (*prefix, name)
        for member in (field_type, *typing.get_args(field_type)):
            if dataclasses.is_dataclass(member):
                yield from list_keys(member, (*prefix, name))
