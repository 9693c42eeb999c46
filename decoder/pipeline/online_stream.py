"""Decodes a live stream, in steps that are small enough for a scheduler to interleave."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from kiku.decoder.hypothesis import Hypothesis
from kiku.decoder.models.interface import FRAME_S, Partial, Segment, SpeechModel, StreamingDecoder
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline import endpointer
from kiku.decoder.pipeline.audio_buffer import POST_ROLL, PRE_ROLL, count_frames
from kiku.decoder.pipeline.endpointer import Action, Pause, UtteranceState
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.stream import (
    MAX_THREADS,
    DecodingStream,
    Marker,
    Output,
    SpeculativeFinal,
)
from kiku.decoder.pipeline.voice_activity import VoiceActivityTracker
from kiku.dsp.energy_vad import EnergyVad
from kiku.dsp.filter_bank import FRAME_SAMPLES
from kiku.dsp.resampling import Samples

_PAUSE_WAKE_INTERVAL = count_frames(0.06)
_MAX_NOISE = count_frames(2.0)
"""A shorter utterance with no partial and no words gets no final."""


@dataclasses.dataclass
class _Utterance:
    start: int
    chunk_end: int
    step_end: int
    decoder: StreamingDecoder | None = None
    unsynced_chunk: Segment | None = None
    """The latest chunk, until `decoder` has continued from it."""
    end_of_turn_probability: float | None = None
    """In `pause`."""
    partial: Partial | None = None
    """The latest from `decoder`, even if it was withheld."""
    emitted_key: tuple[list[str], int, float | None] | None = None
    """The words, stable count and end-of-turn probability of the latest emitted partial."""
    pause: Pause | None = None
    job: FinalJob | None = None
    """For the segment that ends in `pause`."""


class OnlineStream(DecodingStream):
    def __init__(
        self, models: ModelSet, options: StreamOptions, energy_vad: EnergyVad | None = None
    ) -> None:
        super().__init__(models, options, energy_vad)
        max_lookback = count_frames(options.longest_utterance_s / 3)
        self._vad = VoiceActivityTracker(self._buffer, max_lookback)
        self._utterance: _Utterance | None = None
        self._hesitation_end: int | None = None
        """After a split in a pause: the position at which that pause ends the speech."""

    @property
    def position(self) -> int:
        return self._vad.position

    @property
    def is_idle(self) -> bool:
        return self._vad.is_idle and self._speech_start_s is None

    def skip_silence(self) -> bool:
        if self.is_idle:
            self._switch_models(self._next_models)
            self._buffer.add_samples(self._pop_samples(), self._vad.first_needed)
            self._vad.skip_silence()
            self._schedule_wake_up()
        return not self.has_work

    def run_step(self) -> list[Output]:
        [outputs] = _run_batch([self])
        if isinstance(outputs, Exception):
            raise outputs
        return outputs

    def _run_to_step(self, is_unbatched: bool) -> Samples | None:
        """Run until an endpoint, or until a streaming step is due, and return its samples."""
        vad, may_read = self._vad, True
        may_encode = is_unbatched or self.requires_unbatched_step
        self.requires_unbatched_step = False
        while not (self.finished or (self._outputs and isinstance(self._outputs[-1], FinalJob))):
            utterance = self._update_utterance()
            action = utterance and endpointer.select_action(
                self._get_state(utterance), self.options
            )
            has_audio = vad.position < self._buffer.end
            has_marker = not has_audio and self._queue and isinstance(self._queue[0], Marker)
            if not may_encode and (action or (has_marker and not self.is_idle)):
                self.requires_unbatched_step = True
                break
            if utterance and action:
                self._perform_action(action, utterance)
            elif utterance and (step_end := self._get_step_end(utterance)) <= vad.position:
                start, utterance.step_end = utterance.step_end, step_end
                return self._buffer.get_samples(start, step_end)
            elif self._hesitation_end and vad.position >= self._hesitation_end:
                self._close_speech()
            elif has_audio:
                if self.is_idle:
                    vad.skip_silence()
                if vad.position < self._buffer.end:
                    vad.advance_frame()
            elif has_marker:
                self._consume_marker()
            elif self._queue and may_read:
                may_read = False
                self._buffer.add_samples(self._pop_samples(), vad.first_needed)
            else:
                break
        return None

    def _schedule_wake_up(self) -> None:
        """Set how many samples must have been pushed before the next call is worthwhile."""
        vad, utterance = self._vad, self._utterance
        pause_start = vad.speech_end + endpointer.get_min_pause(self.options)
        if vad.position < self._buffer.end or (vad.start is not None and utterance is None):
            position = 0
        elif utterance and vad.position < pause_start:
            position = min(pause_start, self._get_step_end(utterance))
        else:
            position = vad.position + (PRE_ROLL if self.is_idle else _PAUSE_WAKE_INTERVAL)
            if utterance and (pause := utterance.pause):
                state = self._get_state(utterance)
                endpoint = endpointer.get_endpoint(state, pause, self.options)
                position = min(position, max(endpoint, vad.position + 1))
        self._required_count = position * FRAME_SAMPLES

    def _switch_models(self, models: ModelSet) -> None:
        super()._switch_models(models)
        self._vad.classifier = models.speech.speech_classifier
        # An enrolled command need not be speech to the detector.
        self._vad.classifies_all = models.speech.has_speech_detector and not models.commands

    def _update_utterance(self) -> _Utterance | None:
        """Return the open utterance, and create its state if the tracker has just opened it."""
        start, utterance = self._vad.start, self._utterance
        if utterance is None:
            self._switch_models(self._next_models)
            if start is None:
                return None
            self._utterance = utterance = _Utterance(start, start, start)
            self._hesitation_end = None
            self._start_speech(self._vad.onset * FRAME_S, self.audio_time)
        if self.partials and not utterance.decoder:
            segment = self._create_segment(utterance.start, utterance.start)
            utterance.decoder = self._models.speech.create_streaming_decoder(segment)
        if utterance.job and utterance.pause and utterance.pause.speech_end != self._vad.speech_end:
            utterance.job.cancelled, utterance.job = True, None
            self._set_end_of_turn_probability(utterance, None)
        self._resync_decoder(utterance)
        return utterance

    def _resync_decoder(self, utterance: _Utterance) -> None:
        if self.partials and utterance.decoder and (chunk := utterance.unsynced_chunk):
            utterance.unsynced_chunk = None
            self._emit_partial(utterance.decoder.resync_from_chunk(chunk))

    def _set_end_of_turn_probability(self, utterance: _Utterance, value: float | None) -> None:
        utterance.end_of_turn_probability = value
        self._resync_decoder(utterance)
        if self.partials and utterance.partial:
            self._emit_partial(utterance.partial)

    def _get_state(self, utterance: _Utterance) -> UtteranceState:
        chunk_end = utterance.chunk_end if self._models.speech.is_chunked else None
        vad = self._vad
        return UtteranceState(
            utterance.start,
            vad.position,
            vad.speech_end,
            chunk_end,
            utterance.pause,
            expects_answer=bool(self._models.expectation),
        )

    def _get_step_end(self, utterance: _Utterance) -> int:
        """Return the end of the next streaming step. A pause postpones it."""
        vad, postponed = self._vad, self._vad.position + PRE_ROLL
        if not (self.partials and utterance.decoder):
            return postponed
        end = utterance.step_end + utterance.decoder.step_samples // FRAME_SAMPLES
        if not self._models.speech.is_chunked:
            return end if utterance.step_end < vad.speech_end + POST_ROLL else postponed
        # The chunk at a pause replaces the step.
        return max(end, vad.position + (end > vad.speech_end))

    def _consume_marker(self) -> None:
        vad, is_close = self._vad, self._queue[0] is Marker.CLOSE
        self._buffer.add_samples(np.zeros(0, np.float32), vad.first_needed, is_last=is_close)
        if vad.position < self._buffer.end:
            return
        vad.flush_pending()
        if utterance := self._update_utterance():
            self._end_utterance(utterance, self._get_pause_end(utterance))
        self._close_speech()
        self._pop_marker()

    def _perform_action(self, action: Action, utterance: _Utterance) -> None:
        vad = self._vad
        if action is Action.ENCODE_CHUNK:
            self._encode_chunk(utterance, vad.position, ends_sentence=False)
        elif action is Action.ANALYZE_PAUSE:
            self._analyze_pause(utterance)
        elif action is Action.SPLIT:
            self._encode_chunk(utterance, vad.position, ends_sentence=False)
            utterance.unsynced_chunk = None  # It has words of the next utterance.
            start = endpointer.get_split_window_start(self._get_state(utterance))
            # The base, so that custom words do not move the split.
            spans = self._models.speech.base.find_words(self._create_segment(start, vad.position))
            words = [(count_frames(start_s), count_frames(end_s)) for start_s, end_s in spans]
            split = endpointer.select_split(words, start, vad.position)
            if self.partials and (partial := utterance.partial):
                # The next utterance's partials show the words after the split.
                count = sum(word.start + word.end < 2 * split * FRAME_S for word in partial.words)
                kept_words = partial.words[: max(count, partial.stable_count)]
                self._emit_partial(partial._replace(words=kept_words))
            self._end_utterance(utterance, split, ends_sentence=False, is_split=True)
        else:
            speech_end = vad.speech_end
            vad.resolve_pause()
            if vad.speech_end <= speech_end:
                end = self._get_pause_end(utterance)
                if action is Action.END_IN_SENTENCE and (pause := utterance.pause):
                    state = self._get_state(utterance)
                    self._hesitation_end = endpointer.get_endpoint(state, pause, self.options)
                self._end_utterance(utterance, end, ends_sentence=action is Action.END)

    def _get_pause_end(self, utterance: _Utterance) -> int:
        end = max(self._vad.speech_end + POST_ROLL, utterance.chunk_end, utterance.start + 1)
        return min(end, self._vad.position)

    def _encode_chunk(self, utterance: _Utterance, end: int, *, ends_sentence: bool) -> Segment:
        """Return the segment up to `end`, with a context that covers it."""
        segment = self._create_segment(utterance.start, end, ends_sentence)
        if self._models.speech.is_chunked and end > utterance.chunk_end:
            self._context = self._models.speech.encode_chunk(
                segment, min(self.thread_count, MAX_THREADS)
            )
            segment = dataclasses.replace(segment, context=self._context)
            utterance.chunk_end = utterance.step_end = end
            utterance.unsynced_chunk = segment
            for _, end_s in self._models.speech.base.find_words(segment)[-1:]:
                self._vad.postpone_classification(count_frames(end_s))
        return segment

    def _analyze_pause(self, utterance: _Utterance) -> None:
        models = self._models
        segment = self._encode_chunk(utterance, self._get_pause_end(utterance), ends_sentence=True)
        utterance.job = job = FinalJob(models, segment, self.options)
        answer = job.find_answer()
        has_fixed_timeout = models.commands or answer.is_incomplete
        prediction = None if has_fixed_timeout else models.speech.predict_endpoint(segment)
        endpoint = prediction and count_frames(prediction.time_s)
        self._set_end_of_turn_probability(utterance, prediction and prediction.probability)
        utterance.pause = Pause(
            self._vad.speech_end, endpoint, job.final_pass.is_incomplete(), answer
        )
        state = self._get_state(utterance)
        delay = endpointer.get_endpoint(state, utterance.pause, self.options) - state.position
        if delay > 0:
            self._outputs.append(SpeculativeFinal(job, delay * FRAME_S))

    def _end_utterance(
        self, utterance: _Utterance, end: int, *, ends_sentence: bool = True, is_split: bool = False
    ) -> None:
        job = utterance.job
        if not (job and ends_sentence and len(job.segment.in_pause) == end - utterance.start):
            if job:
                job.cancelled = True
            segment = self._encode_chunk(utterance, end, ends_sentence=ends_sentence)
            self._resync_decoder(utterance)
            job = FinalJob(self._models, segment, self.options)
        is_noise = utterance.emitted_key is None and end - utterance.start <= _MAX_NOISE
        job.is_droppable = is_noise and not self._models.commands
        self._vad.close_utterance(end, is_split)
        self._utterance = None
        if ends_sentence:
            self._close_speech()
        self._emit_job(job, self.audio_time)

    def _close_speech(self) -> None:
        self._end_speech(self._vad.speech_end * FRAME_S, self.audio_time)
        self._hesitation_end = None

    def _emit_partial(self, partial: Partial) -> None:
        utterance = self._utterance
        assert utterance is not None
        utterance.partial, probability = partial, utterance.end_of_turn_probability
        key = [word.word for word in partial.words], partial.stable_count, probability
        if key != utterance.emitted_key and (utterance.emitted_key or partial.is_speech):
            utterance.emitted_key = key
            self._outputs.append(
                Hypothesis(
                    utterance=self._utterance_count,
                    final=False,
                    words=partial.words,
                    audio_time=self.audio_time,
                    stable=partial.stable_count,
                    end_of_turn_probability=probability,
                    language=partial.language,
                )
            )


def advance_streams(streams: Sequence[DecodingStream]) -> Sequence[list[Output] | Exception]:
    """Run one step of each stream. Only online streams can be batched."""
    online = [stream for stream in streams if isinstance(stream, OnlineStream)]
    return _run_batch(online) if len(online) == len(streams) else [s.run_step() for s in streams]


def _run_batch(streams: Sequence[OnlineStream]) -> list[list[Output] | Exception]:
    """Run at most one streaming step of each stream. An error affects only its own stream."""
    errors: dict[OnlineStream, Exception] = {}
    batches: dict[SpeechModel, list[tuple[OnlineStream, StreamingDecoder, Samples]]]
    batches = defaultdict(list)
    for stream in streams:
        try:
            if (block := stream._run_to_step(len(streams) == 1)) is None:
                stream._schedule_wake_up()
            else:
                assert stream._utterance and stream._utterance.decoder
                step = stream, stream._utterance.decoder, block
                batches[stream._models.speech.base].append(step)
        except Exception as error:
            errors[stream] = error
    for model, batch in batches.items():
        members, decoders, blocks = zip(*batch, strict=True)
        try:
            encoded = model.encode_step(decoders, blocks)
        except Exception as error:
            errors |= dict.fromkeys(members, error)
            continue
        for stream, decoder, part in zip(members, decoders, encoded, strict=True):
            try:
                stream._emit_partial(decoder.compute_partial(part))
                stream._required_count = 0
            except Exception as error:
                errors[stream] = error
    return [errors.get(stream, stream._pop_outputs()) for stream in streams]
