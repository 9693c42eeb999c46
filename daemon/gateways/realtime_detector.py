"""Classifies a client as real-time or batch by the arrival times of its audio.

A stream's own detector checks for an empty queue, which fails for clients that await each reply.
"""

_BATCH_LEAD_S = 1.5
_MAX_LEAD_S = 3.0
_LIVE_SPEED = 1.1
"""Above 1, so that a real-time client that began with a backlog is soon classified as live."""
_IMMEDIATE_ARRIVAL_FRACTION = 0.25
"""Of a message's duration. A message that arrives this soon was already recorded."""


class ClientRealtimeDetector:
    def __init__(self) -> None:
        self._lead_s = 0.0
        self._last_arrival_time: float | None = None
        self.ready_time = 0.0
        """When the daemon last became ready for the next message."""

    @property
    def is_live(self) -> bool:
        return self._lead_s <= _BATCH_LEAD_S

    def record_arrival(self, duration_s: float, now: float, *, was_idle: bool) -> None:
        """Record `duration_s` of audio that arrived at `now`. `was_idle` describes the decoder."""
        # Time spent waiting for a slow daemon does not make a batch client live.
        had_to_wait = was_idle and now - self.ready_time > _IMMEDIATE_ARRIVAL_FRACTION * duration_s
        if self._last_arrival_time is not None and (self.is_live or had_to_wait):
            elapsed_s = _LIVE_SPEED * (now - self._last_arrival_time)
            self._lead_s = max(self._lead_s - elapsed_s, -_MAX_LEAD_S)
        self._lead_s = min(self._lead_s + duration_s, _MAX_LEAD_S)
        self._last_arrival_time = now
