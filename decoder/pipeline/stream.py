"""What the online and the offline stream share: their input queue and their outputs."""

import abc
import dataclasses
import enum
from collections import deque
from typing import NamedTuple

import numpy as np

from kiku.decoder.hypothesis import Hypothesis
from kiku.decoder.models.interface import Context, Segment
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.audio_buffer import AudioBuffer
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.dsp.energy_vad import EnergyVad
from kiku.dsp.filter_bank import FRAME_SAMPLES
from kiku.dsp.resampling import SAMPLE_RATE, Samples

MAX_THREADS = 4
"""For one chunk or window. Each thread reads all the weights."""
_MAX_PREVIOUS_SAMPLES = 8 * SAMPLE_RATE  # enough to identify a language
_MAX_INTAKE_SAMPLES = 5 * SAMPLE_RATE  # for one step, so that silence delays no other stream


class SpeculativeFinal(NamedTuple):
    """A pause has begun, so `job` may be prefetched. Speech that resumes cancels it."""

    job: FinalJob
    endpoint_delay_s: float


class SpeechEvent(NamedTuple):
    """Speech has started or, with `end`, has ended. It continues across a forced split."""

    start: float
    end: float | None
    audio_time: float


type Output = Hypothesis | FinalJob | SpeculativeFinal | SpeechEvent
"""A `Hypothesis` is a partial, and a `FinalJob` is an endpoint."""


class Marker(enum.Enum):
    FLUSH = enum.auto()
    CLOSE = enum.auto()


class DecodingStream(abc.ABC):
    """One thread may queue audio and markers while another runs its steps.

    Finals depend only on the audio and the options: not on partials, block sizes or threads.
    """

    def __init__(
        self, models: ModelSet, options: StreamOptions, energy_vad: EnergyVad | None = None
    ) -> None:
        self.options = options
        self.partials = True
        """It may change between steps, also inside an utterance."""
        self.thread_count = 1
        self.finished = False
        self.requires_unbatched_step = False
        """True if the next step is too slow to batch with other streams."""
        self._models = self._next_models = models
        self._context: Context = None
        self._buffer = AudioBuffer(energy_vad or EnergyVad())
        self._queue: deque[Samples | Marker] = deque()
        self._pushed_count = self._required_count = 0
        self._pushed_marker_count = self._consumed_marker_count = 0
        self._utterance_count = 0
        self._starts_sentence = True
        self._previous_samples = np.zeros(0, np.float32)
        self._speech_start_s: float | None = None
        self._outputs: list[Output] = []

    def push_samples(self, samples: Samples) -> None:
        for start in range(0, len(samples), _MAX_INTAKE_SAMPLES):
            self._queue.append(samples[start : start + _MAX_INTAKE_SAMPLES])
        self._pushed_count += len(samples)

    def set_models(self, models: ModelSet) -> None:
        """They take effect at the next utterance."""
        self._next_models = models

    def force_final(self) -> None:
        self._queue.append(Marker.FLUSH)
        self._pushed_marker_count += 1

    def close_input(self) -> None:
        self._queue.append(Marker.CLOSE)
        self._pushed_marker_count += 1

    @abc.abstractmethod
    def run_step(self) -> list[Output]: ...

    @property
    @abc.abstractmethod
    def position(self) -> int:
        """The VAD frames that it has consumed."""

    @property
    @abc.abstractmethod
    def is_idle(self) -> bool:
        """Whether it is between utterances."""

    def cancel_work(self) -> None:  # noqa: B027 - only a stream with threads of its own needs it
        """Drop work that has been queued for other threads."""

    def skip_silence(self) -> bool:
        """Run only the energy VAD, and return whether no work is left. Not thread-safe."""
        return not self.has_work

    @property
    def has_work(self) -> bool:
        """Whether a step would make progress, if only by waiting for other threads."""
        return self.needs_step

    @property
    def has_marker(self) -> bool:
        """Whether a flush or a close has yet to reach its endpoint."""
        return self._pushed_marker_count > self._consumed_marker_count

    @property
    def needs_step(self) -> bool:
        """Whether it has work to do before it needs more audio."""
        has_audio = self._pushed_count >= max(self._required_count, 1)
        return (self.has_marker or has_audio or self.requires_unbatched_step) and not self.finished

    @property
    def missing_s(self) -> float:
        """The duration of further audio that it needs before it has work."""
        return (self._required_count - 1 - self._pushed_count) / SAMPLE_RATE

    @property
    def audio_time(self) -> float:
        return min(self.position * FRAME_SAMPLES, self._pushed_count) / SAMPLE_RATE

    @property
    def decoded_s(self) -> float:
        """The part of `audio_time` that has passed through the model."""
        return self.audio_time

    @property
    def queued_s(self) -> float:
        return self._pushed_count / SAMPLE_RATE - self.audio_time

    @property
    def has_slow_steps(self) -> bool:
        return self._models.speech.has_slow_steps or self._next_models.speech.has_slow_steps

    @property
    def has_diarization(self) -> bool:
        """Whether the words of the next utterance get speaker labels."""
        return self.options.has_diarization and self._next_models.speech.supports_diarization

    @property
    def band_choice(self) -> str | None:
        return self._models.speech.get_band_choice(self._context)

    def get_fallback_partial(self) -> Hypothesis:
        """Return the words so far of the open utterance, with no decoding. It is thread-safe."""
        words = self._models.speech.get_fallback_words(self._context)
        return Hypothesis(
            utterance=self._utterance_count, final=False, words=words, audio_time=self.decoded_s
        )

    def _pop_samples(self) -> Samples:
        """Remove and return a bounded part of the audio before the next marker."""
        blocks, count = [np.zeros(0, np.float32)], 0
        while count < _MAX_INTAKE_SAMPLES and self._queue:
            if isinstance(block := self._queue[0], Marker):
                break
            self._queue.popleft()
            blocks.append(block)
            count += len(block)
        return np.concatenate(blocks)

    def _pop_marker(self) -> None:
        self.finished = self._queue.popleft() is Marker.CLOSE
        self._consumed_marker_count += 1
        self._starts_sentence = True

    def _switch_models(self, models: ModelSet) -> None:
        if models.speech.base is not self._models.speech.base:
            self._context = None
        self._models = models

    def _start_speech(self, start_s: float, audio_time: float) -> None:
        if self._speech_start_s is None:
            self._speech_start_s = min(start_s, audio_time)
            self._outputs.append(SpeechEvent(self._speech_start_s, None, audio_time))

    def _end_speech(self, end_s: float, audio_time: float) -> None:
        if (start_s := self._speech_start_s) is not None:
            end_s = min(max(end_s, start_s), audio_time)
            self._outputs.append(SpeechEvent(start_s, end_s, audio_time))
        self._speech_start_s = None

    def _create_segment(self, start: int, end: int, ends_sentence: bool = False) -> Segment:
        return dataclasses.replace(
            self._buffer.create_segment(start, end),
            starts_sentence=self._starts_sentence,
            ends_sentence=ends_sentence,
            context=self._context,
        )

    def _emit_job(self, job: FinalJob, audio_time: float) -> None:
        job.utterance, job.audio_time = self._utterance_count, audio_time
        job.previous_samples = self._previous_samples
        if self._models.fallback and job.get_fallback_words():  # Noise has no language.
            sound = job.segment.samples[~job.segment.in_pause.repeat(FRAME_SAMPLES)]
            samples = np.concatenate([self._previous_samples, sound])
            self._previous_samples = samples[-_MAX_PREVIOUS_SAMPLES:].copy()
        self._context = self._models.speech.get_next_context(job.segment)
        self._starts_sentence = job.segment.ends_sentence
        self._utterance_count += 1
        self._outputs.append(job)

    def _pop_outputs(self) -> list[Output]:
        outputs, self._outputs = self._outputs, []
        return outputs
