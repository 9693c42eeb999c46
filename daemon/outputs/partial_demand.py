"""Tracks who consumes partials, so that they are computed only on demand."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator

from kiku.clients.topics import PartialFilter, parse_filter_topic

_SUBSCRIBE, _UNSUBSCRIBE = b"\x01", b"\x00"


class PartialDemand:
    """The event socket's subscriptions, and the in-process consumers of all streams' partials."""

    def __init__(self) -> None:
        self.on_change: Callable[[], None] = lambda: None
        """Called when some stream may have gained a consumer."""
        self._prefix_counts: Counter[bytes] = Counter()
        self._filters: set[PartialFilter] = set()
        self._local_consumer_count = 0

    @property
    def subscription_count(self) -> int:
        """Filters are not counted."""
        return self._prefix_counts.total()

    def has_consumer(self, stream_name: str) -> bool:
        name = stream_name.encode()
        topic = name + b"/partial"
        filtered_count = len({each.subscriber_id for each in self._filters})
        return (
            self._local_consumer_count > 0
            or self._prefix_counts[b""] > filtered_count
            or any(each.stream == name for each in self._filters)
            or any(topic[:length] in self._prefix_counts for length in range(1, len(topic) + 1))
        )

    @contextlib.contextmanager
    def register_consumer(self) -> Iterator[None]:
        """Request the partials of all streams while the context is active."""
        self._local_consumer_count += 1
        try:
            self.on_change()
            yield
        finally:
            self._local_consumer_count -= 1

    def handle_subscription(self, frames: list[bytes]) -> None:
        """Apply a message from XPUB, which also unsubscribes a peer that has disconnected."""
        action, topic = frames[0][:1], frames[0][1:]
        partial_filter = parse_filter_topic(topic)
        if action == _SUBSCRIBE and partial_filter:
            self._filters.add(partial_filter)
        elif action == _SUBSCRIBE:
            self._prefix_counts[topic] += 1
        elif action == _UNSUBSCRIBE and partial_filter:
            self._filters.discard(partial_filter)
        elif action == _UNSUBSCRIBE:
            self._prefix_counts[topic] -= 1
            if self._prefix_counts[topic] <= 0:
                del self._prefix_counts[topic]
        self.on_change()
