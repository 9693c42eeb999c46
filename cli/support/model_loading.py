"""Loads models from command-line flags and stored words, for commands that use no daemon."""

import dataclasses
import functools
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from kiku.cli.support import options
from kiku.daemon.words.vocabulary import get_stored_customization, merge_customizations
from kiku.daemon.words.word_store import ALL_STREAMS, StoredWords, WordStore
from kiku.decoder.custom.customization import Customization, check_commands_only, read_customization

if TYPE_CHECKING:
    from kiku.decoder.engine import Engine
    from kiku.decoder.pipeline.model_set import ModelSet


@dataclass
class LazyModelLoader:
    """Loads the engine on the first call of `load_for_stream`, which is thread-safe."""

    profile: str | None
    model: str | None
    lm: Path | None
    fillers: Path | None
    words: Path | None
    grammar: Path | None
    commands: Path | None
    commands_only: bool
    language: str | None
    expect: str | None = None
    _last_scope: str | None = None
    _last_models: ModelSet | None = None
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @functools.cached_property
    def stored_words(self) -> StoredWords:
        return WordStore().read_words()

    def load_for_stream(self, name: str = ALL_STREAMS) -> ModelSet:
        """Return the models with the stored words of stream `name`, overridden by the flags."""
        from kiku.decoder.engine import report_unsayable

        with self._lock:
            scope = name if name in self.stored_words else ALL_STREAMS
            # Merging a long word list costs as much as decoding a short file.
            if self._last_models is None or scope != self._last_scope:
                customization = merge_customizations(
                    get_stored_customization(self.stored_words, scope), self._flag_customization
                )
                if (models := self._engine.get_models(customization)) is not self._last_models:
                    report_unsayable(models)
                self._last_scope, self._last_models = scope, models
            return self._last_models

    @functools.cached_property
    def _flag_customization(self) -> Customization:
        check_commands_only(self.commands_only, self.commands)
        customization = read_customization(self.words, self.grammar, self.commands)
        return dataclasses.replace(customization, expect=self.expect)

    @functools.cached_property
    def _engine(self) -> Engine:
        return options.load_engine(
            self.profile,
            self.model,
            self.lm,
            self.fillers,
            language=self.language,
            commands_only=self.commands_only,
        )
