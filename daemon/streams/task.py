"""A stream as the scheduler sees it: decoder steps, final passes and lag."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from kiku.daemon.streams.audio_input import AudioInput
from kiku.daemon.streams.results import StreamResults
from kiku.decoder.hypothesis import Hypothesis
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.stream import DecodingStream, Output, SpeculativeFinal, SpeechEvent

_MAX_BACKLOG_S = 1.0
"""Under overload, a stream that is further behind computes no partials."""

type SlowWork = Callable[[], None]


class TaskCallbacks(NamedTuple):
    needs_partials: Callable[[], bool]
    record_latency: Callable[[str, float], None]
    """Takes "partial" or "final", and the seconds since that result's audio arrived."""
    on_final_pass: Callable[[], None]
    on_end: Callable[[], None]


class _QueuedFinal(NamedTuple):
    """Times are from `time.monotonic`."""

    job: FinalJob
    endpoint_time: float
    arrival_time: float


class DecodingTask:
    def __init__(
        self,
        decoder: DecodingStream,
        audio: AudioInput,
        results: StreamResults,
        callbacks: TaskCallbacks,
    ) -> None:
        self.decoder = decoder
        self.last_step_time = 0.0
        self.step_count = 0
        self._audio = audio
        self._results = results
        self._callbacks = callbacks
        self._queued_finals: list[_QueuedFinal] = []
        self._has_partial_request = False

    @property
    def name(self) -> str:
        return self._results.stream_name

    @property
    def has_work(self) -> bool:
        """Whether queued audio, a flush, the close or a request for partials needs a step."""
        return self.decoder.has_work or self._has_partial_request

    @property
    def has_ended(self) -> bool:
        return self._results.has_ended

    @property
    def is_live(self) -> bool:
        return self._audio.realtime.is_live

    @property
    def pending_final_count(self) -> int:
        return len(self._results.sequencer.pending_jobs)

    @property
    def oldest_endpoint_time(self) -> float | None:
        """The `time.monotonic` of the oldest endpoint whose final pass has not started."""
        return self._queued_finals[0].endpoint_time if self._queued_finals else None

    @property
    def is_finished(self) -> bool:
        """Valid between steps: whether it is closed, and all of its finals are published."""
        return self.decoder.finished and not self.pending_final_count

    @property
    def lag_s(self) -> float:
        """How long its oldest work has waited. A batch stream has no lag."""
        if not self.is_live:
            return 0.0
        endpoint_time = self.oldest_endpoint_time
        final_lag_s = 0.0 if endpoint_time is None else time.monotonic() - endpoint_time
        return max(final_lag_s, self._audio.realtime.get_wait_s() if self.decoder.has_work else 0.0)

    def update_partial_demand(self) -> None:
        """Request a step if the last one skipped partials that are needed: no audio may follow.

        Queued finals go first, since a step would skip its partials again while they are late.
        """
        if self.decoder.partials or self._queued_finals or not self._audio.is_open:
            return
        if self.decoder.is_idle and not self.decoder.has_work:
            return
        if self._callbacks.needs_partials():
            if not self.decoder.has_work:
                self._audio.realtime.reset_wait()
            self._has_partial_request = True
            self._audio.request_step()

    def begin_step(
        self, *, allows_partials: bool, is_overloaded: bool, thread_count: int
    ) -> DecodingStream:
        """Return the argument for `advance_streams`, whose result goes to `end_step`."""
        self._has_partial_request = False
        self.step_count += 1
        has_backlog = is_overloaded and self.decoder.queued_s > _MAX_BACKLOG_S
        self.decoder.partials = (
            allows_partials and not has_backlog and self._callbacks.needs_partials()
        )
        self.decoder.thread_count = thread_count
        return self.decoder

    def end_step(
        self, outputs: Sequence[Output], *, is_overloaded: bool
    ) -> SpeculativeFinal | None:
        """Publish or queue `outputs`. Return the final that may be prefetched, if there is one."""
        now, speculative = time.monotonic(), None
        get_arrival_time = self._audio.realtime.get_arrival_time
        for output in outputs:
            if isinstance(output, Hypothesis):
                if self._results.add_partial(output, is_rate_limited=is_overloaded):
                    self._record_latency("partial", get_arrival_time(output.audio_time))
            elif isinstance(output, SpeechEvent):
                self._results.publish_speech(output)
            elif isinstance(output, SpeculativeFinal):
                speculative = output
            else:
                speculative = None
                self._results.sequencer.add_result(output)
                arrival_time = get_arrival_time(output.audio_time)
                self._queued_finals.append(_QueuedFinal(output, now, arrival_time))
        if not self.decoder.requires_unbatched_step:  # Otherwise it keeps its priority.
            self.last_step_time = now
        self.update_partial_demand()  # The decoder's state is not reliable during a step.
        self._audio.record_progress(has_work=self.has_work)
        return speculative

    def begin_final(self) -> tuple[Callable[[], SlowWork | None], float]:
        """Return the oldest queued final pass, for a thread, and the argument for `end_final`.

        The pass returns the rest of its work if that is slow.
        """
        job, _, arrival_time = self._queued_finals.pop(0)
        finish_job = functools.partial(self._results.sequencer.run_job, job)
        return lambda: finish_job if job.run_fast_part() else finish_job(), arrival_time

    def end_final(self, arrival_time: float) -> None:
        self._results.publish_ready()
        self._record_latency("final", arrival_time)
        self._results.call_when_sent(self._callbacks.on_final_pass)
        self.update_partial_demand()

    def abort_stream(self, reason: str, code: str, message: str) -> None:
        """End at once. An utterance that has no final yet gets a fallback final."""
        self._audio.reject_audio(reason)
        self._results.publish_warning(code, message, self.decoder.decoded_s)
        self._queued_finals.clear()
        self.decoder.cancel_work()
        self._results.abort_utterances(self.decoder.get_fallback_partial())
        self.end_stream()

    def end_stream(self) -> None:
        self._results.publish_end(self.decoder.decoded_s, self._audio.end_reason or "closed")
        self._callbacks.on_end()

    def _record_latency(self, event_type: str, arrival_time: float) -> None:
        if self.is_live:
            self._results.call_when_sent(
                lambda: self._callbacks.record_latency(event_type, time.monotonic() - arrival_time)
            )
