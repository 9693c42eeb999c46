"""Sends events in the order of `seq`, each only after it has been committed to the journal."""

import asyncio
import functools
from collections import Counter, deque
from collections.abc import Callable

from kiku.clients import codec
from kiku.clients.messages import TRANSIENT_TYPES, Event, FinalEvent, WarningEvent
from kiku.daemon.logs import log
from kiku.daemon.outputs.entries import Entry
from kiku.daemon.outputs.events import omit_text
from kiku.daemon.outputs.history import History
from kiku.daemon.outputs.zmq_sockets import Channel


class Publisher:
    def __init__(self, channel: Channel, history: History) -> None:
        self.sequence = history.sequence
        self.logs_transcripts = False
        self.event_counts: Counter[str] = Counter()
        self.listeners: list[Callable[[Event], None]] = []
        """Callbacks that receive every event after it has been sent."""
        self._channel = channel
        self._history = history
        self._writer = history.retention.writer
        self._queue: deque[tuple[Callable[[], None], bool]] = deque()
        """Sends and callbacks in order, each with whether it must wait for a commit."""
        self._queue_task: asyncio.Task[None] | None = None
        self._has_reported_failure = False

    def publish_event(self, event: Event, *, store: bool = True) -> None:
        """Send `event`, or queue it until it and all earlier events are committed.

        Call this before creating another event, so that they are sent in the order of `seq`.
        Without `store`, its text goes only to live subscribers, and not to the history or the log.
        """
        stored = event if store else omit_text(event)
        entry = self._history.add_event(stored, codec.pack_message(stored))
        needs_commit = self._writer is not None and event.type not in TRANSIENT_TYPES
        send = functools.partial(self._send_event, event, stored, entry)
        self._enqueue_action(send, needs_commit)

    def call_when_sent(self, callback: Callable[[], None]) -> None:
        """Call `callback` after the events published so far are sent, and before any later one."""
        self._enqueue_action(callback, needs_commit=False)

    async def flush_queue(self) -> None:
        """Wait until the queue is empty."""
        while self._queue_task:
            await asyncio.shield(self._queue_task)

    def publish_warning(self, code: str, message: str) -> None:
        """Publish a warning that belongs to no stream."""
        self.publish_event(self.sequence.create_warning(code, message))

    def _enqueue_action(self, action: Callable[[], None], needs_commit: bool) -> None:
        if not (needs_commit or self._queue):
            action()
            return
        self._queue.append((action, needs_commit))
        self._queue_task = self._queue_task or asyncio.create_task(self._process_queue())

    async def _process_queue(self) -> None:
        assert self._writer is not None
        while committed_count := len(self._queue):
            try:
                await self._writer.commit_events()
            except Exception:
                log.exception("events could not be written to the journal")
            while self._queue and (committed_count > 0 or not self._queue[0][1]):
                committed_count -= 1
                _call_and_log_errors(self._queue.popleft()[0])
        self._queue_task = None

    def _send_event(self, event: Event, stored: Event, entry: Entry) -> None:
        self._history.mark_sent(stored, entry)
        frame = entry.frame if stored is event else codec.pack_message(event)
        self._channel.send_frames(f"{event.stream}/{event.type}".encode(), frame)
        self.event_counts[event.type] += 1
        for listener in tuple(self.listeners):
            _call_and_log_errors(functools.partial(listener, event))
        if isinstance(event, WarningEvent):
            log.warning(event.code, stream=event.stream, message=event.message)
        elif isinstance(event, FinalEvent) and self.logs_transcripts and stored is event:
            log.info("final", stream=event.stream, text=event.text)
        self._report_journal_failure()

    def _report_journal_failure(self) -> None:
        """Publish one warning for each period in which the journal is failing."""
        failure = self._writer.failure if self._writer else None
        was_reported, self._has_reported_failure = self._has_reported_failure, failure is not None
        if failure and not was_reported:
            self.publish_warning(
                "journal_failed",
                f"the journal cannot be written ({failure}); until it can, "
                "finals are retained in memory only",
            )


def _call_and_log_errors(callback: Callable[[], None]) -> None:
    try:
        callback()
    except Exception:
        log.exception("an event could not be delivered")
