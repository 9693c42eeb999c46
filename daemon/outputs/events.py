"""Converts the decoder's hypotheses to wire events, for the daemon and for `kiku transcribe`."""

import dataclasses
import time
import uuid
from typing import TYPE_CHECKING, Any

from kiku.clients.messages import (
    Alternative,
    DtmfEvent,
    EndEvent,
    Event,
    FinalEvent,
    PartialEvent,
    SpeechEndEvent,
    SpeechStartEvent,
    StartEvent,
    WarningEvent,
    Word,
)
from kiku.decoder.options import UNKNOWN_LANGUAGE_MESSAGE

if TYPE_CHECKING:  # The decoder takes seconds to import, and the daemon must respond before that.
    from kiku.decoder.hypothesis import Hypothesis


class EventSequence:
    """Numbers the events of one daemon run. Publish them in the order of their creation."""

    def __init__(self, *, epoch: int | None = None, seq: int = 0) -> None:
        self.epoch = create_epoch() if epoch is None else epoch
        self.seq = seq
        """The `seq` of the last event created."""

    def create_stream(self, name: str) -> StreamEventFactory:
        return StreamEventFactory(self, name, uuid.uuid4().hex)

    def create_warning(self, code: str, message: str) -> WarningEvent:
        """Return a warning that belongs to no stream."""
        return StreamEventFactory(self, "", "").create_warning(code, message, 0.0)


def create_epoch() -> int:
    """Return the Unix time in milliseconds, which JSON and JavaScript represent exactly."""
    return time.time_ns() // 1_000_000


class StreamEventFactory:
    """Creates the events of one stream."""

    def __init__(self, sequence: EventSequence, name: str, stream_id: str) -> None:
        self._sequence = sequence
        self.name = name
        self.stream_id = stream_id
        self.has_language_warning = False

    def create_start(self, tags: tuple[str, ...] = ()) -> StartEvent:
        return StartEvent(tags=tags, **self._create_header(0.0))

    def create_speech_start(self, start: float, audio_time: float) -> SpeechStartEvent:
        return SpeechStartEvent(start=_round_value(start), **self._create_header(audio_time))

    def create_speech_end(self, start: float, end: float, audio_time: float) -> SpeechEndEvent:
        return SpeechEndEvent(
            start=_round_value(start), end=_round_value(end), **self._create_header(audio_time)
        )

    def create_transcript(self, hypothesis: Hypothesis) -> PartialEvent | FinalEvent:
        words = tuple(
            Word(
                word=word.word,
                start=_round_value(word.start),
                end=_round_value(word.end),
                confidence=_round_value(word.confidence),
                filler=bool(word.filler),
                attached=word.attached or None,
                speaker=word.speaker,
            )
            for word in hypothesis.words
        )
        fields: dict[str, Any] = {
            "utterance": int(hypothesis.utterance),
            "text": hypothesis.text,
            "verbatim": hypothesis.verbatim,
            "words": words,
            **self._create_header(hypothesis.audio_time),
        }
        if not hypothesis.final:
            if (probability := hypothesis.end_of_turn_probability) is not None:
                fields["end_of_turn_probability"] = _round_value(probability)
            return PartialEvent(stable=int(hypothesis.stable), **fields)
        alternatives = tuple(
            Alternative(text=alternative.text, confidence=_round_value(alternative.confidence))
            for alternative in hypothesis.alternatives
        )
        return FinalEvent(
            alternatives=alternatives,
            slots=dict(hypothesis.slots),
            command=hypothesis.command,
            rejected=bool(hypothesis.rejected),
            language=hypothesis.language,
            value=None if hypothesis.is_value_private else hypothesis.value,
            **fields,
        )

    def create_dtmf(self, digit: str, audio_time: float) -> DtmfEvent:
        return DtmfEvent(digit=digit, **self._create_header(audio_time))

    def create_warning(self, code: str, message: str, audio_time: float) -> WarningEvent:
        return WarningEvent(code=code, message=message, **self._create_header(audio_time))

    def create_language_warning(self, final: Hypothesis) -> WarningEvent | None:
        """Return the `unknown_language` warning if `final` is the stream's first to need it."""
        if self.has_language_warning or not final.unknown_language:
            return None
        self.has_language_warning = True
        return self.create_warning("unknown_language", UNKNOWN_LANGUAGE_MESSAGE, final.audio_time)

    def create_end(self, audio_time: float, reason: str = "closed") -> EndEvent:
        return EndEvent(reason=reason, **self._create_header(audio_time))

    def _create_header(self, audio_time: float) -> dict[str, Any]:
        self._sequence.seq += 1
        return {
            "stream": self.name,
            "stream_id": self.stream_id,
            "epoch": self._sequence.epoch,
            "seq": self._sequence.seq,
            "time": time.time(),
            "audio_time": _round_value(audio_time),
        }


def omit_text(event: Event) -> Event:
    """Return what is stored of `event` under `store=False`. It keeps `seq` free of gaps."""
    no_text: dict[str, Any] = {"text": "", "verbatim": "", "words": (), "omitted": True}
    match event:
        case FinalEvent():
            return dataclasses.replace(
                event, alternatives=(), slots={}, command=None, value=None, **no_text
            )
        case PartialEvent():
            return dataclasses.replace(event, stable=0, **no_text)
        case DtmfEvent():
            return dataclasses.replace(event, digit="", omitted=True)
    return event


def _round_value(value: float) -> float:
    return round(float(value), 3)
