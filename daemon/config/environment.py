"""Settings from environment variables: `api.token_file` is KIKU_API_TOKEN_FILE."""

import dataclasses
import difflib
import os
import tomllib
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kiku.daemon.config.schema import ConfigError, Key, Override, get_field_types, get_key_type

_PREFIX = "KIKU_"
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_MIN_NAME_SIMILARITY = 0.8


def list_variables() -> dict[str, tuple[str, ...]]:
    """Map each variable's name to its key. An array of tables is a single variable."""
    keys: list[tuple[str, ...]] = []
    for table, table_type in get_field_types(get_key_type(())).items():
        if dataclasses.is_dataclass(table_type):
            keys += [(table, name) for name in get_field_types(table_type)]
        else:
            keys.append((table,))
    return {_PREFIX + "_".join(key).upper(): key for key in keys}


def read_variables() -> list[Override]:
    """An empty variable counts as unset. The loader validates the types and ranges."""
    overrides = []
    for variable, key in list_variables().items():
        if text := os.environ.get(variable):
            try:
                overrides.append(Override(key, _parse_value(key, text), variable))
            except ValueError as error:
                raise ConfigError(f"{variable}: {error}") from None
    return overrides


def find_misspelled_variables() -> Iterator[tuple[str, str]]:
    """Yield each unknown variable that resembles a setting's, with the name of that one.

    They are not errors, since Kubernetes defines KIKU_API_PORT for a service named kiku-api.
    """
    known = list_variables()
    for variable in sorted(os.environ):
        if variable.startswith(_PREFIX) and variable not in known:
            suffix = variable.removeprefix(_PREFIX).lower()
            matches = difflib.get_close_matches(variable, known, 1, _MIN_NAME_SIMILARITY)
            matches += [name for name, key in known.items() if key[-1] == suffix]
            # KIKU_RUNTIME_DIR is valid, and is shared with the clients.
            if matches and suffix != "runtime_dir":
                yield variable, matches[0]


def _parse_value(key: Key, text: str) -> object:
    """Text that does not parse as the key's type is returned as it is, for the loader to reject."""
    if not text.replace("\n", " ").isprintable():
        raise ValueError(f"{text[:60]!r} has a control character or invalid UTF-8")
    key_type = get_key_type(key)
    if typing.get_origin(key_type) is tuple:
        if dataclasses.is_dataclass(get_key_type((*key, 0))):
            return _parse_tables(key, text)
        return [item.strip() for item in text.split(",") if item.strip()]
    if key_type is bool:
        return _BOOLEANS.get(text.lower(), text)
    if key_type is Path:
        return Path(os.path.expanduser(text)).absolute()  # noqa: PTH111 - it never raises
    try:
        return key_type(text)
    except ValueError:
        return text


def _parse_tables(key: Key, text: str) -> list[dict[str, Any]]:
    try:
        (tables,) = tomllib.loads(f"tables = {text}").values()
    except ValueError, RecursionError:
        tables = None
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise ValueError('expected a TOML array of tables, as in [{stream = "a", fifo = "/run/a"}]')
    for table in tables:
        for name in table.keys() & get_field_types(get_key_type((*key, 0))):
            value_key, value = (*key, 0, name), table[name]
            if get_key_type(value_key) is Path and isinstance(value, str) and value:
                table[name] = _parse_value(value_key, value)
    return tables
