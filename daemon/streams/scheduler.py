"""Schedules the streams' decoding on the cores.

Streaming steps and chunks share a thread pool. Final passes have a separate pool, so a partial
waits for one only under a grammar or `expect`, whose endpoints depend on it. Slow steps, such as
Whisper's, have a third, and slow final passes a fourth.
Live streams have priority in all of them.
Nothing polls: each push and each result triggers a dispatch.
"""

import functools
import math
import time
from collections.abc import Sequence

from kiku.daemon.config.settings import OverloadSettings
from kiku.daemon.logs import log
from kiku.daemon.streams.overload import OverloadLevel
from kiku.daemon.streams.speculative_finals import SpeculativeFinals
from kiku.daemon.streams.task import DecodingTask, SlowWork
from kiku.daemon.streams.workers import WorkerPool
from kiku.decoder.pipeline import online_stream
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.stream import Output

_MAX_BATCH_SIZE = 8
"""More streams in a step cost less each, but each waits longer for its partial."""
_MAX_NON_LIVE_TASKS_PER_BATCH = 1
"""The limit on non-live streams in one batch, while any live stream is open."""
_NON_LIVE_DELAY_S = 1.0
"""A non-live stream yields to live streams for only this long, so it is not starved."""
_MAX_PENDING_FINALS = 8
"""At this many, a stream is not stepped, since each holds its utterance's audio."""
_SLOW_STEP_S = 2.0
"""Audio waits this long behind its own stream's slow step, even on an idle machine."""
_MAX_LOW_UTILIZATION = 0.6
"""For prefetches, which may be wasted, and split work, which waits for its slowest part."""
_UTILIZATION_TIME_CONSTANT_S = 2.0


class _Utilization:
    """The exponential moving average of the fraction of the cores that decoding uses."""

    def __init__(self) -> None:
        self.average = self._current = 0.0
        self._update_time = time.monotonic()

    def record_sample(self, current: float) -> None:
        now = time.monotonic()
        decay = math.exp((self._update_time - now) / _UTILIZATION_TIME_CONSTANT_S)
        self.average = decay * self.average + (1 - decay) * self._current
        self._current, self._update_time = min(current, 1.0), now


def _get_excess_lag_s(task: DecodingTask) -> float:
    """Return the lag beyond what the stream's slow steps cause."""
    return max(task.lag_s - _SLOW_STEP_S * task.decoder.has_slow_steps, 0.0)


class Scheduler:
    def __init__(self, core_count: int, settings: OverloadSettings) -> None:
        self.settings = settings
        self.overload = OverloadLevel.NONE
        self.is_draining = False
        """During shutdown, neither partials nor prefetches are computed."""
        self._tasks: list[DecodingTask] = []
        self._core_count = core_count
        self._step_pool = WorkerPool("kiku-step", core_count)
        self._slow_step_pool = WorkerPool("kiku-slow-step", core_count)
        self._final_pool = WorkerPool(
            "kiku-final", core_count + 1
        )  # One is reserved for live streams.
        self._slow_final_pool = WorkerPool("kiku-slow-final", core_count)
        self._slow_finals: list[tuple[DecodingTask, float, SlowWork]] = []
        """Each waits for a thread, with the arrival time of its audio."""
        self._stepping: set[DecodingTask] = set()
        self._non_live_final_count = 0
        self._utilization = _Utilization()
        self._speculative_finals = SpeculativeFinals(self.dispatch_work)

    @property
    def lag_s(self) -> float:
        now = time.monotonic()
        slow_final_lags_s = [
            now - arrival_time - _SLOW_STEP_S
            for task, arrival_time, _ in self._slow_finals
            if task.is_live
        ]
        return max([0.0, *map(_get_excess_lag_s, self._tasks), *slow_final_lags_s])

    @property
    def stuck_s(self) -> float:
        """How long the oldest running call has taken so far."""
        return max(pool.longest_running_s for pool in self._pools)

    @property
    def _pools(self) -> tuple[WorkerPool, ...]:
        return self._step_pool, self._slow_step_pool, self._final_pool, self._slow_final_pool

    def update_overload(self) -> OverloadLevel:
        lag_s = self.lag_s
        if (level := self.overload.get_next_level(lag_s, self.settings)) != self.overload:
            log.info("overload", remedy=level.name.lower(), lag_s=round(lag_s, 2))
            self.overload = level
        return level

    def add_task(self, task: DecodingTask) -> None:
        self._tasks.append(task)

    def remove_task(self, task: DecodingTask) -> None:
        self._tasks.remove(task)
        self._slow_finals = [entry for entry in self._slow_finals if entry[0] is not task]
        self._speculative_finals.cancel_final(task)

    def dispatch_work(self) -> None:
        self.update_overload()
        while self._step_pool.has_idle_thread and (ready := self._list_ready_tasks(slow=False)):
            self._start_step(self._step_pool, self._select_batch(ready))
        while self._slow_step_pool.has_idle_thread and (
            slow_batch := self._list_ready_tasks(slow=True)[:1]
        ):
            self._start_step(self._slow_step_pool, slow_batch)
        while self._can_start_final and (self._start_final() or self._start_prefetch()):
            pass
        while self._slow_final_pool.has_idle_thread and self._slow_finals:
            self._start_slow_final()
        self._utilization.record_sample(1 - self._idle_core_count / self._core_count)

    @property
    def _can_start_final(self) -> bool:
        """More live final passes than cores would all be late, and would delay the partials."""
        live_count = self._final_pool.running_count - self._non_live_final_count
        return self._final_pool.has_idle_thread and live_count < self._core_count

    def _list_ready_tasks(self, *, slow: bool) -> list[DecodingTask]:
        """Return the tasks that need a slow step, or a normal one, the most urgent first."""
        ready = [
            task
            for task in self._tasks
            if task.has_work
            and task.decoder.has_slow_steps == slow
            and task not in self._stepping
            and task.pending_final_count < max(_MAX_PENDING_FINALS, self._core_count + 1)
        ]
        ready.sort(
            key=lambda task: task.last_step_time + (0 if task.is_live else _NON_LIVE_DELAY_S)
        )
        if ready and any(task.is_live for task in self._tasks):
            non_live_tasks = [task for task in ready if not task.is_live]
            excluded = set(non_live_tasks[_MAX_NON_LIVE_TASKS_PER_BATCH:])
            ready = [task for task in ready if task not in excluded]
        return ready

    def _select_batch(self, ready: list[DecodingTask]) -> list[DecodingTask]:
        """Return at most one core's share of `ready`, since batching saves less than a core."""
        if ready[0].decoder.requires_unbatched_step:
            return ready[:1]
        batchable = [task for task in ready if not task.decoder.requires_unbatched_step]
        return batchable[: min(math.ceil(len(batchable) / self._core_count), _MAX_BATCH_SIZE)]

    def _start_step(self, pool: WorkerPool, batch: list[DecodingTask]) -> None:
        self._stepping.update(batch)
        decoders = [
            task.begin_step(
                allows_partials=not (self.is_draining or self._is_behind(task)),
                is_overloaded=self.overload > OverloadLevel.NONE,
                thread_count=self._get_thread_count(task),
            )
            for task in batch
        ]
        pool.start_work(
            functools.partial(online_stream.advance_streams, decoders),
            functools.partial(self._end_step, batch),
        )

    def _is_behind(self, task: DecodingTask) -> bool:
        """Whether `task` must skip partials to catch up, before its lag becomes overload."""
        return _get_excess_lag_s(task) > self.settings.thin_partials_lag_s / 2

    def _end_step(
        self,
        batch: list[DecodingTask],
        results: Sequence[list[Output] | Exception] | Exception,
    ) -> None:
        self._stepping.difference_update(batch)
        for index, task in enumerate(batch):
            outputs = results if isinstance(results, Exception) else results[index]
            if isinstance(outputs, Exception):
                self._abort_task(task, outputs)
            elif not task.has_ended:
                final = task.end_step(outputs, is_overloaded=self.overload > OverloadLevel.NONE)
                if task.oldest_endpoint_time is not None:
                    self._speculative_finals.cancel_final(task)
                if final and task.is_live:  # A non-live stream reaches its endpoint at once.
                    self._speculative_finals.schedule_final(task, final)
                self._end_if_finished(task)
        self.dispatch_work()

    def _start_final(self) -> bool:
        waiting = {
            task: (not task.is_live, endpoint_time)
            for task in self._tasks
            if (endpoint_time := task.oldest_endpoint_time) is not None
            and (task.is_live or self._non_live_final_count < self._core_count)
        }
        if not waiting:
            return False
        task = min(waiting, key=waiting.__getitem__)
        is_non_live = not task.is_live
        self._non_live_final_count += is_non_live
        work, arrival_time = task.begin_final()
        on_done = functools.partial(self._end_final, task, arrival_time, is_non_live)
        self._final_pool.start_work(work, on_done)
        return True

    def _start_slow_final(self) -> None:
        self._slow_finals.sort(key=lambda entry: (not entry[0].is_live, entry[1]))
        task, arrival_time, work = self._slow_finals.pop(0)
        on_done = functools.partial(self._end_final, task, arrival_time, False)
        self._slow_final_pool.start_work(work, on_done)

    def _end_final(
        self,
        task: DecodingTask,
        arrival_time: float,
        is_non_live: bool,
        result: SlowWork | Exception | None,
    ) -> None:
        self._non_live_final_count -= is_non_live
        if isinstance(result, Exception):
            self._abort_task(task, result)
        elif result and not task.has_ended:
            self._slow_finals.append((task, arrival_time, result))
        elif not task.has_ended:
            task.end_final(arrival_time)
            self._end_if_finished(task)
        self.dispatch_work()

    def _start_prefetch(self) -> bool:
        if (job := self._speculative_finals.pop_ready()) is None:
            return False
        if not job.cancelled and self._has_low_utilization and not self.is_draining:
            # If it fails, so will the final, which reports it.
            on_done = functools.partial(self._end_prefetch, job, time.monotonic())
            self._final_pool.start_work(job.prefetch_transcript, on_done)
        return True

    def _end_prefetch(self, job: FinalJob, start_time: float, _: object) -> None:
        self._speculative_finals.record_duration(job, time.monotonic() - start_time)
        self.dispatch_work()

    def _get_thread_count(self, task: DecodingTask) -> int:
        """Return its share of the cores that no other live speech needs, and at least one."""
        others = [each for each in self._tasks if each is not task]
        speaking_count = sum(each.is_live and not each.decoder.is_idle for each in others)
        count = (self._core_count - speaking_count) // (1 + sum(not e.is_live for e in others))
        if task.is_live:  # If one part of its chunk were preempted, all would wait for it.
            count = min(count, self._idle_core_count) * self._has_low_utilization
        return max(count, 1)

    @property
    def _idle_core_count(self) -> int:
        return self._core_count - sum(pool.running_count for pool in self._pools)

    @property
    def _has_low_utilization(self) -> bool:
        return (
            self.overload == OverloadLevel.NONE and self._utilization.average < _MAX_LOW_UTILIZATION
        )

    def _end_if_finished(self, task: DecodingTask) -> None:
        # During a step, `is_finished` may be set before the last endpoint has been returned.
        if task.is_finished and task not in self._stepping:
            task.end_stream()

    def _abort_task(self, task: DecodingTask, error: Exception) -> None:
        if not task.has_ended:
            log.error("decoding failed", stream=task.name, exc_info=error)
            task.abort_stream(
                "error",
                "decoder_failed",
                f"decoding failed with {type(error).__name__}; the daemon's log has the details",
            )
