"""Adds to the history: corrections, speaker names and saved recordings."""

import asyncio
import contextlib
import dataclasses
import functools
import itertools
import uuid
from collections.abc import Iterator, Sequence

from kiku.clients import codec
from kiku.clients.limits import check_stream_name
from kiku.clients.messages import (
    TRANSIENT_TYPES,
    EndEvent,
    Event,
    FinalEvent,
    StartEvent,
    parse_event,
)
from kiku.clients.requests import (
    Corrected,
    CorrectSession,
    Renamed,
    RenameSpeakers,
    Saved,
    SaveSession,
)
from kiku.daemon.config.settings import StreamSettings
from kiku.daemon.errors import RequestError
from kiku.daemon.outputs.annotations import check_tags, check_text
from kiku.daemon.outputs.corrections import Correction, correct_text
from kiku.daemon.outputs.event_store import BATCH_SIZE, EventStore
from kiku.daemon.outputs.retention import Retention
from kiku.daemon.outputs.session_lookup import SessionLookup
from kiku.daemon.outputs.tables import SAVED_EPOCH

_MAX_NAME_COUNT = 100
_MAX_CORRECTION_COUNT = 1000


class SessionEditor:
    """Each method may raise RequestError."""

    def __init__(self, retention: Retention, lookup: SessionLookup) -> None:
        self.stream_settings = StreamSettings()
        """The daemon's `redact` and `store` apply to saved recordings too."""
        self._retention = retention
        self._lookup = lookup

    async def correct_session(self, request: CorrectSession) -> Corrected:
        correction = Correction.create(request.wrong, request.right)
        with _reject_invalid_values():
            for text in correction:
                check_text(text, "each text of a correction")
        async with self._lookup.prepare_store():
            session = await self._lookup.find_session(request.stream_id)
            stream_id = session.stream_id
            if not (count := await self._count_edits(stream_id, correction)):
                raise RequestError(
                    "no_match",
                    f"the session has no {correction.wrong!r} to change; give complete words "
                    "as `kiku history export` prints them",
                )
            await self._retention.write_store(
                lambda store: store.add_correction(stream_id, correction.serialize())
            )
            await self._retention.index.drop_stale_blocks()
        return Corrected(session=session, count=count)

    async def rename_speakers(self, request: RenameSpeakers) -> Renamed:
        names = _parse_speaker_names(request.speaker_names)
        async with self._lookup.prepare_store():
            session = await self._lookup.find_session(request.stream_id)
            stream_id = session.stream_id
            query = "SELECT 1 FROM details WHERE stream_id = ? AND speaker IS NOT NULL LIMIT 1"
            if names and not (session.open or await self._lookup.query_rows(query, stream_id)):
                raise RequestError(
                    "no_speakers", "the session has no speaker labels; they need --speakers"
                )
            await self._retention.write_store(
                lambda store: store.set_speaker_names(stream_id, names)
            )
        return Renamed(session=dataclasses.replace(session, speaker_names=names))

    async def save_session(self, request: SaveSession) -> Saved:
        names = _parse_speaker_names(request.speaker_names)
        with _reject_invalid_values():  # A request without events only validates its fields.
            check_tags(request.tags)
        self._check_saving_allowed(request)
        async with self._lookup.prepare_store():
            await self._retention.write_store(lambda _: None)  # Fails if the journal is read-only.
            if not request.events:
                return Saved()
            stream_id = request.stream_id or uuid.uuid4().hex
            events = await self._parse_events(request, stream_id)

            def write_batch(batch: Sequence[Event], store: EventStore) -> None:
                store.append_saved_events(batch)
                if isinstance(batch[0], StartEvent):
                    store.set_speaker_names(stream_id, names)

            for batch in itertools.batched(events, BATCH_SIZE, strict=False):
                await self._retention.write_store(functools.partial(write_batch, batch))
            return Saved(session=await self._lookup.find_session(stream_id))

    def _check_saving_allowed(self, request: SaveSession) -> None:
        if self._retention.writer is None:
            raise RequestError("no_journal", "the daemon has no journal; set journal.path")
        if not (settings := self.stream_settings).store:
            raise RequestError("bad_request", "this history keeps no text: streams.store is false")
        if missing := [kind for kind in settings.redact if kind not in request.redacted]:
            flags = " ".join(f"--redact {kind}" for kind in missing)
            raise RequestError("bad_request", f"this history is redacted; transcribe with {flags}")

    async def _parse_events(self, request: SaveSession, stream_id: str) -> list[Event]:
        """Return the events as they are stored, under `stream_id` and one stream name."""
        events: list[Event] = []
        stream = await self._find_unfinished_stream(stream_id) if request.stream_id else None
        for frame in request.events:
            try:
                event = parse_event(codec.unpack_frame(frame))
                if event is None or event.type in TRANSIENT_TYPES:
                    continue
                has_ended = bool(events) and isinstance(events[-1], EndEvent)
                if isinstance(event, StartEvent) != (stream is None) or has_ended:
                    raise ValueError("give one stream's events, from its `start` to its `end`")
                check_stream_name(stream := stream or event.stream)
                if isinstance(event, StartEvent):
                    event = dataclasses.replace(event, tags=event.tags + request.tags)
                    check_tags(event.tags)
            except ValueError as error:
                raise RequestError("bad_request", f"`events` cannot be saved: {error}") from None
            if isinstance(event, FinalEvent) and request.redacted:
                event = dataclasses.replace(event, value=None)
            events.append(dataclasses.replace(event, stream=stream, stream_id=stream_id))
            await asyncio.sleep(0)
        return events

    async def _find_unfinished_stream(self, stream_id: str) -> str:
        query = "SELECT stream FROM sessions WHERE stream_id = ? AND epoch = ? AND NOT ended"
        for [stream] in await self._lookup.query_rows(query, stream_id, SAVED_EPOCH):
            return str(stream)
        raise RequestError("no_session", "`stream_id` is not that of a session being saved")

    async def _count_edits(self, stream_id: str, correction: Correction) -> int:
        earlier = await self._lookup.read_corrections(stream_id)
        if len(earlier) >= _MAX_CORRECTION_COUNT:
            message = f"a session is limited to {_MAX_CORRECTION_COUNT} corrections"
            raise RequestError("bad_request", message)
        query = (
            "SELECT id, CAST(text AS TEXT) FROM details WHERE stream_id = ? AND id > ?"
            f" AND text != '' ORDER BY id LIMIT {BATCH_SIZE}"
        )
        count, last_id = 0, 0
        while rows := await self._lookup.query_rows(query, stream_id, last_id):
            count += sum(len(correction.find_edits(correct_text(t, earlier))) for _, t in rows)
            last_id = rows[-1][0]
            await asyncio.sleep(0)
        return count


def _parse_speaker_names(names: Sequence[str]) -> tuple[str, ...]:
    """Return `names` with single spaces, and without blank ones at the end."""
    normalized = [" ".join(name.split()) for name in names]
    while normalized and not normalized[-1]:
        normalized.pop()
    with _reject_invalid_values():
        if len(normalized) > _MAX_NAME_COUNT:
            raise ValueError(f"a session is limited to {_MAX_NAME_COUNT} speaker names")
        for name in filter(None, normalized):
            check_text(name, "a speaker name")
    return tuple(normalized)


@contextlib.contextmanager
def _reject_invalid_values() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise RequestError("bad_request", str(error)) from None
