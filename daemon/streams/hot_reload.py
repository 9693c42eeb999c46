"""Reloads the running daemon's models and custom words, on request and when a file changes."""

import asyncio
import dataclasses
from collections.abc import Callable

from kiku.clients.requests import AddWords, RemoveWords, WordList
from kiku.daemon import ticks
from kiku.daemon.config.settings import RecognizerSettings
from kiku.daemon.errors import RequestError
from kiku.daemon.logs import log
from kiku.daemon.outputs.publisher import Publisher
from kiku.daemon.streams.manager import StreamManager
from kiku.daemon.streams.workers import WorkerPool
from kiku.daemon.words import vocabulary
from kiku.daemon.words.model_loader import ModelLoader, ModelSetup
from kiku.daemon.words.word_store import StoredWords, WordStore
from kiku.decoder.errors import ModelError

_POLL_INTERVAL_S = 0.5
_EditResult = tuple[ModelSetup, tuple[str, ...]]
"""The new setup, and a message for each added word that is unpronounceable."""


class Reloader:
    """Applies one change at a time, off the event loop. A failed change has no effect."""

    def __init__(
        self, settings: RecognizerSettings, manager: StreamManager, publisher: Publisher
    ) -> None:
        self._settings = settings
        self._manager = manager
        self._publisher = publisher
        self._store = WordStore()
        self._model_loader = ModelLoader(self._store)
        self._load_pool = WorkerPool("kiku-load", 1)
        self._lock = asyncio.Lock()
        self._attempted_signatures: object = None

    async def load_models(self, settings: RecognizerSettings | None = None) -> None:
        """Load the files of `settings`, by default the current ones. Raises ModelError."""
        async with self._lock:
            requested = settings or self._settings
            self._attempted_signatures = self._model_loader.get_file_signatures(self._settings)
            signatures = self._model_loader.get_file_signatures(requested)
            setup = await self._load_pool.run_work(lambda: self._model_loader.load_setup(requested))
            self._settings, self._attempted_signatures = requested, signatures
            if setup != self._manager.setup:
                for message in vocabulary.explain_unpronounceable(
                    setup.default_models, setup.configured.words
                ):
                    log.warning("unsayable", message=message)
                is_change = self._manager.setup is not None
                await self._manager.apply_setup(setup)
                if is_change:
                    log.info("took up changes")

    async def watch_files(self) -> None:
        current = self._attempted_signatures
        while True:
            await ticks.sleep_until_tick(_POLL_INTERVAL_S)
            previous, current = current, self._model_loader.get_file_signatures(self._settings)
            # A file that is still changing may be incomplete.
            if current == previous != self._attempted_signatures:
                try:
                    await self.load_models()
                except Exception as error:  # No error may interrupt the streams.
                    is_expected = isinstance(error, ModelError)
                    log.error("reload failed", reason=str(error), exc_info=not is_expected)
                    self._publisher.publish_warning(
                        "reload_failed", "a changed file is invalid and was not loaded; see the log"
                    )

    async def refresh_files(self) -> tuple[str, ...]:
        """Reload the files, and return the names of the enrolled commands. Raises RequestError."""
        self._get_ready_setup()
        try:
            await self.load_models()
        except ModelError as error:
            log.error("reload failed", reason=str(error))
            raise RequestError(
                "reload_failed", "a file of the daemon is invalid; see its log"
            ) from None
        commands = self._get_ready_setup().configured.commands
        return () if commands is None else tuple(commands.names)

    async def edit_words(self, request: AddWords | RemoveWords) -> tuple[str, ...]:
        """Store and apply `request`. Return a message for each unpronounceable word.

        Raises RequestError.
        """
        return await self._commit_edit(
            lambda old_setup, stored: _apply_edit(old_setup, stored, request)
        )

    async def add_word(self, line: str) -> None:
        """Add `line`, keeping any stored spoken forms. Raises RequestError if unpronounceable."""

        def apply_edit(old_setup: ModelSetup, stored: StoredWords) -> _EditResult:
            request = AddWords(words=vocabulary.merge_stored_forms(stored, line))
            setup, unpronounceable = _apply_edit(old_setup, stored, request)
            if unpronounceable:
                raise ModelError(unpronounceable[0])
            return setup, ()

        await self._commit_edit(apply_edit)

    async def list_words(self, stream: str | None) -> WordList:
        try:
            return await asyncio.to_thread(
                lambda: vocabulary.list_words(self._store.read_words(), stream)
            )
        except ModelError as error:
            raise RequestError("bad_words", str(error)) from None

    def _get_ready_setup(self) -> ModelSetup:
        if self._manager.setup is None or self._manager.state != "ready":
            raise self._manager.create_not_ready_error()
        return self._manager.setup

    async def _commit_edit(
        self, edit: Callable[[ModelSetup, StoredWords], _EditResult]
    ) -> tuple[str, ...]:
        def edit_store(old_setup: ModelSetup) -> _EditResult:
            # Compile before writing, so that nothing is stored that would prevent a start.
            with self._store.edit_words() as stored:
                return edit(old_setup, stored)

        self._get_ready_setup()
        async with self._lock:
            old_setup = self._get_ready_setup()
            try:
                setup, unpronounceable = await self._load_pool.run_work(
                    lambda: edit_store(old_setup)
                )
            except ModelError as error:
                raise RequestError("bad_words", str(error)) from None
            await self._manager.apply_setup(setup)
        return unpronounceable


def _apply_edit(
    old_setup: ModelSetup, stored: StoredWords, request: AddWords | RemoveWords
) -> _EditResult:
    if isinstance(request, RemoveWords):
        vocabulary.remove_words(stored, request)
        return dataclasses.replace(old_setup, stored=stored), ()
    added = vocabulary.add_words(stored, request)
    setup = dataclasses.replace(old_setup, stored=stored)
    models = setup.get_models(request.stream) if request.stream else setup.default_models
    return setup, vocabulary.explain_unpronounceable(models, added)
