"""Selects and loads the Whisper model of a profile, on first use."""

import logging
import threading
from typing import TYPE_CHECKING

from kiku.decoder.errors import ModelError
from kiku.decoder.models.registry import load_whisper_model
from kiku.decoder.models.whisper.cache_path import (
    SMALL,
    VARIANTS_BY_PROFILE,
    WhisperVariant,
    is_converted,
)

if TYPE_CHECKING:
    from kiku.decoder.models.whisper.model import WhisperModel

logger = logging.getLogger("kiku")


class WhisperLoader:
    """Thread-safe. A cached `SMALL` substitutes for a larger model that cannot be downloaded."""

    def __init__(self, profile: str, keep_downloads: bool) -> None:
        self.variant = VARIANTS_BY_PROFILE.get(profile, SMALL)
        self.allow_download = True
        self._has_failed_download = False
        self._keep_downloads = keep_downloads
        self._models: dict[WhisperVariant, WhisperModel] = {}
        self._lock = threading.Lock()

    def find_cached_variant(self) -> WhisperVariant | None:
        variants = (self.variant, SMALL)
        return next((each for each in variants if each in self._models or is_converted(each)), None)

    def load_model(
        self, *, may_download: bool = True, may_retry: bool = True
    ) -> WhisperModel | None:
        """Return None if no model is cached and none may be downloaded. Raises `ModelError`.

        Without `may_retry`, no download starts after one has failed.
        """
        with self._lock:
            may_download &= may_retry or not self._has_failed_download
            if may_download and self.allow_download and self.find_cached_variant() != self.variant:
                self._download_model()
            variant = self.find_cached_variant()
            return self._load_variant(variant) if variant else None

    def _download_model(self) -> None:
        logger.warning(
            "fetching %s (%.1f GB), once, for a language that the default model lacks",
            self.variant.name,
            self.variant.download_bytes / 1e9,
        )
        try:
            self._load_variant(self.variant)
        except ModelError as error:
            self._has_failed_download = True
            if not is_converted(SMALL):
                raise
            logger.warning("%s; using %s", error, SMALL.name)

    def _load_variant(self, variant: WhisperVariant) -> WhisperModel:
        if variant not in self._models:
            self._models[variant] = load_whisper_model(variant, self._keep_downloads)
        return self._models[variant]
