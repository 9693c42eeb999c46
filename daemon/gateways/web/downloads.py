"""Writes downloads. A request is JSON Lines: one `_DownloadOptions`, then any `_Final`s."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.http_exceptions import LineTooLong

from kiku.clients import codec
from kiku.clients.messages import Event, FinalEvent, parse_event
from kiku.clients.requests import ReadSession
from kiku.clients.transcripts import TranscriptWriter, format_speaker
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.web.archive import iterate_pages
from kiku.daemon.outputs.sessions import Sessions

MAX_REQUEST_BODY_BYTES = 256 << 20
"""Enough for all the finals that a page keeps. Only their text stays in memory."""

_EventsWithOffsets = AsyncIterator[tuple[Event, float | None]]


@dataclass(frozen=True)
class _DownloadOptions:
    format: str
    fillers: bool = False
    labels: bool = False
    stream_id: str | None = None
    """A session in the history. If None, the finals follow in the request."""


@dataclass(frozen=True)
class _Final:
    final: dict[str, Any]
    offset_s: float
    """The start of the final's stream on the subtitles' timeline."""


class _SpeakerTable:
    """Gives the speakers of several sessions distinct labels, which index one list of names."""

    def __init__(self, sessions: Sessions) -> None:
        self.names: list[str] = []
        self._sessions = sessions
        self._labels: dict[tuple[str, int], int] = {}

    async def relabel_event(self, event: Event) -> Event:
        if not isinstance(event, FinalEvent):
            return event
        words = [
            word
            if word.speaker is None
            else replace(word, speaker=await self._get_label(event.stream_id, word.speaker))
            for word in event.words
        ]
        return replace(event, words=tuple(words))

    async def _get_label(self, stream_id: str, speaker: int) -> int:
        if (stream_id, speaker) not in self._labels:
            stored_names: tuple[str, ...] = ()
            with contextlib.suppress(RequestError):  # The page's finals may have left the history.
                page = await self._sessions.read_session(ReadSession(stream_id=stream_id))
                stored_names = page.session.speaker_names
            self._labels[stream_id, speaker] = len(self.names)
            self.names.append(format_speaker(speaker, stored_names))
        return self._labels[stream_id, speaker]


async def write_download(request: web.Request, sessions: Sessions) -> str:
    """Return the transcript, yielding to the event loop after each final. Raises RequestError."""
    if (request.content_length or 0) > MAX_REQUEST_BODY_BYTES:
        raise _create_size_error()
    try:
        options = msgspec.json.decode(await request.content.readline(), type=_DownloadOptions)
        speakers = _SpeakerTable(sessions)
        writer = TranscriptWriter(
            options.format,
            verbatim=options.fillers,
            labels=options.labels,
            speaker_names=speakers.names,
        )
        events = (
            _read_stored_events(sessions, options.stream_id)
            if options.stream_id
            else _read_posted_finals(request)
        )
        parts = []
        async for event, offset_s in events:
            parts.append(writer.add_event(await speakers.relabel_event(event), offset_s))
            await asyncio.sleep(0)
            if request.transport is None:
                raise ConnectionResetError("the page has disconnected")
        return "".join(parts) + writer.flush_cues()
    except (ValueError, OverflowError, msgspec.DecodeError, LineTooLong) as error:
        raise RequestError("bad_request", f"{error}; reload the page.") from None


async def _read_posted_finals(request: web.Request) -> _EventsWithOffsets:
    async for line in request.content:
        if request.content.total_bytes > MAX_REQUEST_BODY_BYTES:
            raise _create_size_error()
        posted = msgspec.json.decode(line, type=_Final)
        # The page never receives `text` and `verbatim`, and the writer does not use them.
        yield (
            codec.from_map(FinalEvent, {"text": "", "verbatim": "", **posted.final}),
            posted.offset_s,
        )


async def _read_stored_events(sessions: Sessions, stream_id: str) -> _EventsWithOffsets:
    async for page in iterate_pages(sessions, stream_id):
        for frame in page.events:
            if event := parse_event(codec.unpack_frame(frame)):
                yield event, None


def _create_size_error() -> RequestError:
    return RequestError("bad_request", "The download is too large; select one stream or session.")
