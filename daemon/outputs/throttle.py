"""Limits the CPU share of maintenance work while streams are open."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection
from typing import Protocol

_SLEEP_RATIO = 4
"""Seconds of sleep for each second of CPU time, so maintenance takes a fifth of a core."""


class Runner(Protocol):
    def __call__[T](self, function: Callable[[], T], /) -> Awaitable[T]:
        """Call `function` on the thread that owns a store."""


async def run_inline[T](function: Callable[[], T]) -> T:
    return function()


class Throttle:
    def __init__(self, open_streams: Collection[str]) -> None:
        self._open_streams = open_streams
        self._sleep_lock = asyncio.Lock()

    async def repeat_step(self, step: Callable[[], bool], run: Runner = run_inline) -> None:
        """Call `step` through `run` until it returns False."""

        def run_timed_step() -> float | None:
            start_s = time.thread_time()
            return time.thread_time() - start_s if step() else None

        while (cpu_s := await run(run_timed_step)) is not None:
            await self.sleep_after_work(cpu_s)

    async def sleep_after_work(self, cpu_s: float) -> None:
        async with self._sleep_lock:  # The sleeps of concurrent callers add up.
            await asyncio.sleep(_SLEEP_RATIO * cpu_s if self._open_streams else 0)
