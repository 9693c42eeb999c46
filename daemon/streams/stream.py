"""One open stream, as the inputs and the gateways see it."""

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from kiku.clients.messages import Event
from kiku.clients.requests import Open, StreamStatus
from kiku.daemon.config.settings import StreamSettings
from kiku.daemon.outputs.partial_demand import PartialDemand
from kiku.daemon.outputs.publisher import Publisher
from kiku.daemon.streams.audio_input import AudioInput
from kiku.daemon.streams.realtime_detector import RealtimeDetector
from kiku.decoder.custom.customization import Customization
from kiku.dsp.errors import AudioError
from kiku.dsp.pcm import RawFormat
from kiku.dsp.resampling import Samples

if TYPE_CHECKING:
    from kiku.decoder.pipeline.speaker_clustering import WordEmbeddings
    from kiku.decoder.pipeline.stream import DecodingStream


class StreamOwner(Protocol):
    partial_demand: PartialDemand
    record_latency: Callable[[str, float], None]

    def request_dispatch(self) -> None:
        """Schedule the streams that have work."""

    def remove_stream(self, stream: ServedStream) -> None:
        """Called when `stream` has ended."""


class ServedStream:
    """Joins a stream's `audio` input, decoding `task` and results. Use it on the event loop.

    The caller keeps within `audio.free_capacity_s`, and may set the `on_` callbacks.
    """

    def __init__(
        self,
        name: str,
        request: Open,
        *,
        source: str,
        decoder: DecodingStream,
        customization: Customization,
        consumes_partials: bool,
        max_queued_s: float,
        publisher: Publisher,
        owner: StreamOwner,
    ) -> None:
        """`consumes_partials` is whether `on_event` needs partials, whoever else subscribes."""
        # These import the decoder, and the daemon must answer before that has loaded.
        from kiku.daemon.streams.results import StreamResults
        from kiku.daemon.streams.task import DecodingTask, TaskCallbacks

        def needs_partials() -> bool:
            return request.partials and (
                consumes_partials or owner.partial_demand.has_consumer(name)
            )

        self.name = name
        self.source = source
        self.customization = customization
        """The words, grammar and language that its sender gave."""
        self.models_lock = asyncio.Lock()
        """Held while new models are compiled for it."""
        self.on_event: Callable[[Event], None] = lambda event: None
        self.on_progress: Callable[[], None] = lambda: None
        """Called between steps, once the events of all steps so far have been sent."""
        self.on_final_pass: Callable[[], None] = lambda: None
        """Called after each final pass, even if it publishes nothing."""
        self.on_embeddings: Callable[[WordEmbeddings | None], None] = lambda embeddings: None
        """Called with a final's speaker embeddings, just before its event."""
        self.audio = AudioInput(
            decoder,
            RawFormat(request.rate, request.channels, request.encoding),
            live=request.live,
            max_queued_s=max_queued_s,
            request_dispatch=owner.request_dispatch,
            on_progress=self._report_progress,
        )
        self._results = StreamResults(
            name,
            decoder.options,
            publisher,
            lambda event: self.on_event(event),
            lambda embeddings: self.on_embeddings(embeddings),
            lambda: decoder.decoded_s,
        )
        self._results.restrict_output((), store=request.store)
        callbacks = TaskCallbacks(
            needs_partials,
            owner.record_latency,
            on_final_pass=lambda: self.on_final_pass(),
            on_end=lambda: owner.remove_stream(self),
        )
        self.task = DecodingTask(decoder, self.audio, self._results, callbacks)
        self._results.publish_start(request.tags)

    def inherit_redaction_context(self, previous: ServedStream) -> None:
        """Continue the redaction of `previous`, an ended stream of the same client."""
        self._results.sequencer.redactor.inherit_context(previous._results.sequencer.redactor)

    @property
    def stream_id(self) -> str:
        return self._results.stream_id

    @property
    def ended(self) -> asyncio.Event:
        """Set once the `end` event has been sent."""
        return self._results.ended

    @property
    def is_open(self) -> bool:
        """Whether it still accepts audio."""
        return self.audio.is_open

    @property
    def realtime(self) -> RealtimeDetector:
        return self.audio.realtime

    @property
    def audio_time(self) -> float:
        """Seconds of audio that the decoder has consumed."""
        return self.task.decoder.audio_time

    @property
    def has_work(self) -> bool:
        """Whether it needs another step."""
        return self.task.has_work

    @property
    def next_final_s(self) -> float | None:
        """The `audio_time` of the oldest final that has not been sent, if there is one."""
        if unsent_times := self._results.unsent_final_times:
            return unsent_times[0]
        jobs = self._results.sequencer.pending_jobs
        return jobs[0].audio_time if jobs else None

    async def wait_for_capacity(self) -> None:
        await self.audio.wait_for_capacity()

    def write_bytes(self, data: bytes) -> None:
        """Queue `data` in the stream's format. Bad audio ends the stream and raises AudioError."""
        try:
            self.audio.write_bytes(data)
        except AudioError as error:
            self.publish_warning("bad_audio", str(error))
            self.close("error")
            raise

    def push_samples(self, samples: Samples) -> None:
        self.audio.push_samples(samples)

    def force_final(self) -> None:
        self.audio.force_final()

    def press_key(self, key: str) -> None:
        """Publish a `dtmf` event, unless the stream has ended."""
        if not self._results.has_ended:
            self._results.key_presses.add_key(key)

    def apply_privacy_settings(self, settings: StreamSettings) -> None:
        """They add to the request's, and to those of earlier calls."""
        self._results.restrict_output(settings.redact, store=settings.store)

    def close(self, reason: str = "closed") -> None:
        """Accept no more audio. The stream ends once the queued audio is decoded."""
        self.audio.close(reason)

    def withhold_transcripts(self, after_s: float) -> None:
        """Drop partials, and withhold each final whose `audio_time` is later than `after_s`.

        Withheld finals up to `after_s` are published now, so `math.inf` ends the withholding.
        """
        self._results.withhold_transcripts(after_s)

    def discard_withheld_finals(self) -> None:
        """Publish each withheld final with no words, which retracts its utterance's partials."""
        self._results.discard_withheld_finals()

    def publish_warning(self, code: str, message: str) -> None:
        self._results.publish_warning(code, message, self.audio_time)

    def get_status(self) -> StreamStatus:
        decoded_s = self.task.decoder.decoded_s
        return StreamStatus(
            stream=self.name,
            stream_id=self.stream_id,
            source=self.source,
            live=self.task.is_live,
            audio_time=round(decoded_s, 3),
            queued_s=round(self.audio.queued_s + self.audio_time - decoded_s, 3),
            lag_s=round(self.task.lag_s, 3),
            finals=self._results.final_count,
            due_finals=self.task.pending_final_count,
            flushing=self.task.decoder.has_marker,
            bands=self.task.decoder.band_choice,
        )

    def _report_progress(self) -> None:
        step_count = self.task.step_count

        def call_on_progress() -> None:
            if self.task.step_count == step_count:  # Otherwise the later step reports.
                self.on_progress()

        self._results.call_when_sent(call_on_progress)
