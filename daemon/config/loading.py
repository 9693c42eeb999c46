"""Merges the TOML file, the environment and the flags, and validates them as `Settings`."""

import dataclasses
import difflib
import functools
import json
import math
import operator
import os
import re
import tomllib
import typing
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import msgspec

from kiku.daemon.config.environment import read_variables
from kiku.daemon.config.schema import ConfigError as ConfigError
from kiku.daemon.config.schema import Key, Override, get_field_types, get_key_type, list_keys
from kiku.daemon.config.settings import Settings
from kiku.decoder.errors import ModelError
from kiku.decoder.text.files import read_text

VERSION = 1
MAX_BYTES = 256 * 1024

_NO_HOME_MESSAGE = "no such home"
_TYPE_DESCRIPTIONS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "a string in quotes",
    Path: "a path in quotes",
}


def load_config(path: str | Path | None = None, flags: Iterable[Override] = ()) -> Settings:
    """`flags` override the KIKU_* variables, which override the file at `path`.

    Relative paths in the file are resolved against its directory.
    """
    overrides = [*read_variables(), *flags]
    if path is None:
        return _Loader(Path(), "", overrides).load_settings()
    path = Path(path)
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise ConfigError(
            f"{path} is over {MAX_BYTES // 1024} KB, the limit for a configuration file"
        )
    try:
        text = read_text(path)
    except ModelError as error:
        raise ConfigError(str(error)) from error
    return _Loader(path, text, overrides).load_settings()


class _Loader:
    def __init__(self, path: Path, text: str, overrides: Sequence[Override]) -> None:
        self._overrides = {override.key: override for override in overrides}
        self._path = path
        self._lines = text.split("\n")

    def load_settings(self) -> Settings:
        try:
            document = tomllib.loads("\n".join(self._lines))
        except (ValueError, RecursionError) as error:
            raise self._create_syntax_error(error) from None
        version = document.pop("version", VERSION)
        if type(version) is not int or version < 1:
            raise self._create_error(
                ("version",), f"version must be {VERSION}, not {_format_value(version)}"
            )
        if version > VERSION:
            raise self._create_error(
                ("version",), f"version {version} needs a newer kiku; this one reads {VERSION}"
            )
        if isinstance(overload := document.get("overload"), dict):
            overload.pop("skip_second_pass_lag_s", None)  # A version 1 key that has no effect.
        self._apply_overrides(document)
        return self._resolve_model_directory(self._convert_document(document))

    def _apply_overrides(self, document: dict[str, Any]) -> None:
        """Runs before validation, since one source may supply a key that another's requires."""
        for (*tables, name), override in self._overrides.items():
            table = document.setdefault(tables[0], {}) if tables else document
            if isinstance(table, dict):  # Otherwise validation reports the file's value.
                table[name] = override.value

    def _find_overrides(self, key: Key) -> list[Override]:
        """Return the overrides that set `key`, a key inside it, or the array that contains it."""
        return [
            override
            for override in self._overrides.values()
            if key and override.key[: len(key)] == key[: len(override.key)]
        ]

    def _resolve_model_directory(self, settings: Settings) -> Settings:
        """Resolve `recognizer.model` as a path if that directory exists. Else it is a hub name."""
        model = settings.recognizer.model
        if not model or ("recognizer", "model") in self._overrides:
            return settings
        try:
            directory = self._path.absolute().parent / _expand_home(model)
        except ValueError as error:
            raise self._create_error(("recognizer", "model"), str(error)) from None
        if not os.path.isdir(directory):  # noqa: PTH112 - Path.is_dir raises on an overlong name
            return settings
        recognizer = dataclasses.replace(settings.recognizer, model=str(directory))
        return dataclasses.replace(settings, recognizer=recognizer)

    def _convert_document(self, document: dict[str, Any]) -> Settings:
        self._check_keys(document, ())
        try:
            return msgspec.convert(document, Settings, dec_hook=self._decode_path)
        except msgspec.ValidationError as error:
            message, *location = re.split(r" - at `\$([\w.\[\]]+)`\Z", str(error))
            parts = re.findall(r"\w+", "".join(location))
            key = tuple(int(part) if part.isdigit() else part for part in parts)
            raise self._translate_error(message, key, document) from None

    def _check_keys(self, value: Any, parent_key: Key) -> None:
        """Reject unknown keys, nan and inf, all of which msgspec accepts."""
        if isinstance(value, float) and not math.isfinite(value):
            raise self._create_type_error(parent_key, value)
        key_type = get_key_type(parent_key)
        if isinstance(value, list) and typing.get_origin(key_type) is tuple:
            for index, item in enumerate(value):
                self._check_keys(item, (*parent_key, index))
        elif isinstance(value, dict) and dataclasses.is_dataclass(key_type):
            for name, item in value.items():
                key = (*parent_key, name)
                if name not in (known := get_field_types(key_type)):
                    raise self._create_error(
                        key, f"unknown key {_format_key(key)}; {_suggest_key(key, known)}"
                    )
                self._check_keys(item, key)

    def _decode_path(self, _: type, value: Any) -> Path:
        if isinstance(value, Path):  # from an override
            return value
        if not isinstance(value, str) or not value or "\0" in value:
            raise TypeError("not a path")
        return self._path.absolute().parent / _expand_home(value)

    def _translate_error(self, message: str, key: Key, document: dict[str, Any]) -> ConfigError:
        """Translate msgspec's error `message` about the value at `key` into TOML terms."""
        value = functools.reduce(operator.getitem, key, typing.cast(Any, document))
        if message.startswith(_NO_HOME_MESSAGE):
            return self._create_error(key, message)
        if not (isinstance(value, dict) and dataclasses.is_dataclass(get_key_type(key))):
            return self._create_type_error(key, value)
        if missing := re.fullmatch(r"Object missing required field `(\w+)`", message):
            return self._create_error(key, f"{_format_key(key)} needs the key {missing[1]}")
        # By the convention of `settings`, the message starts with the key's name.
        invalid_names = [word for word in re.findall(r"^\w+", message) if word in value]
        if key and self._find_overrides((*key, *invalid_names)):
            return self._create_error((*key, *invalid_names), f"{_format_key(key)}.{message}")
        return self._create_error(
            (*key, *invalid_names), f"in [{_format_key(key)}], {message}" if key else message
        )

    def _create_type_error(self, key: Key, value: Any) -> ConfigError:
        if dataclasses.is_dataclass(key_type := get_key_type(key)):
            expected = f"a table with keys among {', '.join(get_field_types(key_type))}"
        elif typing.get_origin(key_type) is tuple:
            tables = dataclasses.is_dataclass(get_key_type((*key, 0)))
            expected = f"written [[{_format_key(key)}]]" if tables else "a list in [brackets]"
        else:
            expected = _TYPE_DESCRIPTIONS[key_type]
        return self._create_error(
            key, f"{_format_key(key)} must be {expected}, not {_format_value(value)}"
        )

    def _create_error(self, key: Key, message: str) -> ConfigError:
        line = self._find_line_number(key)
        overrides = self._find_overrides(key)
        if overrides and not (line and len(key) < len(overrides[0].key)):
            variables = ", ".join(filter(None, (override.variable for override in overrides)))
            return ConfigError(f"{variables}: {message}" if variables else message)
        return ConfigError(f"{self._path}{f' line {line}' if line else ''}: {message}")

    def _find_line_number(self, key: Key) -> int | None:
        """tomllib keeps no positions, so find the shortest prefix of the file that has `key`."""
        statement_start = 1
        for line_number in range(1, min(len(self._lines), 1000) + 1):
            try:
                if _has_key(tomllib.loads("\n".join(self._lines[:line_number])), key):
                    return statement_start if key else None
            except tomllib.TOMLDecodeError:
                continue  # inside a multiline value
            statement_start = line_number + 1
        return None

    def _create_syntax_error(self, error: Exception) -> ConfigError:
        match = re.fullmatch(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", str(error))
        if not match:
            return ConfigError(f"{self._path}: not valid TOML: a value is too long or too deep")
        line_number = int(match[2] or len(self._lines))
        line = self._lines[line_number - 1].strip()
        hint = 'write key = "text", key = 1.5 or key = true'
        if re.search("overwrite|twice", match[1]):
            hint = "give each key and table once"
        elif unicode_match := re.search("[“”‘’„\xa0\u200b\u3000]", line):
            hint = f"replace U+{ord(unicode_match[0]):04X} with a plain quote or space"
        return ConfigError(
            f"{self._path} line {line_number}: not valid TOML ({match[1]}) in {line[:60]!r}; {hint}"
        )


def _expand_home(value: str) -> Path:
    try:
        return Path(value).expanduser()
    except RuntimeError, ValueError:
        raise ValueError(
            f"{_NO_HOME_MESSAGE} as in {_format_value(value)}; give a full path"
        ) from None


def _suggest_key(key: Key, sibling_names: Iterable[str]) -> str:
    *table, name = (part for part in key if isinstance(part, str))
    name = name.lower().replace("-", "_")
    parent_tables = [known[:-1] for known in (*list_keys(), ("version",)) if known[-1] == name]
    if parent_tables and tuple(table) not in parent_tables:
        locations = (
            f"under [{_format_key(parent_table)}]" if parent_table else "above the first table"
            for parent_table in parent_tables
        )
        return f"{name} belongs {' or '.join(locations)}"
    if close_matches := difflib.get_close_matches(name, list(sibling_names), n=1):
        return f"did you mean {close_matches[0]}?"
    return f"the keys here are {', '.join(sibling_names)}"


def _has_key(value: Any, key: Key) -> bool:
    if not key:
        return True
    if isinstance(value, list):
        value = dict(enumerate(value))
    return isinstance(value, dict) and key[0] in value and _has_key(value[key[0]], key[1:])


def _format_key(key: Key) -> str:
    names = (part for part in key if isinstance(part, str))
    return ".".join(name if name.isidentifier() else _format_value(name) for name in names)


def _format_value(value: Any) -> str:
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return json.dumps(value, ensure_ascii=False, default=str)[:60]
