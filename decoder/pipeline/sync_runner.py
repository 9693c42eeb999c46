"""Runs a stream with no scheduler: call by call, or a whole recording on every core."""

import dataclasses
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from kiku.decoder.hypothesis import Hypothesis
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.diarization import (
    EmbeddedHypothesis,
    check_diarization,
    diarize_recording,
)
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.offline_stream import OfflineStream, can_decode_offline
from kiku.decoder.pipeline.online_stream import OnlineStream
from kiku.decoder.pipeline.result_sequencer import ResultSequencer
from kiku.decoder.pipeline.stream import DecodingStream
from kiku.dsp.cpu_count import count_usable_cpus
from kiku.dsp.errors import AudioError
from kiku.dsp.resampling import Samples


def create_stream(
    models: ModelSet, options: StreamOptions, *, is_recording: bool, partials: bool = False
) -> DecodingStream:
    """`is_recording` if no result is needed before further audio is available."""
    is_offline = is_recording and not partials and can_decode_offline(models)
    stream = OfflineStream(models, options) if is_offline else OnlineStream(models, options)
    stream.partials = partials
    return stream


class BlockingStream:
    """Each call does its work, and returns the new hypotheses in order."""

    def __init__(
        self,
        models: ModelSet,
        options: StreamOptions,
        *,
        partials: bool,
        is_recording: bool = False,
    ) -> None:
        check_diarization(models.speech, options)
        self.stream = create_stream(models, options, is_recording=is_recording, partials=partials)
        self._sequencer = ResultSequencer(options)

    def feed_samples(self, samples: Samples) -> list[Hypothesis]:
        self.stream.push_samples(samples)
        return self._decode_pending()

    def flush_utterance(self) -> list[Hypothesis]:
        self.stream.force_final()
        return self._decode_pending()

    def finish_stream(self) -> list[Hypothesis]:
        self.stream.close_input()
        return self._decode_pending()

    def _decode_pending(self) -> list[Hypothesis]:
        results = []
        for output in drain_stream(self.stream):
            self._sequencer.add_result(output)
            if isinstance(output, FinalJob):
                self._sequencer.run_job(output)
            results += [hypothesis for hypothesis, _ in self._sequencer.release_results()]
        return results


def transcribe_blocks(
    models: ModelSet,
    options: StreamOptions,
    blocks: Iterable[Samples],
    *,
    is_recording: bool = False,
    partials: bool = False,
    on_progress: Callable[[float], None] = lambda _: None,
    thread_count: int | None = None,
) -> Iterator[Hypothesis]:
    """Decode `blocks` lazily. Without `partials`, omit empty finals, and label any speakers from
    the whole recording. `on_progress` is called with each number of seconds decoded.

    `thread_count` defaults to the number of usable CPUs.
    """
    check_diarization(models.speech, options)
    stream = create_stream(models, options, is_recording=is_recording, partials=partials)
    stream.thread_count = thread_count or count_usable_cpus()
    is_offline_diarization = options.has_diarization and not partials
    sequencer = ResultSequencer(
        dataclasses.replace(options, speakers=None) if is_offline_diarization else options
    )
    results = _decode_in_parallel(stream, sequencer, blocks, on_progress)
    hypotheses = (
        diarize_recording(results, options)
        if is_offline_diarization
        else (hypothesis for hypothesis, _ in results)
    )
    return hypotheses if partials else _omit_empty_finals(hypotheses)


def drain_stream(stream: DecodingStream) -> Iterator[Hypothesis | FinalJob]:
    """Run steps until `stream` needs more input."""
    while stream.needs_step:
        outputs = stream.run_step()
        yield from (output for output in outputs if isinstance(output, Hypothesis | FinalJob))


def _decode_in_parallel(
    stream: DecodingStream,
    sequencer: ResultSequencer,
    blocks: Iterable[Samples],
    on_progress: Callable[[float], None],
) -> Iterator[EmbeddedHypothesis]:
    core_count = stream.thread_count
    running: deque[Future[None]] = deque()
    reported_s = 0.0

    def collect_results(max_running: int) -> Iterator[EmbeddedHypothesis]:
        nonlocal reported_s
        while running and (running[0].done() or len(running) > max_running):
            running.popleft().result()
        on_progress(stream.decoded_s - reported_s)
        reported_s = stream.decoded_s
        return sequencer.release_results()

    def decode_pending(max_running: int) -> Iterator[EmbeddedHypothesis]:
        for output in drain_stream(stream):
            sequencer.add_result(output)
            if isinstance(output, FinalJob):
                running.append(pool.submit(sequencer.run_job, output))
            yield from collect_results(core_count)
        yield from collect_results(max_running)

    pool = ThreadPoolExecutor(core_count, "kiku-final")
    try:
        audio_error = None
        try:
            for block in blocks:
                stream.push_samples(block)
                yield from decode_pending(core_count)
        except AudioError as error:  # The words before the error are still returned.
            audio_error = error
        stream.close_input()
        yield from decode_pending(0)
        if audio_error:
            raise audio_error
    finally:
        stream.cancel_work()
        pool.shutdown(wait=False, cancel_futures=True)


def _omit_empty_finals(finals: Iterator[Hypothesis]) -> Iterator[Hypothesis]:
    kept = (final for final in finals if not final.is_empty)
    for index, final in enumerate(kept):
        yield dataclasses.replace(final, utterance=index)
