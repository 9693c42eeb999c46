"""Frees a slot for a new stream in a full daemon, by evicting the least recently active one."""

import time
from collections.abc import Collection
from weakref import WeakSet

from kiku.daemon.logs import log
from kiku.daemon.streams.stream import ServedStream

_MIN_IDLE_S = 2.0
"""Longer than the interval between a live sender's messages."""


class StreamSlots:
    def __init__(self, streams: Collection[ServedStream]) -> None:
        self._streams = streams
        self._evictable: WeakSet[ServedStream] = WeakSet()
        self._evicted: WeakSet[ServedStream] = WeakSet()
        """They have no slot, and only finish their last finals."""
        self.reserved: set[ServedStream] = set()
        """Streams that keep their slot after they end, for the stream that replaces each."""

    def has_free_slot(self, max_streams: int) -> bool:
        excess = self._count_used_slots() + 1 - max_streams
        return excess <= 0 or len(self._list_idle_streams()) >= excess

    def allocate_slot(self, stream: ServedStream, max_streams: int, *, evictable: bool) -> None:
        """Evict idle streams to fit `stream`, which has just been opened, in `max_streams`."""
        if (excess := self._count_used_slots() - max_streams) > 0:
            for idle_stream in self._list_idle_streams()[:excess]:
                log.info("evicted an idle stream", stream=idle_stream.name, to=stream.name)
                self._evicted.add(idle_stream)
                idle_stream.close()
        if evictable:
            self._evictable.add(stream)

    def _count_used_slots(self) -> int:
        return sum(stream not in self._evicted for stream in {*self._streams, *self.reserved})

    def _list_idle_streams(self) -> list[ServedStream]:
        """Return the evictable streams that are idle, least recently active first."""
        cutoff_time = time.monotonic() - _MIN_IDLE_S
        idle_streams = (
            stream
            for stream in self._evictable
            if stream.is_open
            and stream.realtime.last_active_time < cutoff_time
            and not stream.has_work
        )
        return sorted(idle_streams, key=lambda stream: stream.realtime.last_active_time)
