"""Classifies a stream as live or batch by its arrival rate, and measures its queueing delay."""

import time
from collections import deque

_MAX_LIVE_LEAD_S = 1.5
_MAX_STALL_S = 3.0
"""A live sender that stalled for up to this long may catch up without counting as batch."""
_WINDOW_S = 2.0
_MAX_LIVE_SPEED = 1.25
"""Seconds of audio per second, with a margin for jitter over one window."""


class RealtimeDetector:
    """A batch stream always has audio queued, which does not indicate overload."""

    def __init__(self, live: bool | None) -> None:
        self.is_live = live is not False
        self.received_s = 0.0
        self.last_active_time = time.monotonic()
        """The `time.monotonic` at which audio last arrived or was decoded."""
        self._is_declared = live is not None
        self._lead_s = 0.0
        self._last_arrival: float | None = None
        self._window = (time.monotonic(), 0.0)  # (start time, `received_s` then)
        self._has_idled = False
        self._arrivals: deque[tuple[float, float]] = deque()  # (received_s, monotonic time)

    def record_arrival(self, duration_s: float, *, was_idle: bool) -> None:
        """Record the arrival of `duration_s` of audio. `was_idle` if the decoder had no work."""
        self.last_active_time = now = time.monotonic()
        if not self._is_declared:
            self._lead_s = max(self._lead_s - (now - (self._last_arrival or now)), -_MAX_STALL_S)
            if self._is_window_realtime(now, was_idle):  # such as a pipe that began with a backlog
                self.is_live, self._lead_s = True, min(self._lead_s, 0.0)
            elif self._lead_s > _MAX_LIVE_LEAD_S:
                self.is_live = False
            self._lead_s += duration_s
            self._last_arrival = now
        if was_idle:
            self._arrivals.clear()
        self.received_s += duration_s
        self._arrivals.append((self.received_s, now))

    def trim_arrivals(self, queued_s: float) -> None:
        """Discard the arrival times of all but the last `queued_s` of audio."""
        self.last_active_time = time.monotonic()
        while self._arrivals and self._arrivals[0][0] <= self.received_s - queued_s + 1e-6:
            self._arrivals.popleft()

    def reset_wait(self) -> None:
        """Treat the queued audio as just arrived. It was too short for a step, so it has no lag."""
        self._arrivals = deque([(self.received_s, time.monotonic())])

    def get_arrival_time(self, audio_time: float) -> float:
        """Return the `time.monotonic` at which the queued audio up to `audio_time` had arrived."""
        times = (arrival for end_s, arrival in self._arrivals if end_s >= audio_time - 1e-6)
        return next(times, time.monotonic())

    def get_wait_s(self) -> float:
        """Return how long ago the oldest queued audio arrived."""
        return time.monotonic() - self._arrivals[0][1] if self._arrivals else 0.0

    def _is_window_realtime(self, now: float, was_idle: bool) -> bool:
        """Whether a window just ended in which the sender kept to real time, unthrottled."""
        start_time, received_s = self._window
        self._has_idled |= was_idle
        if now - start_time < _WINDOW_S:
            return False
        has_idled, self._has_idled, self._window = self._has_idled, False, (now, self.received_s)
        return has_idled and self.received_s - received_s <= _MAX_LIVE_SPEED * (now - start_time)
