"""Thread pools for blocking work, whose results are delivered on the event loop."""

import asyncio
import queue
import threading
import time
from collections.abc import Callable
from typing import Any


class WorkerPool:
    """The caller starts work only while `has_idle_thread`, and so controls the order.

    Unlike an executor's threads, these cannot delay the exit of the process.
    """

    def __init__(self, name: str, max_threads: int) -> None:
        self._name = name
        self._max_threads = max_threads
        self._thread_count = 0
        self._loop = asyncio.get_running_loop()
        self._tasks: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        self._start_times: list[float] = []
        self._semaphore = asyncio.Semaphore(max_threads)

    @property
    def running_count(self) -> int:
        return len(self._start_times)

    @property
    def has_idle_thread(self) -> bool:
        return self.running_count < self._max_threads

    @property
    def longest_running_s(self) -> float:
        return time.monotonic() - self._start_times[0] if self._start_times else 0.0

    def start_work[T](
        self, work: Callable[[], T], on_done: Callable[[T | Exception], None]
    ) -> None:
        self._start_times.append(start_time := time.monotonic())
        if self._thread_count < len(self._start_times):
            self._thread_count += 1
            threading.Thread(target=self._run_worker_loop, name=self._name, daemon=True).start()
        self._tasks.put((work, on_done, start_time))

    async def run_work[T](self, work: Callable[[], T]) -> T:
        """Wait for an idle thread, and return `work()`. Cancellation does not stop `work`."""
        results: asyncio.Queue[T | Exception] = asyncio.Queue()
        async with self._semaphore:
            self.start_work(work, results.put_nowait)
            result = await results.get()
        if isinstance(result, Exception):
            raise result
        return result

    def _run_worker_loop(self) -> None:
        while True:
            self._execute_work(*self._tasks.get())

    def _execute_work(
        self, work: Callable[[], Any], on_done: Callable[[Any], None], start_time: float
    ) -> None:
        try:
            result = work()
        except Exception as error:
            result = error
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._finish_work, on_done, result, start_time)

    def _finish_work(self, on_done: Callable[[Any], None], result: Any, start_time: float) -> None:
        self._start_times.remove(start_time)
        on_done(result)
