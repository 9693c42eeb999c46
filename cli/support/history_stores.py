"""Finds the stored sessions: through the daemon if one is running, or else in its journal.

Without a configured journal, `transcribe --save` writes to a default one in the state directory.
The history commands cover that one too.
"""

import asyncio
import functools
from collections.abc import Callable, Coroutine, Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import structlog
import typer

from kiku.cli.support.terminal import print_notice
from kiku.clients import AsyncClient, ClientError, Event, FinalEvent, Session, runtime_dir
from kiku.clients.discovery import STARTUP_TIMEOUT_S, Locator
from kiku.clients.sessions import HistoryClient
from kiku.daemon.config.loading import load_config
from kiku.daemon.config.settings import Settings
from kiku.daemon.outputs.journal import JournalInUseError
from kiku.daemon.outputs.journal_client import JournalClient
from kiku.daemon.outputs.journal_lock import read_holder_pid
from kiku.daemon.words.word_store import get_state_directory
from kiku.systemd.installation import SYSTEM_CONFIG, get_user_config_path

SHORT_ID_LENGTH = 8

Config = Annotated[
    Path | None,
    typer.Option(
        "--config",
        metavar="FILE",
        help="The daemon's configuration, which names the journal. Default: the service's.",
    ),
]
type _Call[T] = Callable[[HistoryClient], Coroutine[Any, Any, T]]


class HistoryStores:
    """No journal stays open between calls, so a daemon can start at any time."""

    def __init__(
        self,
        config: Path | None = None,
        connect: str | None = None,
        key: Path | None = None,
        server_key: str | None = None,
    ) -> None:
        if config and connect:
            raise typer.BadParameter("give either --config or --connect")
        settings = load_config(config) if config else None
        self._address = connect or _get_runtime_directory(settings)
        self._daemon = AsyncClient(self._address, key_file=key, server_key=server_key)
        self._journals: dict[Path, Settings] = {}
        """The journals to open directly. The first one gets saved recordings."""
        self._daemon_journal_state: str | None = None
        """As in `status`, or None if no daemon was found."""
        self._daemon_pid: int | None = None
        self.skipped_journals: set[Path] = set()
        """Those that `call_each` has omitted, because a second daemon is using them."""
        if connect:
            self._daemon_journal_state = "on"
        elif settings and settings.journal.path:
            self._journals[settings.journal.path] = settings
        else:
            self._discover_stores(settings)

    def call_each[T](self, call: _Call[T]) -> list[T]:
        """Return the result of `call` for the daemon and for each journal that exists."""
        has_daemon = self._daemon_journal_state is not None
        results = [asyncio.run(call(self._daemon))] if has_daemon else []
        for path in filter(_may_exist, self._journals):
            try:
                results.append(self._call_journal(path, call))
            except JournalInUseError:
                self._report_other_holder(path)
        if not results:
            raise ClientError(
                f"no daemon is running, and there is no journal at {next(iter(self._journals))}; "
                "start the daemon with `kiku serve`, or give its --config",
                code="no_daemon",
            )
        return results

    def call_for_session[T](
        self, stream_id: str, call: Callable[[HistoryClient, Session], Coroutine[Any, Any, T]]
    ) -> T:
        """Return the result of `call` for the store that has the session."""
        errors: list[ClientError] = []

        async def find_session(store: HistoryClient) -> list[tuple[HistoryClient, Session]]:
            try:
                return [(store, await store.get_session(stream_id))]
            except ClientError as error:
                if error.code != "no_session":
                    raise
                errors.append(error)
                return []

        matches = [match for each in self.call_each(find_session) for match in each]
        if not matches:
            raise errors[0]
        if len(matches) > 1:
            message = f"{stream_id} begins more than one ID; give more of it"
            raise ClientError(message, code="no_session")
        [(store, session)] = matches
        return self._call_store(store, lambda each: call(each, session))

    def call_for_saving[T](self, call: _Call[T]) -> T:
        if self._daemon_journal_state in ("on", "failing"):
            return asyncio.run(call(self._daemon))
        return self._call_journal(next(iter(self._journals)), call)

    def _discover_stores(self, settings: Settings | None) -> None:
        try:
            status = asyncio.run(self._daemon.status())
            self._daemon_journal_state, self._daemon_pid = status["journal"], status["pid"]
        except ClientError as error:
            if error.code != "no_daemon":
                raise
            service_configs = filter(Path.exists, (get_user_config_path(), SYSTEM_CONFIG))
            settings = settings or load_config(next(service_configs, None))
            self._address = _get_runtime_directory(settings)
            self._daemon = AsyncClient(self._address)
            if settings.journal.path:
                self._journals[settings.journal.path.resolve()] = settings
        default_path = get_state_directory() / "journal.sqlite"
        # The configured `redact` and `store` apply there too.
        default_settings = Settings(streams=settings.streams) if settings else Settings()
        self._journals.setdefault(default_path.resolve(), default_settings)

    def _report_other_holder(self, path: Path) -> None:
        """Print a notice unless the daemon that was found has answered for the journal."""
        pid = read_holder_pid(path)
        if pid not in (None, self._daemon_pid) and path not in self.skipped_journals:
            self.skipped_journals.add(path)
            print_notice(
                f"this omits the journal {path}, which a second daemon (PID {pid}) is using; "
                "run the command again with that daemon's KIKU_RUNTIME_DIR"
            )

    def _call_journal[T](self, path: Path, call: _Call[T]) -> T:
        # The daemon's code logs through structlog, whose default would write to stdout.
        structlog.configure(
            processors=[_format_log_event], logger_factory=structlog.stdlib.LoggerFactory()
        )
        return self._call_store(JournalClient(path, self._journals[path]), call)

    def _call_store[T](self, store: HistoryClient, call: _Call[T]) -> T:
        """If a daemon that was not found has the journal, wait for its sockets and call it."""
        try:
            return asyncio.run(call(store))
        except JournalInUseError as in_use_error:
            if self._daemon_journal_state is not None:
                raise
            if not asyncio.run(self._is_journal_holder(in_use_error.path)):
                raise ClientError(
                    f"{in_use_error}, and its sockets were not found; set KIKU_RUNTIME_DIR to "
                    "their directory",
                    code="no_daemon",
                ) from None
            return asyncio.run(call(self._daemon))

    async def _is_journal_holder(self, path: Path) -> bool:
        """Return whether a daemon answers, and is not one that uses a different journal."""
        try:
            await Locator(self._address, None, None).find_daemon(timeout_s=STARTUP_TIMEOUT_S)
        except ClientError:
            return False
        return read_holder_pid(path) in (None, (await self._daemon.status())["pid"])


class RecordingSaver:
    """Saves transcripts in the history. Its constructor raises if that would fail."""

    def __init__(
        self,
        config: Path | None,
        *,
        tags: Sequence[str] = (),
        speaker_names: Sequence[str] = (),
        redacted: Sequence[str] = (),
    ) -> None:
        self._config, self._tags = config, tags
        self._options = {"tags": tags, "speaker_names": speaker_names, "redacted": redacted}
        HistoryStores(config).call_for_saving(lambda store: store.save_events((), **self._options))

    def save_events(self, events: Iterable[Event]) -> None:
        """Save each stream of `events` as a session, unless the history has it. Print its ID."""
        events_by_stream: dict[str, list[Event]] = {}
        for event in events:
            events_by_stream.setdefault(event.stream_id, []).append(event)
        # A daemon may have started or stopped since the last recording.
        stores = HistoryStores(self._config)
        for each in events_by_stream.values():
            print_notice(stores.call_for_saving(functools.partial(self._save_stream, each)))

    async def _save_stream(self, events: Sequence[Event], store: HistoryClient) -> str:
        for session in await store.list_sessions(stream=events[0].stream, tags=self._tags):
            if session.length_s == events[-1].audio_time and not session.incomplete:
                stored = await store.read_session(session.stream_id, original=True)
                if _list_words(stored) == _list_words(events):
                    if names := self._options["speaker_names"]:
                        await store.rename_speakers(session.stream_id, names)
                    short_id = session.stream_id[:SHORT_ID_LENGTH]
                    return f"{session.stream} is already saved as {short_id}"
        [session] = await store.save_events(events, **self._options)
        return f"saved {session.stream} as {session.stream_id[:SHORT_ID_LENGTH]}"


def _list_words(events: Iterable[Event]) -> list[tuple[str, float, int | None]]:
    finals = (event for event in events if isinstance(event, FinalEvent))
    return [(word.word, word.start, word.speaker) for final in finals for word in final.words]


def _format_log_event(_: object, __: str, fields: structlog.typing.EventDict) -> str:
    return ": ".join(str(fields[name]) for name in ("event", "reason") if name in fields)


def _get_runtime_directory(settings: Settings | None) -> Path | None:
    return runtime_dir.get_configured_directory() or (
        settings.sockets.runtime_dir if settings else None
    )


def _may_exist(path: Path) -> bool:
    """A journal in an inaccessible directory must cause an error, not an empty history."""
    try:
        path.stat()
    except OSError as error:
        return not isinstance(error, FileNotFoundError)
    return True
