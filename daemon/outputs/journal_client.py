"""Serves history requests from a journal that no daemon is using, with the daemon's own code."""

import contextlib
import os
import pwd
import sqlite3
from collections.abc import AsyncIterator
from pathlib import Path
from typing import cast

from kiku.clients import codec
from kiku.clients.errors import ClientError
from kiku.clients.requests import HistoryRequest, Reply
from kiku.clients.sessions import HistoryClient, Requester
from kiku.daemon.config.settings import Settings
from kiku.daemon.errors import RequestError
from kiku.daemon.outputs.history import History
from kiku.daemon.outputs.journal import Journal
from kiku.daemon.outputs.journal_lock import lock_for_opening
from kiku.daemon.outputs.sessions import Sessions


class JournalClient(HistoryClient):
    """Holds the journal only during each call. Raises JournalInUseError if a daemon has it."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self._path = path
        self._settings = settings

    @contextlib.asynccontextmanager
    async def _connect_to_history(self) -> AsyncIterator[Requester]:
        _check_owner(self._path)
        with lock_for_opening(self._path, is_daemon=False):
            history = History(0, Journal(self._path, self._settings.journal))
            history.sessions.editor.stream_settings = self._settings.streams
            try:
                # As at a daemon's start. The request reports an error that matters to it.
                with contextlib.suppress(sqlite3.Error, OSError):
                    await history.retention.wipe_stale_text()
                yield _LocalRequester(history.sessions)
            finally:
                history.retention.index.close().result()
                history.close(timeout_s=None)  # The lock must outlast the journal's own.


class _LocalRequester:
    def __init__(self, sessions: Sessions) -> None:
        self._sessions = sessions

    async def request_reply[R: Reply](
        self, request: HistoryRequest, reply_type: type[R], timeout_s: float
    ) -> R:
        try:  # The codec rejects what could not be sent to a daemon, such as invalid UTF-8.
            fields = codec.unpack_frame(codec.pack_message(request))
            request = codec.from_map(type(request), fields)
        except (TypeError, ValueError, OverflowError) as error:
            raise ClientError(f"this request is invalid: {error}", code="bad_request") from None
        try:
            return cast(R, await self._sessions.handle_request(request))
        except RequestError as error:
            raise ClientError(str(error), code=error.code) from None


def _check_owner(path: Path) -> None:
    """Files that root created beside another user's journal would keep the daemon from starting."""
    owner_uid = next(each for each in (path, *path.parents) if each.exists()).stat().st_uid
    if owner_uid not in (0, os.geteuid()):
        try:
            owner = pwd.getpwuid(owner_uid).pw_name
        except KeyError:
            owner = f"'#{owner_uid}'"
        raise ClientError(
            f"the journal {path} belongs to another user; start the daemon, "
            f"or run this command under `sudo -u {owner}`",
            code="denied",
        )
