"""Loads the models and custom files. A part is reloaded only if its settings or files change."""

import contextlib
import dataclasses
import stat
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kiku.daemon.config.settings import RecognizerSettings
from kiku.daemon.words.vocabulary import (
    EMPTY_CUSTOMIZATION,
    get_stored_customization,
    merge_customizations,
)
from kiku.daemon.words.word_store import ALL_STREAMS, StoredWords, WordStore
from kiku.decoder.custom.commands.store import FILE_NAME
from kiku.decoder.custom.customization import Customization, check_commands_only, read_customization

if TYPE_CHECKING:
    from kiku.decoder.engine import Engine
    from kiku.decoder.pipeline.model_set import ModelSet


@dataclasses.dataclass
class ModelSetup:
    """The engine with all customizations. Construction compiles, so do it off the event loop."""

    engine: Engine
    configured: Customization
    stored: StoredWords
    default_models: ModelSet = dataclasses.field(init=False, compare=False)
    """For a stream that has no customization."""

    def __post_init__(self) -> None:
        self.default_models = self.get_models(ALL_STREAMS)

    def uses_default_models(self, stream: str, stream_customization: Customization) -> bool:
        return stream_customization == EMPTY_CUSTOMIZATION and stream not in self.stored

    def get_models(
        self, stream: str, stream_customization: Customization = EMPTY_CUSTOMIZATION
    ) -> ModelSet:
        """Return the models of `stream`, which may need compiling. Raises ModelError."""
        customization = merge_customizations(
            self.configured, get_stored_customization(self.stored, stream), stream_customization
        )
        return self.engine.get_models(customization)


class ModelLoader:
    def __init__(self, store: WordStore) -> None:
        self._store = store
        self._cache: dict[str, tuple[object, Any]] = {}

    def get_file_signatures(self, settings: RecognizerSettings) -> object:
        """Return a value that changes when any of the files does."""
        files = settings.lm, settings.fillers, settings.words, settings.grammar
        return [
            _get_file_signature(path)
            for path in (*files, _get_commands_path(settings), self._store.path)
        ]

    def load_setup(self, settings: RecognizerSettings) -> ModelSetup:
        """Return the setup, warmed up. Blocks. Raises ModelError."""
        words, grammar, commands = settings.words, settings.grammar, settings.commands
        check_commands_only(settings.commands_only, commands)
        if commands:
            with contextlib.suppress(OSError):  # The first command may be enrolled later.
                commands.mkdir(parents=True)
        # Read the small files first, so that an error in one is not reported after a long download.
        configured = merge_customizations(
            self._load_cached(
                "words", _get_file_signature(words), lambda: read_customization(words, None, None)
            ),
            self._load_cached(
                "grammar",
                _get_file_signature(grammar),
                lambda: read_customization(None, grammar, None),
            ),
            self._load_cached(
                "commands",
                _get_file_signature(_get_commands_path(settings)),
                lambda: read_customization(None, None, commands),
            ),
        )
        stored = self._store.read_words()
        engine_settings = dataclasses.replace(settings, words=None, grammar=None, commands=None)
        model = Path(settings.model) if settings.model else None
        version = (
            engine_settings,
            _get_file_signature(settings.lm),
            _get_file_signature(settings.fillers),
            _get_file_signature(model),
        )
        engine = self._load_cached("models", version, lambda: _load_engine(engine_settings))
        return ModelSetup(engine, configured, stored)

    def _load_cached[T](self, name: str, version: object, load: Callable[[], T]) -> T:
        if name not in self._cache or self._cache[name][0] != version:
            self._cache[name] = version, load()
        value: T = self._cache[name][1]
        return value


def _load_engine(settings: RecognizerSettings) -> Engine:
    from kiku.decoder.engine import Engine

    engine = Engine(
        settings.profile,
        settings.model,
        settings.lm,
        settings.fillers,
        language=settings.language,
        commands_only=settings.commands_only,
    )
    engine.allow_download = False  # No client may trigger a download of a gigabyte.
    return engine


def _get_commands_path(settings: RecognizerSettings) -> Path | None:
    return settings.commands / FILE_NAME if settings.commands else None


def _get_file_signature(path: Path | None, *, is_child: bool = False) -> object:
    if path is None:
        return None
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode) and not is_child:
            children = sorted(child for child in path.iterdir() if not child.name.startswith("."))
            return path, [_get_file_signature(child, is_child=True) for child in children]
    except OSError:
        return path, None
    if stat.S_ISFIFO(status.st_mode):  # It can be read only once.
        return path
    return path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
