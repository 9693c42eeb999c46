"""Types the finals of a stream, for the audio between the dictation's start and stop."""

import asyncio
import contextlib
import math
import time
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Iterable
from typing import Any

from kiku.clients.async_client import AsyncClient
from kiku.clients.connection import connect_when_ready
from kiku.clients.dictated_text import DictatedText
from kiku.clients.dictation_commands import MIN_PAUSE_S
from kiku.clients.discovery import log
from kiku.clients.errors import ClientError
from kiku.clients.keyboards import Keyboard
from kiku.clients.messages import (
    Cursor,
    Event,
    FinalEvent,
    SpeechEndEvent,
    SpeechStartEvent,
    StartEvent,
    WarningEvent,
    Word,
)
from kiku.clients.spacing import join_words

MICROPHONE = "mic"
_PRE_ROLL_S = 1.0
"""Audio from before the start is included, since users speak as they press the hotkey."""
_DRAIN_INTERVAL_S = 2.0
"""The time for the decoder to end the last utterance, which may have begun before the dictation."""
_QUEUE_TOLERANCE_S = 0.5
"""Up to this much audio may stay queued, since it is less than a streaming chunk."""
_LAST_FINAL_TIMEOUT_S = 30.0


class Dictation:
    def __init__(
        self, client: AsyncClient, stream: str, keyboard: Keyboard, text: DictatedText
    ) -> None:
        self._client = client
        self._stream = stream
        self._keyboard = keyboard
        self._text = text
        self._window: str | None = None
        self._has_resumed = False
        self._is_stopping = False
        self._stop_cursor: Cursor | None = None
        # By stream_id: the time range of its audio that is typed.
        self._from_s: dict[str, float] = {}
        self._until_s: dict[str, float] = {}
        self._speaking_stream_ids: set[str] = set()
        self._final_counts: Counter[str] = Counter()
        self._event_lock = asyncio.Lock()

    async def run(self, stop: asyncio.Event, on_change: Callable[[bool], None]) -> None:
        """Dictate until `stop` is set. `on_change` gets True at the start and False at the stop."""
        events = self._client.listen(self._stream, partials=False)
        await self._start_capture()
        typing_task = asyncio.create_task(self._consume_events(events))
        typing_task.add_done_callback(lambda _: stop.set())
        try:
            on_change(True)
            await stop.wait()
            is_daemon_reachable = await self._stop_capture()
            on_change(False)
            if is_daemon_reachable:
                await self._wait_for_last_final(typing_task)
        finally:
            async with self._event_lock:
                typing_task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await typing_task

    async def _start_capture(self) -> None:
        (await connect_when_ready(self._client._locator)).close()
        status = await self._client.status()
        microphone = status["microphone"] if self._stream == MICROPHONE else None
        received_s = self._get_received_durations(status)
        self._final_counts.update(
            {each["stream_id"]: each["finals"] for each in self._select_streams(status)}
        )
        if microphone == "off" and not received_s:
            log.warning("the daemon has no microphone; give it --mic, or send it the stream mic")
        pre_roll_s = 0 if microphone == "paused" else _PRE_ROLL_S
        self._from_s = {stream_id: each - pre_roll_s for stream_id, each in received_s.items()}
        if microphone == "paused":
            await self._client.resume()
            self._has_resumed = True

    async def _stop_capture(self) -> bool:
        """End the utterance and record the stop position. Return False without a daemon."""
        self._is_stopping = True
        try:
            await self._end_utterance()
            status = await self._client.status()
        except ClientError:
            return False
        self._until_s = self._get_received_durations(status)
        self._stop_cursor = Cursor(status["epoch"], status["seq"])
        return True

    async def _end_utterance(self) -> None:
        try:
            await (self._client.pause() if self._has_resumed else self._client.flush(self._stream))
        except ClientError as error:
            if error.code != "no_stream":  # An ended stream may still have pending finals.
                raise

    async def _wait_for_last_final(self, typing_task: asyncio.Task[None]) -> None:
        start_time = time.monotonic()
        streams = await self._wait_until_decoded()
        expected_counts = {s["stream_id"]: s["finals"] + s["due_finals"] for s in streams}
        while not typing_task.done() and (
            self._speaking_stream_ids
            or any(self._final_counts[key] < count for key, count in expected_counts.items())
        ):
            if time.monotonic() - start_time > _LAST_FINAL_TIMEOUT_S:
                log.warning("the daemon is too far behind, so the last words are not typed")
                return
            await asyncio.sleep(0.05)

    async def _wait_until_decoded(self) -> list[dict[str, Any]]:
        """Wait until decoding reaches the stop position, and return the streams' statuses."""
        with contextlib.suppress(ClientError, TimeoutError):
            async with asyncio.timeout(_LAST_FINAL_TIMEOUT_S):
                while True:
                    await asyncio.sleep(_DRAIN_INTERVAL_S)
                    if self._speaking_stream_ids:  # `due_finals` lacks the open utterance.
                        continue
                    streams = self._select_streams(await self._client.status())
                    stops_s = [self._until_s.get(each["stream_id"], 0) for each in streams]
                    pairs = zip(streams, stops_s, strict=True)
                    if all(
                        each["audio_time"] > stop_s - _QUEUE_TOLERANCE_S
                        and not each.get("flushing")
                        for each, stop_s in pairs
                    ):
                        return streams
        return []

    def _select_streams(self, status: dict[str, Any]) -> list[dict[str, Any]]:
        return [each for each in status["streams"] if each["stream"] == self._stream]

    def _get_received_durations(self, status: dict[str, Any]) -> dict[str, float]:
        return {
            s["stream_id"]: s["audio_time"] + s["queued_s"] for s in self._select_streams(status)
        }

    async def _consume_events(self, events: AsyncGenerator[Event]) -> None:
        async with contextlib.aclosing(events):
            async for event in events:
                async with self._event_lock:
                    await self._handle_event(event)

    async def _handle_event(self, event: Event) -> None:
        until_s = self._until_s.get(event.stream_id, math.inf)
        match event:
            case WarningEvent():
                log.warning(event.message)
            case StartEvent() if self._has_resumed and not self._is_stopping:
                await self._client.resume()  # The daemon has restarted, and so is paused again.
            case StartEvent() if self._stop_cursor and event.cursor > self._stop_cursor:
                self._until_s[event.stream_id] = -math.inf
            case SpeechStartEvent() if event.start < until_s:
                self._speaking_stream_ids.add(event.stream_id)
            case SpeechEndEvent():
                self._speaking_stream_ids.discard(event.stream_id)
            case FinalEvent():
                from_s = self._from_s.get(event.stream_id, -math.inf)
                words = [w for w in event.words if w.end > from_s and w.start < until_s]
                if segments := split_at_pauses(words):
                    await asyncio.to_thread(self._type_utterance, segments, event.language)
                self._final_counts[event.stream_id] = event.utterance + 1

    def _type_utterance(self, segments: list[str], language: str | None) -> None:
        if (window := self._keyboard.get_focused_window()) != self._window:
            self._window = window
            self._text.reset_context()
        segments = [self._keyboard.to_typable(segment) for segment in segments]
        self._keyboard.apply_edit(self._text.add_utterance(segments, language))


def split_at_pauses(words: Iterable[Word]) -> list[str]:
    """Return the text between pauses of `MIN_PAUSE_S` or more. A filler counts as a pause."""
    segments: list[list[Word]] = []
    for word in words:
        if word.filler:
            continue
        if not segments or (word.start - segments[-1][-1].end >= MIN_PAUSE_S and not word.attached):
            segments.append([])
        segments[-1].append(word)
    return [join_words(segment) for segment in segments]
