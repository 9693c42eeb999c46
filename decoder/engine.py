"""Loads the base models and caches their customized versions, for the daemon and the CLI."""

import dataclasses
import functools
import logging
import threading
from collections.abc import Callable
from pathlib import Path

from kiku.decoder.custom.customization import Customization
from kiku.decoder.errors import LanguageError
from kiku.decoder.models.catalog import format_pull_flags, needs_whisper
from kiku.decoder.models.commands_only import NoSpeechModel
from kiku.decoder.models.interface import SpeechModel
from kiku.decoder.models.language_fallback import WhisperFallback
from kiku.decoder.models.libraries import find_missing_whisper_libraries, require_whisper_libraries
from kiku.decoder.models.model_selection import Family, select_model
from kiku.decoder.models.parakeet import files as parakeet
from kiku.decoder.models.registry import load_model, warm_up_model
from kiku.decoder.models.whisper_loader import WhisperLoader
from kiku.decoder.options import FAST_MODEL, PROFILES
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.text.languages import (
    AUTO,
    ENGLISH,
    LANGUAGE_NAMES,
    PARAKEET_LANGUAGES,
    WHISPER_LANGUAGES,
    parse_language_code,
)

logger = logging.getLogger("kiku")
_CUSTOMIZATION_CACHE_SIZE = 4  # each may hold a copy of the lexicon


class Engine:
    """Thread-safe, and shared by any number of streams. Raises `ModelError`.

    The model for `language` is loaded immediately, and one for another language on first use.
    With `warm_up`, loading includes a short decode, so that the first live utterance is not slow.
    """

    def __init__(
        self,
        profile: str | None = None,
        model: str | None = None,
        lm: Path | None = None,
        fillers: Path | None = None,
        *,
        language: str | None = None,
        commands_only: bool = False,
        keep_downloads: bool = False,
        warm_up: bool = True,
    ) -> None:
        if profile not in (None, *PROFILES):
            raise ValueError(f"profile must be one of {', '.join(PROFILES)}, not {profile!r}")
        self.language = AUTO if language is None else parse_language_code(language)
        self._choice = None if commands_only else select_model(profile, model)
        self.profile = self._choice.profile if self._choice else profile or "fast"
        self._lm, self._fillers, self._keep_downloads = lm, fillers, keep_downloads
        self._warm_up = warm_up
        self._whisper = WhisperLoader(self.profile, keep_downloads)
        self._default_model: SpeechModel | None = None
        self._load_lock = threading.Lock()
        cache = functools.lru_cache(_CUSTOMIZATION_CACHE_SIZE)
        self._get_customized_models: Callable[..., ModelSet] = cache(self._customize_model)
        self.model = self._get_base_model(self.language)
        if self._needs_whisper(self.language) and (lm or fillers):
            logger.warning("%s takes no language model or fillers", LANGUAGE_NAMES[self.language])

    @property
    def allow_download(self) -> bool:
        """If False, a language whose model is not cached raises `LanguageError` if it is named,
        and gets Parakeet's text if it is detected."""
        return self._whisper.allow_download

    @allow_download.setter
    def allow_download(self, is_allowed: bool) -> None:
        self._whisper.allow_download = is_allowed

    @property
    def is_multilingual(self) -> bool:
        return self._choice is not None and self._choice.family is Family.PARAKEET

    @property
    def languages(self) -> tuple[str, ...]:
        """The languages whose model is in the cache and whose libraries are installed."""
        if not self.is_multilingual:
            return (ENGLISH,)
        available = set(PARAKEET_LANGUAGES) if self._is_parakeet_cached() else set()
        if self._whisper.find_cached_variant():
            available.update(
                code
                for code in WHISPER_LANGUAGES
                if needs_whisper(code) and not find_missing_whisper_libraries(code)
            )
        return tuple(code for code in WHISPER_LANGUAGES if code in available)

    @property
    def initial_language(self) -> str:
        """The language of a stream that sets none, until language identification changes it."""
        return ENGLISH if self.language == AUTO else self.language

    def get_models(self, customization: Customization | None = None) -> ModelSet:
        """Return the models for `customization`. This may compile it, or load another model."""
        customization = customization or Customization()
        language = customization.language or self.language
        customization = dataclasses.replace(customization, language=language)
        return self._get_customized_models(self._get_base_model(language), customization)

    def _needs_whisper(self, language: str) -> bool:
        return self.is_multilingual and needs_whisper(language)

    def _is_parakeet_cached(self) -> bool:
        return self._choice is not None and parakeet.is_converted(self._choice.name)

    def _get_base_model(self, language: str) -> SpeechModel:
        if self._choice and not self.is_multilingual and language not in (AUTO, ENGLISH):
            raise LanguageError(_format_monolingual_error(self._choice.name, language))
        model: SpeechModel | None
        if self._needs_whisper(language):
            require_whisper_libraries(language)
            model = self._whisper.load_model()
        else:
            with self._load_lock:
                model = self._default_model = self._default_model or self._load_default_model()
        if model is None:
            flags = format_pull_flags(self.profile, language)
            raise LanguageError(
                f"the model for {LANGUAGE_NAMES.get(language, language)} has not been fetched; "
                f"run `kiku models pull {flags}` as the daemon's user"
            )
        return model

    def _load_default_model(self) -> SpeechModel | None:
        if self._choice is None:
            return NoSpeechModel()
        if not (self.allow_download or self._is_parakeet_cached()):
            return None
        default_language = AUTO if needs_whisper(self.language) else self.language
        model = load_model(
            self._choice, self._lm, self._fillers, default_language, self._keep_downloads
        )
        if self._warm_up:
            warm_up_model(model)
        return model

    def _customize_model(self, model: SpeechModel, customization: Customization) -> ModelSet:
        # Whisper cannot follow a grammar, and is too slow for a turn with an expected answer.
        is_free_text = not (customization.grammar or customization.expect)
        has_fallback = self.is_multilingual and customization.language == AUTO and is_free_text
        return ModelSet(
            model.apply_customization(customization),
            customization.commands,
            WhisperFallback(self._whisper, customization) if has_fallback else None,
            customization.expectation,
        )


def report_unsayable(models: ModelSet) -> None:
    for message in models.speech.unpronounceable_messages.values():
        logger.warning("%s", message)


def _format_monolingual_error(model: str, language: str) -> str:
    name = LANGUAGE_NAMES[language]
    if model == FAST_MODEL:
        return f"the fast profile knows only English; for {name}, use the balanced profile"
    return (
        f"{model} knows only the language that it was trained on; "
        f"name no language if that is {name}, and otherwise use the default model"
    )
