"""The blocking client. It runs `AsyncClient` on a thread, which sends heartbeats between calls."""

import asyncio
import contextlib
import functools
import os
import threading
from collections.abc import AsyncGenerator, Awaitable, Iterable, Iterator
from concurrent.futures import Future, wait
from datetime import datetime
from typing import Any, Self

from kiku.clients.async_client import AsyncClient
from kiku.clients.errors import ClientError
from kiku.clients.lines import Lines
from kiku.clients.listening import Since
from kiku.clients.messages import Event, FinalEvent
from kiku.clients.requests import Hit, Reply, Request, Session
from kiku.clients.sending import AsyncSender
from kiku.clients.sessions import Texts


class Sender:
    """An open stream, from `Client.open_stream`. Its warnings go to the logger "kiku"."""

    def __init__(self, sender: AsyncSender) -> None:
        self._sender = sender
        self._finals: _EventIterator[FinalEvent] | None = None
        self.stream_id = sender.stream_id
        """The `stream_id` of this stream's events."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, exception_type: type[BaseException] | None, *_: object) -> None:
        with contextlib.suppress(ClientError) if exception_type else contextlib.nullcontext():
            self.close()

    def write(self, audio: Any) -> None:
        """Send an array, or bytes split at any offset. Blocks while the stream has no credit."""
        _run_blocking(self._sender.write(audio))

    def flush(self) -> None:
        """End the open utterance after the audio written so far, without waiting for a pause."""
        _run_blocking(self._sender.flush())

    def configure(
        self,
        *,
        words: Lines | None = None,
        grammar: Lines | None = None,
        language: str | None = None,
        expect: str | None = None,
    ) -> None:
        """As `AsyncSender.configure`."""
        _run_blocking(
            self._sender.configure(words=words, grammar=grammar, language=language, expect=expect)
        )

    def receive_finals(self, timeout_s: float | None = None) -> Iterator[FinalEvent]:
        """As `AsyncSender.receive_finals`, with `timeout_s` as in `Client.listen`."""
        if self._finals is None:  # Only one, since it reads ahead.
            self._finals = _EventIterator(self._sender.receive_finals(), timeout_s)
        self._finals.timeout_s = timeout_s
        return self._finals

    def close(self) -> None:
        """Return once the last final is published. Raises ClientError if the stream was aborted."""
        _run_blocking(self._sender.close())


class Client:
    """As `AsyncClient`, but each call blocks. It is thread-safe."""

    def __init__(
        self,
        address: str | os.PathLike[str] | None = None,
        *,
        key_file: str | os.PathLike[str] | None = None,
        server_key: str | os.PathLike[str] | None = None,
    ) -> None:
        self._client = AsyncClient(address, key_file=key_file, server_key=server_key)

    def open_stream(self, name: str, **options: Any) -> Sender:
        """Takes the options of `AsyncClient.open_stream`."""
        return Sender(_run_blocking(self._client.open_stream(name, **options)))

    def listen(
        self,
        stream: str | None = None,
        *,
        since: Since = None,
        until: datetime | None = None,
        follow: bool = True,
        partials: bool = True,
        timeout_s: float | None = None,
    ) -> Iterator[Event]:
        """As `AsyncClient.listen`. After `timeout_s` without an event, `next` raises TimeoutError.

        It may then be called again, and nothing is lost.
        """
        events = self._client.listen(
            stream, since=since, until=until, follow=follow, partials=partials
        )
        return _EventIterator(events, timeout_s)

    def status(self) -> dict[str, Any]:
        return _run_blocking(self._client.status())

    def pause(self) -> None:
        _run_blocking(self._client.pause())

    def resume(self) -> None:
        _run_blocking(self._client.resume())

    def reload(self) -> list[str]:
        return _run_blocking(self._client.reload())

    def flush(self, stream: str | None = None) -> None:
        _run_blocking(self._client.flush(stream))

    def configure(self, stream: str, **options: Any) -> None:
        """As `AsyncClient.configure`."""
        _run_blocking(self._client.configure(stream, **options))

    def add_words(self, words: Lines, stream: str | None = None) -> list[str]:
        return _run_blocking(self._client.add_words(words, stream))

    def remove_words(self, words: Lines, stream: str | None = None) -> None:
        _run_blocking(self._client.remove_words(words, stream))

    def list_words(self, stream: str | None = None) -> list[str]:
        return _run_blocking(self._client.list_words(stream))

    def list_sessions(
        self,
        *,
        since: datetime | None = None,
        until: datetime | None = None,
        stream: str | None = None,
        tags: Texts = (),
    ) -> list[Session]:
        return _run_blocking(
            self._client.list_sessions(since=since, until=until, stream=stream, tags=tags)
        )

    def search(
        self,
        text: str,
        *,
        since: datetime | None = None,
        until: datetime | None = None,
        stream: str | None = None,
        tags: Texts = (),
        limit: int | None = 100,
    ) -> list[Hit]:
        return _run_blocking(
            self._client.search(
                text, since=since, until=until, stream=stream, tags=tags, limit=limit
            )
        )

    def get_session(self, stream_id: str) -> Session:
        return _run_blocking(self._client.get_session(stream_id))

    def read_session(self, stream_id: str, *, original: bool = False) -> list[Event]:
        return _run_blocking(self._client.read_session(stream_id, original=original))

    def delete_session(self, stream_id: str) -> Session:
        return _run_blocking(self._client.delete_session(stream_id))

    def delete_sessions(self, **filters: Any) -> list[Session]:
        """Takes the filters of `list_sessions`."""
        return _run_blocking(self._client.delete_sessions(**filters))

    def correct_session(self, stream_id: str, wrong: str, right: str) -> int:
        return _run_blocking(self._client.correct_session(stream_id, wrong, right))

    def rename_speakers(self, stream_id: str, speaker_names: Texts) -> Session:
        return _run_blocking(self._client.rename_speakers(stream_id, speaker_names))

    def save_events(self, events: Iterable[Event], **options: Any) -> list[Session]:
        """Takes the options of `AsyncClient.save_events`."""
        return _run_blocking(self._client.save_events(list(events), **options))

    def _request_when_ready[R: Reply](self, request: Request, reply_type: type[R]) -> R:
        return _run_blocking(self._client._request_when_ready(request, reply_type))


class _EventIterator[E: Event](Iterator[E]):
    """An iterator that, unlike a generator, remains usable after raising TimeoutError."""

    def __init__(self, events: AsyncGenerator[E], timeout_s: float | None) -> None:
        self._events = events
        self.timeout_s = timeout_s
        # Subscribe before the first read, since partials are computed only for subscribers.
        self._pending_event: Future[E | None] | None = _submit_to_loop(anext(events, None))

    def __next__(self) -> E:
        self._pending_event = self._pending_event or _submit_to_loop(anext(self._events, None))
        if not wait([self._pending_event], self.timeout_s).done:
            raise TimeoutError(f"no event came in {self.timeout_s:g} s")
        future, self._pending_event = self._pending_event, None
        if (event := future.result()) is None:
            raise StopIteration
        return event

    def __del__(self) -> None:
        # The loop then closes `_events`, as it does every abandoned generator.
        if self._pending_event:
            self._pending_event.cancel()


def _run_blocking[T](awaitable: Awaitable[T]) -> T:
    future = _submit_to_loop(awaitable)
    try:
        return future.result()
    finally:
        future.cancel()  # for Ctrl-C


def _submit_to_loop[T](awaitable: Awaitable[T]) -> Future[T]:
    async def await_result() -> T:
        return await awaitable

    with _loop_lock:
        loop = _get_event_loop(os.getpid())
    return asyncio.run_coroutine_threadsafe(await_result(), loop)


_loop_lock = threading.Lock()


@functools.cache
def _get_event_loop(pid: int) -> asyncio.AbstractEventLoop:
    """Return the background event loop of process `pid`. Its thread does not survive a fork."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="kiku-client", daemon=True).start()
    return loop
