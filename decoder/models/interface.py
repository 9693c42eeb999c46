"""The interface between the pipeline and a speech model. Times are seconds from stream start."""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.custom.customization import Customization
from kiku.decoder.hypothesis import Alternative, Word
from kiku.dsp.filter_bank import FRAME_SAMPLES
from kiku.dsp.resampling import SAMPLE_RATE, Samples

FRAME_S = FRAME_SAMPLES / SAMPLE_RATE
"""The duration of a VAD frame."""

type CancellationCheck = Callable[[], None]
"""Raises `Cancelled` once the result of the calling work is no longer needed."""
type Context = Any
"""A model's immutable state for one stream, such as its left context. It starts as None."""
type SpeechClassifier = Callable[[Samples], NDArray[np.bool_]]
"""Returns, for each VAD frame of the samples, whether it is speech."""


class Cancelled(Exception):
    pass


def skip_cancellation_check() -> None:
    pass


@dataclass(frozen=True)
class Segment:
    """An utterance, or the part of one that has been received."""

    start: int
    """In VAD frames."""
    samples: Samples
    in_pause: NDArray[np.bool_]
    """For each VAD frame, whether the energy VAD found no sound near it."""
    starts_sentence: bool = True
    ends_sentence: bool = True
    """False at a forced split, and while speech continues."""
    context: Context = None

    @property
    def start_s(self) -> float:
        return self.start * FRAME_S

    @property
    def end_s(self) -> float:
        return self.start_s + len(self.samples) / SAMPLE_RATE

    def convert_spans(self, spans: Sequence[tuple[int, int]]) -> list[tuple[float, float]]:
        """Convert pairs of indices into `samples` to stream times."""
        return [(self.start_s + a / SAMPLE_RATE, self.start_s + b / SAMPLE_RATE) for a, b in spans]


class EncodedWindow(NamedTuple):
    """A part of a recording, encoded with no context."""

    words: Sequence[tuple[float, float]]
    """The start and end of each."""
    sentence_ends_s: Sequence[float] = ()
    """The ends of those words that end a sentence."""
    output: Any = None


class Partial(NamedTuple):
    words: tuple[Word, ...]
    stable_count: int
    is_speech: bool
    """An utterance's partials are withheld until one has this set."""
    language: str | None = None
    """Set by a model for languages that the default model lacks, since redaction needs it."""


class Transcript(NamedTuple):
    words: tuple[Word, ...] = ()
    alternatives: tuple[Alternative, ...] = ()
    """The n-best texts, starting with that of `words`."""
    slots: Mapping[str, str] = MappingProxyType({})
    rejected: bool = False
    language: str | None = None
    """A bare code, such as "ja". None if the model does not identify languages."""
    unknown_language: bool = False
    unknown_language_log_odds: float = -np.inf
    """That the speech is in a language that the model lacks."""
    speaker_embeddings: NDArray[np.float32] | None = None
    """A row for each word, if the model `supports_diarization`."""


class EndpointPrediction(NamedTuple):
    time_s: float
    """The pause ends the utterance if it lasts until this time."""
    probability: float | None
    """That the turn is over, given the pause so far."""


class Phone(NamedTuple):
    phone: str
    start: float
    end: float
    centre: float


class AlignedWord(NamedTuple):
    word: str
    start: float
    end: float
    phones: tuple[Phone, ...] = ()


class ForcedAlignment(NamedTuple):
    words: list[AlignedWord]
    is_low_confidence: bool
    """The text fits so badly that it may belong to another recording."""


class StreamingDecoder(abc.ABC):
    """Computes the partials of one open utterance."""

    step_samples: int
    """The size of the next step, in whole VAD frames. A chunked model's step may be longer."""

    @abc.abstractmethod
    def compute_partial(self, encoded: Any) -> Partial:
        """Finish a step, from this decoder's part of the result of `SpeechModel.encode_step`."""

    def resync_from_chunk(self, segment: Segment) -> Partial:
        """Continue from the end of `segment`, whose context is the result of `encode_chunk`."""
        raise NotImplementedError("only the decoder of a chunked model can resync")


class FinalPass(Protocol):
    """Turns one segment into words, lazily and once. Any thread may call it."""

    def compute_transcript(
        self, check: CancellationCheck = skip_cancellation_check
    ) -> Transcript: ...

    def is_incomplete(self) -> bool:
        """Return whether the segment is a proper prefix of a sentence of the grammar."""


class SpeechModel(abc.ABC):
    """It is immutable, so any number of streams and threads can share it."""

    is_chunked = False
    """Whether it encodes an open utterance incrementally, in `encode_chunk`."""
    has_slow_steps = False
    """Whether a streaming step takes so long that no other stream should wait for it."""
    customized_from: Self | None = None

    @property
    def base(self) -> Self:
        """The model as loaded. Models with one base share their batches and their contexts."""
        return self.customized_from or self

    @property
    def has_speech_detector(self) -> bool:
        """Whether `speech_classifier` is reliable and cheap enough to judge all sound."""
        return False

    @property
    def speech_classifier(self) -> SpeechClassifier | None:
        """By default, speech is where `find_words` finds words. None takes all sound for it."""
        return self._classify_by_words

    @property
    def supports_windows(self) -> bool:
        """Whether a recording costs less through `encode_window` than utterance by utterance."""
        return False

    @property
    def supports_diarization(self) -> bool:
        return False

    @property
    def unpronounceable_messages(self) -> Mapping[str, str]:
        """A message for each custom word that it cannot pronounce, by the entry's key."""
        return {}

    @abc.abstractmethod
    def apply_customization(self, customization: Customization) -> SpeechModel:
        """Return the base with custom words, pronunciations and grammar. Raises `ModelError`."""

    @abc.abstractmethod
    def create_streaming_decoder(self, segment: Segment) -> StreamingDecoder | None:
        """`segment` is the utterance's empty start. Return None if the model has no partials."""

    def encode_step(self, decoders: Sequence[Any], blocks: Sequence[Samples]) -> Sequence[Any]:
        """Begin a step of several streaming decoders. Batching does not change their results."""
        return blocks

    def encode_chunk(self, segment: Segment, thread_count: int = 1) -> Context:
        """Return `segment.context`, extended to the end of `segment`."""
        return segment.context

    def encode_window(self, segment: Segment, thread_count: int = 1) -> EncodedWindow:
        """Encode up to 30 s, whose frames `in_pause` may be skipped. It ignores custom words."""
        return EncodedWindow([] if segment.in_pause.all() else self.base.find_words(segment))

    def append_window(self, context: Context, window: EncodedWindow) -> Context:
        """Return `context`, extended over `window`."""
        return context

    def predict_endpoint(self, segment: Segment) -> EndpointPrediction | None:
        """Return the prediction for the pause that ends `segment`, or None for the fixed timeout.
        Custom words do not change the result."""
        return None

    def find_words(self, segment: Segment) -> list[tuple[float, float]]:
        """Return the start and end of each word in `segment`, the end of an open utterance."""
        return []

    def get_fallback_words(self, context: Context) -> tuple[Word, ...]:
        """Return the words that `context` holds with no further decoding, for a fallback final."""
        return ()

    @abc.abstractmethod
    def create_final_pass(self, segment: Segment, alternative_count: int) -> FinalPass: ...

    def embed_words(self, segment: Segment, words: Sequence[Word]) -> NDArray[np.float32] | None:
        """Return speaker embeddings for another model's `words`, if it `supports_diarization`."""
        return None

    def get_next_context(self, segment: Segment) -> Context:
        """Return the context for the audio after `segment`, which is a whole utterance."""
        return None

    @abc.abstractmethod
    def align_words(
        self, samples: Samples, words: Sequence[str], advance: Callable[[float], None]
    ) -> ForcedAlignment:
        """`advance` is called with each number of seconds processed. Raises `ModelError`."""

    def get_band_choice(self, context: Context) -> str | None:
        """Return the split of the bands that a stream uses, if the model has several."""
        return None

    def _classify_by_words(self, samples: Samples) -> NDArray[np.bool_]:
        is_speech = np.zeros(len(samples) // FRAME_SAMPLES, bool)
        for start_s, end_s in self.base.find_words(Segment(0, samples, is_speech)):
            is_speech[round(start_s / FRAME_S) : round(end_s / FRAME_S)] = True
        return is_speech
