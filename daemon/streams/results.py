"""Publishes the events of one stream."""

import asyncio
import dataclasses
import math
import time
from collections import deque
from collections.abc import Callable, Iterable

from kiku.clients.messages import Event, FinalEvent
from kiku.daemon.outputs.publisher import Publisher
from kiku.daemon.streams.key_presses import KeyPressRedactor
from kiku.decoder.hypothesis import Hypothesis
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.diarization import EmbeddedHypothesis
from kiku.decoder.pipeline.result_sequencer import ResultSequencer
from kiku.decoder.pipeline.speaker_clustering import WordEmbeddings
from kiku.decoder.pipeline.stream import SpeechEvent

_MIN_INTERVAL_S = 1.0
"""Between rate-limited partials."""


class StreamResults:
    def __init__(
        self,
        name: str,
        options: StreamOptions,
        publisher: Publisher,
        on_event: Callable[[Event], None],
        on_embeddings: Callable[[WordEmbeddings | None], None],
        get_audio_time: Callable[[], float],
    ) -> None:
        self._events = publisher.sequence.create_stream(name)
        self.stream_name, self.stream_id = name, self._events.stream_id
        self.has_ended = False
        self.ended = asyncio.Event()
        """Set later than `has_ended`, once the `end` event has been committed and sent."""
        self.unsent_final_times: deque[float] = deque()
        """The `audio_time` of each final that waits in the publisher's queue."""
        self.call_when_sent = publisher.call_when_sent
        self.sequencer = ResultSequencer(options, partials_overtake=True)
        self.key_presses = KeyPressRedactor(
            self.sequencer.redactor.kinds,
            lambda digit: self._publish_event(self._events.create_dtmf(digit, get_audio_time())),
        )
        self.final_count = 0
        self._is_stored = True
        self._publisher, self._on_event, self._on_embeddings = publisher, on_event, on_embeddings
        self._last_partial_time = 0.0
        self._speech_start_s: float | None = None
        self._withhold_after_s = math.inf
        self._withheld_finals: deque[EmbeddedHypothesis] = deque()

    def restrict_output(self, redact: Iterable[str], *, store: bool) -> None:
        """Add kinds of redaction or stop storing, for later events. Neither can be undone."""
        self.sequencer.redactor.kinds.update(redact)
        self._is_stored &= store

    def publish_start(self, tags: tuple[str, ...]) -> None:
        self._publisher.publish_event(self._events.create_start(tags))

    def publish_end(self, audio_time: float, reason: str) -> None:
        self.key_presses.release_key()
        self.discard_withheld_finals()
        self._publish_event(self._events.create_end(audio_time, reason))
        self.has_ended = True
        self.call_when_sent(self.ended.set)

    def publish_warning(self, code: str, message: str, audio_time: float) -> None:
        self._publish_event(self._events.create_warning(code, message, audio_time))

    def publish_speech(self, speech: SpeechEvent) -> None:
        start, end, audio_time = speech
        self._speech_start_s = start if end is None else None
        if end is None:
            self._publish_event(self._events.create_speech_start(start, audio_time))
        else:
            self._publish_event(self._events.create_speech_end(start, end, audio_time))

    def add_partial(self, partial: Hypothesis, *, is_rate_limited: bool) -> bool:
        """Return whether `partial` is kept, and not dropped by rate limiting or withholding."""
        now = time.monotonic()
        is_early = is_rate_limited and now - self._last_partial_time < _MIN_INTERVAL_S
        if is_early or self._withhold_after_s < math.inf:
            return False
        self._last_partial_time = now
        self.sequencer.add_result(partial)
        self.publish_ready()
        return True

    def publish_ready(self) -> None:
        for result in self.sequencer.release_results():
            self._publish_result(*result)

    def abort_utterances(self, fallback: Hypothesis) -> None:
        """Close any open speech event, and publish a final for each open utterance."""
        audio_time = fallback.audio_time
        if self._speech_start_s is not None:
            self.publish_speech(SpeechEvent(self._speech_start_s, audio_time, audio_time))
        for result in self.sequencer.abort_utterances(audio_time, fallback):
            self._publish_result(*result)

    def withhold_transcripts(self, after_s: float) -> None:
        self._withhold_after_s = after_s
        while self._withheld_finals and self._withheld_finals[0][0].audio_time <= after_s:
            self._publish_final(*self._withheld_finals.popleft())

    def discard_withheld_finals(self) -> None:
        while self._withheld_finals:
            final, _ = self._withheld_finals.popleft()
            empty = Hypothesis(
                utterance=final.utterance, final=True, words=(), audio_time=final.audio_time
            )
            self._publish_final(empty, None)

    def _publish_event(self, event: Event) -> None:
        self._publisher.publish_event(event, store=self._is_stored)
        self.call_when_sent(lambda: self._on_event(event))

    def _publish_result(self, result: Hypothesis, embeddings: WordEmbeddings | None) -> None:
        if result.final:
            self._withheld_finals.append((result, embeddings))
            self.withhold_transcripts(self._withhold_after_s)
        elif self._withhold_after_s == math.inf:
            self._publish_event(self._events.create_transcript(result))

    def _publish_final(self, final: Hypothesis, embeddings: WordEmbeddings | None) -> None:
        if warning := self._events.create_language_warning(final):
            self._publish_event(warning)
        self.final_count += 1
        self.unsent_final_times.append(final.audio_time)
        event = self._events.create_transcript(final)
        assert isinstance(event, FinalEvent)
        self._publisher.publish_event(event, store=self._is_stored)
        own_event = dataclasses.replace(event, value=final.value)  # even under redaction
        self.call_when_sent(lambda: self._deliver_final(own_event, embeddings))

    def _deliver_final(self, event: Event, embeddings: WordEmbeddings | None) -> None:
        self.unsent_final_times.popleft()
        self._on_embeddings(embeddings)
        self._on_event(event)
