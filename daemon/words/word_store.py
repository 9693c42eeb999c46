"""The words and pronunciations that users have added, in one file of the state directory.

    {"version": 1, "streams": {NAME: {"words": [ENTRY...], "pronunciations": {...}}}}

The name "" stands for every stream. An entry has `text`, `sounds_like` and `boost`.
"""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from kiku.decoder.custom.atomic_files import lock_directory, replace_atomically
from kiku.decoder.custom.customization import Customization
from kiku.decoder.custom.pronunciations import parse_pronunciations, serialize_pronunciations
from kiku.decoder.custom.words.entries import WordEntry
from kiku.decoder.errors import ModelError

VERSION = 1
MAX_BYTES = 32 << 20
ALL_STREAMS = ""

StoredWords = dict[str, Customization]
"""By stream name. Only `words` and `pronunciations` are set."""


def get_state_directory() -> Path:
    if configured := os.environ.get("KIKU_STATE_DIR"):
        return Path(configured).expanduser().absolute()
    # systemd's variable may be inherited from another service.
    if (from_systemd := os.environ.get("STATE_DIRECTORY", "")).endswith("/kiku"):
        return Path(from_systemd)
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "kiku"


class WordStore:
    """Any number of processes may share it. Raises ModelError."""

    def __init__(self) -> None:
        self.path = get_state_directory() / "words.json"

    def read_words(self) -> StoredWords:
        try:
            document = json.loads(self.path.read_bytes())
            if (version := document["version"]) <= VERSION:
                return {
                    name: self._decode_scope(fields) for name, fields in document["streams"].items()
                }
        except FileNotFoundError, NotADirectoryError:
            return {}
        except OSError as error:
            raise ModelError(
                f"cannot read {self.path}: {error.strerror}; set KIKU_STATE_DIR to another path"
            ) from None
        except ModelError:
            raise
        except ValueError, LookupError, TypeError, AttributeError, RecursionError:
            raise ModelError(f"{self.path} is damaged; restore it, or move it away") from None
        raise ModelError(f"{self.path} has version {version}, which needs a newer kiku")

    @contextlib.contextmanager
    def edit_words(self) -> Iterator[StoredWords]:
        """Yield the stored words under a lock, and save them atomically unless the block raises."""
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with lock_directory(self.path.parent):
                yield (stored := self.read_words())
                self._write_words(stored)
        except OSError as error:
            raise ModelError(
                f"cannot write {self.path}: {error.strerror}; "
                "nothing is changed, and KIKU_STATE_DIR can name another directory"
            ) from None

    def _write_words(self, stored: StoredWords) -> None:
        streams = {name: _encode_scope(customization) for name, customization in stored.items()}
        data = json.dumps({"version": VERSION, "streams": streams}, ensure_ascii=False).encode()
        if len(data) > MAX_BYTES:
            raise ModelError(f"stored words are limited to {MAX_BYTES >> 20} MiB; remove some")
        with replace_atomically(self.path, 0o600) as file:
            file.write(data)

    def _decode_scope(self, fields: dict[str, Any]) -> Customization:
        words = msgspec.convert(fields["words"], tuple[WordEntry, ...])
        if "pronunciations" not in fields:
            return Customization(words=words)
        learned = parse_pronunciations(json.dumps(fields["pronunciations"]), str(self.path))
        return Customization(words=words, pronunciations=learned)


def _encode_scope(customization: Customization) -> dict[str, Any]:
    fields: dict[str, Any] = {"words": msgspec.to_builtins(customization.words)}
    if customization.pronunciations is not None:
        fields["pronunciations"] = json.loads(
            serialize_pronunciations(customization.pronunciations)
        )
    return fields
