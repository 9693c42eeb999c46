"""Schedules final passes ahead of their endpoints.

Speech resumes in most pauses, which wastes that work, so each starts as late as it can.
"""

import asyncio
from collections.abc import Callable, Hashable

from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.stream import SpeculativeFinal

_INITIAL_COST = 0.1
"""Seconds of computation per second of audio."""
_LEARNING_RATE = 0.3
_OVERHEAD_S = 2.0
"""A final pass's fixed cost, in seconds of audio."""


class SpeculativeFinals:
    def __init__(self, on_ready: Callable[[], None]) -> None:
        self._on_ready = on_ready
        self._timers: dict[Hashable, asyncio.TimerHandle] = {}
        self._ready: dict[Hashable, FinalJob] = {}
        self._cost = _INITIAL_COST

    def schedule_final(self, stream: Hashable, final: SpeculativeFinal) -> None:
        self.cancel_final(stream)
        delay_s = final.endpoint_delay_s - self._cost * _get_size_s(final.job)
        loop = asyncio.get_running_loop()
        self._timers[stream] = loop.call_later(delay_s, self._mark_ready, stream, final.job)

    def cancel_final(self, stream: Hashable) -> None:
        self._ready.pop(stream, None)
        if timer := self._timers.pop(stream, None):
            timer.cancel()

    def pop_ready(self) -> FinalJob | None:
        return self._ready.pop(next(iter(self._ready))) if self._ready else None

    def record_duration(self, job: FinalJob, duration_s: float) -> None:
        if not job.cancelled:
            self._cost += _LEARNING_RATE * (duration_s / _get_size_s(job) - self._cost)

    def _mark_ready(self, stream: Hashable, job: FinalJob) -> None:
        del self._timers[stream]
        self._ready[stream] = job
        self._on_ready()


def _get_size_s(job: FinalJob) -> float:
    return job.segment.end_s - job.segment.start_s + _OVERHEAD_S
