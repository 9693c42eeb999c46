"""Stores a directory's commands in one zip archive: `index.json`, and a WAV for each take.

It stores takes rather than templates, so that other settings and later releases can retrain.
"""

import contextlib
import dataclasses
import io
import json
import unicodedata
import wave
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kiku.decoder.custom.atomic_files import lock_directory, replace_atomically
from kiku.decoder.custom.commands.settings import Settings
from kiku.decoder.errors import ModelError
from kiku.dsp.resampling import SAMPLE_RATE, Samples

FILE_NAME = "kiku-commands.zip"
VERSION = 1
MAX_COMMANDS = 200
MAX_TAKES = 50
_MAX_NAME_LENGTH = 100
_MAX_MEMBER_BYTES = 1 << 20
_INDEX = "index.json"
_FULL_SCALE = 32767
_CORRUPTION_ERRORS = (
    *(zipfile.BadZipFile, zlib.error, wave.Error, EOFError, RuntimeError),
    *(ValueError, KeyError, TypeError, AttributeError, ModelError),
)

Take = bytes
"""Mono 16-bit little-endian samples at 16 kHz."""


class _NewerVersionError(Exception):
    pass


@dataclass
class Store:
    settings: Settings = field(default_factory=Settings)
    commands: dict[str, tuple[Take, ...]] = field(default_factory=dict)

    def find_name(self, name: str) -> str | None:
        """Return the enrolled name that equals `name` apart from case, spacing and apostrophes."""
        return next(
            (
                enrolled_name
                for enrolled_name in self.commands
                if _fold_name(enrolled_name) == _fold_name(name)
            ),
            None,
        )


def normalize_name(name: str) -> str:
    cleaned = unicodedata.normalize("NFC", " ".join(name.split()))
    if not 0 < len(cleaned) <= _MAX_NAME_LENGTH:
        raise ModelError(f"a command's name must have 1 to {_MAX_NAME_LENGTH} characters")
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in cleaned):
        raise ModelError(f"a command's name must be printable text, not {cleaned!a}")
    return cleaned


def _fold_name(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split()).casefold()).replace("’", "'")


def encode_take(samples: Samples) -> Take:
    """Encode `samples` at full scale, so that a low-level recording keeps its resolution."""
    return bytes(np.rint(samples / np.abs(samples).max() * _FULL_SCALE).astype("<i2").tobytes())


def decode_take(take: Take) -> Samples:
    return np.asarray(np.frombuffer(take, "<i2") / _FULL_SCALE, np.float32)


def read_store(directory: Path) -> Store:
    """Return the store, which is empty if nothing was enrolled in `directory`."""
    path = directory / FILE_NAME
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        if directory.is_dir():
            return Store()
        raise ModelError(f"{directory}: no such folder; `kiku commands enroll` makes it") from None
    except NotADirectoryError:
        raise ModelError(
            f"{directory}: not a directory; name the directory of the commands"
        ) from None
    except OSError as error:
        raise ModelError(f"{path}: {error.strerror}") from error
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _parse_archive(archive)
    except _NewerVersionError as error:
        raise ModelError(
            f"{path} has format version {error}, and this kiku reads up to {VERSION}; upgrade kiku"
        ) from None
    except _CORRUPTION_ERRORS as error:
        raise ModelError(
            f"{path} is damaged ({error}); restore it, or move it away and enroll again"
        ) from error


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    if archive.getinfo(name).file_size > _MAX_MEMBER_BYTES:
        raise ValueError(f"{name} is too large")
    return archive.read(name)


def _parse_archive(archive: zipfile.ZipFile) -> Store:
    index = json.loads(_read_member(archive, _INDEX))
    if index["version"] > VERSION:
        raise _NewerVersionError(index["version"])
    store = Store(Settings(**index["settings"]))
    for command in index["commands"]:
        name = normalize_name(command["name"])
        if name in store.commands or not command["takes"]:
            raise ValueError(f'"{name}" is there twice, or has no takes')
        store.commands[name] = tuple(
            _decode_wav(_read_member(archive, member)) for member in command["takes"]
        )
    return store


def _decode_wav(data: bytes) -> Take:
    with wave.open(io.BytesIO(data)) as file:
        if file.getparams()[:3] != (1, 2, SAMPLE_RATE):
            raise ValueError("a take is not mono 16-bit audio at 16 kHz")
        take: Take = file.readframes(file.getnframes())
        if len(take) != 2 * file.getnframes():
            raise ValueError("a take is truncated")
        return take


def _encode_wav(take: Take) -> bytes:
    data = io.BytesIO()
    with wave.open(data, "wb") as file:
        file.setparams((1, 2, SAMPLE_RATE, 0, "NONE", ""))
        file.writeframes(take)
    return data.getvalue()


@contextlib.contextmanager
def edit_store(directory: Path) -> Iterator[Store]:
    """Yield the store under a write lock, and save it unless the block raises.

    Readers take no lock.
    """
    try:
        if not directory.exists():
            directory.mkdir(parents=True, exist_ok=True)
        with lock_directory(directory):
            yield (store := read_store(directory))
            with (
                replace_atomically(directory / FILE_NAME) as file,
                zipfile.ZipFile(file, "w") as archive,
            ):
                _write_archive(archive, store)
    except OSError as error:
        raise ModelError(f"cannot write commands to {directory}: {error.strerror}") from error


def _write_archive(archive: zipfile.ZipFile, store: Store) -> None:
    commands = []
    for command_number, (name, takes) in enumerate(store.commands.items(), 1):
        members = [
            f"takes/{command_number}-{take_number}.wav" for take_number in range(1, len(takes) + 1)
        ]
        commands.append({"name": name, "takes": members})
        for member, take in zip(members, takes, strict=True):
            archive.writestr(zipfile.ZipInfo(member), _encode_wav(take))
    settings = dataclasses.asdict(store.settings)
    index = {"version": VERSION, "settings": settings, "commands": commands}
    archive.writestr(zipfile.ZipInfo(_INDEX), json.dumps(index, ensure_ascii=False, indent=1))
