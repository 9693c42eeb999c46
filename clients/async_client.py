"""The asyncio client."""

import contextlib
import os
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterable
from datetime import datetime
from typing import Any

from kiku.clients import codec
from kiku.clients.connection import Connection, connect_when_ready
from kiku.clients.discovery import Locator
from kiku.clients.errors import ClientError
from kiku.clients.limits import check_stream_name
from kiku.clients.lines import Lines, join_lines, join_optional_lines
from kiku.clients.listening import ListenOptions, Since, subscribe_to_events
from kiku.clients.messages import Event
from kiku.clients.requests import (
    Added,
    AddWords,
    Configure,
    Configured,
    Done,
    Flush,
    GetStatus,
    ListWords,
    Open,
    Opened,
    Pause,
    Reload,
    Reloaded,
    RemoveWords,
    Reply,
    Request,
    Resume,
    Status,
    WordList,
)
from kiku.clients.sending import AsyncSender
from kiku.clients.sessions import HistoryClient, to_tuple, to_unix_time

_REQUEST_TIMEOUT_S = 10.0
_CHANGE_TIMEOUT_S = 600.0
"""Changes are serialized, so one may wait for a large language model to load."""


class AsyncClient(HistoryClient):
    """A client of one daemon. It keeps no connection open, so it needs no `close`.

    `address` is a runtime directory or "HOST:PORT"; None discovers the local daemon. For CURVE,
    pass the client's .key_secret file and the daemon's public key, or its .key file.
    Failures raise ClientError, and warnings go to the logger "kiku".
    """

    def __init__(
        self,
        address: str | os.PathLike[str] | None = None,
        *,
        key_file: str | os.PathLike[str] | None = None,
        server_key: str | os.PathLike[str] | None = None,
    ) -> None:
        self._locator = Locator(address, key_file, server_key)

    async def open_stream(
        self,
        name: str,
        *,
        rate: int = 16000,
        channels: int = 1,
        encoding: str = "s16le",
        live: bool | None = None,
        endpoint_silence_s: float | None = None,
        longest_utterance_s: float | None = None,
        alternatives: int | None = None,
        words: Lines | None = None,
        grammar: Lines | None = None,
        language: str | None = None,
        partials: bool = True,
        speakers: int | str | None = None,
        expect: str | None = None,
        redact: str | Iterable[str] = (),
        store: bool = True,
        tags: str | Iterable[str] = (),
    ) -> AsyncSender:
        """Open a stream of headerless audio, waiting for a daemon that is starting.

        `live` is whether the audio is real-time; None detects that from the sending rate.
        `words` and `grammar` apply to this stream only, as a file's text or its lines.
        `language` is a code or "auto". `partials=False` reduces the daemon's CPU load.
        `speakers`, a count or "auto", enables diarization of the words in finals.
        `expect` names the kind of answer, such as "digits:16", and `redact` the kinds of value to
        replace. `store=False` keeps the text out of the history, where `tags` select a session.
        """
        _check_name(name)
        request = Open(
            stream=name,
            rate=rate,
            channels=channels,
            encoding=encoding,
            live=live,
            endpoint_silence_s=endpoint_silence_s,
            longest_utterance_s=longest_utterance_s,
            alternatives=alternatives,
            words=join_optional_lines(words),
            grammar=join_optional_lines(grammar),
            language=language,
            partials=partials,
            speakers=speakers,
            expect=expect,
            redact=to_tuple(redact),
            store=store,
            tags=to_tuple(tags),
        )
        connection = await connect_when_ready(self._locator)
        try:
            return AsyncSender(connection, request, await connection.request_reply(request, Opened))
        except BaseException:
            connection.close()
            raise

    def listen(
        self,
        stream: str | None = None,
        *,
        since: Since = None,
        until: datetime | None = None,
        follow: bool = True,
        partials: bool = True,
    ) -> AsyncGenerator[Event]:
        """Yield the events from this call on, or after `since`, once and in order, across restarts.

        `since` is a datetime, or an event's `cursor` or `seq`; 0 selects all retained events.
        Iteration stops at `until` or, without `follow`, after the last published event. If it
        would stop immediately, `since` defaults to 0. Partials and speech events may be skipped.
        Any other missing event is reported by a warning with the code "events_lost".
        Without `partials`, none are yielded, and the daemon need not compute them.
        """
        options = ListenOptions(time.monotonic(), since, to_unix_time(until), follow, partials)
        return self._subscribe_to_events(stream, options)

    async def status(self) -> dict[str, Any]:
        """Return the map that `kiku status --json` prints."""
        return codec.to_map(await self._send_request(GetStatus(), Status))

    async def pause(self) -> None:
        """Pause the daemon's microphone input, and end its open utterance."""
        await self._send_request(Pause(), Done)

    async def resume(self) -> None:
        await self._send_request(Resume(), Done)

    async def reload(self) -> list[str]:
        """Make the daemon reread its configuration. Return the changed keys that need a restart.

        Raises ClientError with the cause if a file is invalid; the old settings then stay.
        """
        return list((await self._request_when_ready(Reload(), Reloaded)).restart_required)

    async def flush(self, stream: str | None = None) -> None:
        """End the open utterance of a stream, by default the microphone's."""
        await self._send_request(Flush(stream=stream), Done)

    async def configure(
        self,
        stream: str,
        *,
        words: Lines | None = None,
        grammar: Lines | None = None,
        language: str | None = None,
        expect: str | None = None,
    ) -> None:
        """As `AsyncSender.configure`, for any open stream, such as an AudioSocket call."""
        request = Configure(
            stream=stream,
            words=join_optional_lines(words),
            grammar=join_optional_lines(grammar),
            language=language,
            expect=expect,
        )
        await self._request_when_ready(request, Configured)

    async def add_words(self, words: Lines, stream: str | None = None) -> list[str]:
        """Store words for all streams, or for `stream`. They apply from the next utterance.

        Return an error message for each word that is stored but unpronounceable.
        """
        request = AddWords(words=join_lines(words), stream=stream)
        return list((await self._request_when_ready(request, Added)).unsayable)

    async def remove_words(self, words: Lines, stream: str | None = None) -> None:
        await self._request_when_ready(RemoveWords(words=join_lines(words), stream=stream), Done)

    async def list_words(self, stream: str | None = None) -> list[str]:
        """Return the stored words, each as a line that `add_words` accepts."""
        return list((await self._request_when_ready(ListWords(stream=stream), WordList)).words)

    @contextlib.asynccontextmanager
    async def _connect_to_history(self) -> AsyncIterator[Connection]:
        with await connect_when_ready(self._locator, timeout_s=0) as connection:
            yield connection

    def _subscribe_to_events(
        self, stream: str | None, span: ListenOptions
    ) -> AsyncGenerator[Event]:
        if stream is not None:
            _check_name(stream)
        return subscribe_to_events(self._locator, stream, span)

    async def _send_request[R: Reply](self, request: Request, reply_type: type[R]) -> R:
        with Connection(await self._locator.find_daemon()) as connection:
            return await connection.request_reply(request, reply_type, _REQUEST_TIMEOUT_S)

    async def _request_when_ready[R: Reply](self, request: Request, reply_type: type[R]) -> R:
        with await connect_when_ready(self._locator, timeout_s=0) as connection:
            return await connection.request_reply(request, reply_type, _CHANGE_TIMEOUT_S)


def _check_name(name: str) -> None:
    try:
        check_stream_name(name)
    except ValueError as error:
        raise ClientError(str(error), code="bad_request") from None
