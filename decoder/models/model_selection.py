"""Resolves a profile and `--model` to a model family and name."""

import enum
import logging
from typing import NamedTuple

from kiku.decoder.errors import ModelError
from kiku.decoder.models.cache import get_cache_directory
from kiku.decoder.models.hmm.file_names import is_hmm_directory
from kiku.decoder.models.model_names import get_network_directory_name
from kiku.decoder.models.parakeet import files as parakeet
from kiku.decoder.options import DEFAULT_PROFILE, FAST_MODEL

logger = logging.getLogger("kiku")


class Family(enum.Enum):
    PARAKEET = "Parakeet"
    WAV2VEC2 = "wav2vec2"
    TRAINED = "from kiku train"


class ModelChoice(NamedTuple):
    family: Family
    name: str
    profile: str


def select_model(profile: str | None, name: str | None) -> ModelChoice:
    """Resolve the options. An uncached hub model downloads config.json. Raises `ModelError`."""
    if name is None:
        name = FAST_MODEL if profile == "fast" else parakeet.DEFAULT_MODEL
    family = _detect_family(name)
    if family is Family.PARAKEET:
        effective_profile = DEFAULT_PROFILE if profile in (None, "fast") else str(profile)
    else:
        effective_profile = "fast"
    if profile not in (None, effective_profile):
        logger.warning("%s has no %s profile, so it runs as %s", name, profile, effective_profile)
    return ModelChoice(family, name, effective_profile)


def _detect_family(name: str) -> Family:
    if is_hmm_directory(name):
        return Family.TRAINED
    if name == parakeet.DEFAULT_MODEL or parakeet.is_converted(name):
        return Family.PARAKEET
    if (
        name == FAST_MODEL
        or (get_cache_directory() / "models" / get_network_directory_name(name)).is_dir()
    ):
        return Family.WAV2VEC2
    from kiku.decoder.models.neural.checkpoint import Checkpoint

    try:
        model_type = str(Checkpoint(name).read_json("config.json").get("model_type"))
    except OSError as error:
        path = error.filename or get_cache_directory()
        raise ModelError(f"cannot use {name}: {path}: {error.strerror}") from error
    return Family.PARAKEET if model_type.startswith("parakeet") else Family.WAV2VEC2
