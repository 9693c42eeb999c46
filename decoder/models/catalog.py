"""Lists the models that the profiles need, and the cache entries that are no longer used."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from kiku.decoder.models.cache import get_cache_directory, is_cache_valid
from kiku.decoder.models.model_names import DEFAULT_TRIGRAM_DIRECTORY, get_network_directory_name
from kiku.decoder.models.parakeet import files as parakeet
from kiku.decoder.models.whisper.cache_path import (
    SMALL,
    VARIANTS_BY_PROFILE,
    get_whisper_directory_name,
)
from kiku.decoder.options import DEFAULT_PROFILE, FAST_MODEL, PROFILES
from kiku.decoder.text.languages import AUTO, PARAKEET_LANGUAGES

_DIRECTORY_NAME = re.compile(r"(?P<label>.+?)(-packed|-64|-127)?-v(?P<version>\d+)")
_OBSOLETE_DOWNLOAD_NAME = re.compile(r"blobs|models--.+")
"""Matches the entries of a huggingface_hub cache rooted at `downloads/`, which nothing reads."""


class ModelStatus(NamedTuple):
    name: str
    profiles: tuple[str, ...]
    """Empty for Whisper, which only some languages need."""
    directory: Path
    required_disk_bytes: int
    """The peak disk space that its download and conversion need."""

    @property
    def pull_flag(self) -> str:
        """The flag with which `kiku models pull` downloads it."""
        if self.profiles:
            return f"--profile {self.profiles[0]}"
        return format_pull_flags(DEFAULT_PROFILE if self.name == SMALL.name else "accurate", "ja")

    def check_state(self) -> Literal["ready", "missing", "damaged"]:
        """Return the state, which requires reading every file of the model."""
        if not self.directory.is_dir():
            return "missing"
        return "ready" if is_cache_valid(self.directory) else "damaged"


def list_models() -> list[ModelStatus]:
    models = get_cache_directory() / "models"
    return [
        ModelStatus(
            parakeet.DEFAULT_MODEL, PROFILES[1:], parakeet.get_converted_directory(), 3_300_000_000
        ),
        ModelStatus(
            FAST_MODEL, ("fast",), models / get_network_directory_name(FAST_MODEL), 600_000_000
        ),
        ModelStatus("CMU en-us trigram", PROFILES, models / DEFAULT_TRIGRAM_DIRECTORY, 110_000_000),
        *(
            ModelStatus(
                variant.name,
                (),
                models / get_whisper_directory_name(variant),
                variant.download_bytes + variant.converted_bytes,
            )
            for variant in VARIANTS_BY_PROFILE.values()
        ),
    ]


def needs_whisper(language: str | None) -> bool:
    return language not in (None, AUTO, *PARAKEET_LANGUAGES)


def format_pull_flags(profile: str, language: str) -> str:
    """Return the flags with which `kiku models pull` downloads the models for both."""
    if not needs_whisper(language):
        return f"--profile {profile}"
    return f"--profile {profile} " * (profile != DEFAULT_PROFILE) + f"--language {language}"


def list_required_models(profile: str, language: str | None = None) -> list[ModelStatus]:
    whisper = VARIANTS_BY_PROFILE.get(profile, SMALL).name
    return [
        model
        for model in list_models()
        if (model.name == whisper if needs_whisper(language) else profile in model.profiles)
    ]


def list_missing_models(profile: str, language: str | None = None) -> list[ModelStatus]:
    return [
        model for model in list_required_models(profile, language) if not model.directory.is_dir()
    ]


def find_unused_directories() -> Iterator[Path]:
    """Yield models and downloads in an older format, and the downloads of converted models."""
    converted = dict(_parse_versions(sorted(get_cache_directory().glob("models/[!.]*"))))
    current = dict(dict(_parse_versions([model.directory for model in list_models()])).values())
    for model_directory, (label, version) in converted.items():
        if version < current.get(label, 0):
            yield model_directory
    labels = {label for label, _ in converted.values()}
    for directory in sorted(get_cache_directory().glob("downloads/*/")):
        if directory.name in labels or _OBSOLETE_DOWNLOAD_NAME.fullmatch(directory.name):
            yield directory


def compute_size_bytes(directory: Path) -> int:
    """Return the total file size. Symlinks are not followed."""
    return sum(path.lstat().st_size for path in directory.rglob("*") if path.is_file())


def _parse_versions(directories: list[Path]) -> Iterator[tuple[Path, tuple[str, int]]]:
    for directory in directories:
        if name_match := _DIRECTORY_NAME.fullmatch(directory.name):
            yield directory, (name_match["label"], int(name_match["version"]))
