"""The events that a daemon publishes. The daemon and the clients share these definitions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from kiku.clients import codec


class Cursor(NamedTuple):
    """A position in the event history. A later event has a greater cursor."""

    epoch: int
    seq: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Word:
    word: str
    start: float
    """Seconds from the stream's start."""
    end: float
    confidence: float
    """The estimated probability, from 0 to 1, that the word is correct."""
    filler: bool = False
    attached: bool | None = None
    """True if no space precedes it, as in Japanese or Chinese."""
    speaker: int | None = None
    """In a final with diarization: 0, 1, 2... in order of first appearance."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Alternative:
    """One n-best hypothesis for an utterance."""

    text: str
    confidence: float
    """Its posterior probability, from 0 to 1, among the scored hypotheses."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Event:
    """The fields common to all events."""

    type: ClassVar[str]
    stream: str
    """The stream's name; empty in a warning that concerns no single stream."""
    stream_id: str
    """Unique, whereas a stream name may be reused."""
    epoch: int
    """Identifies this run of the daemon. A later run has a greater epoch."""
    seq: int
    """Increases by 1 with each event of the run, over all streams."""
    time: float
    """Unix time of publishing."""
    audio_time: float
    """Seconds of the stream consumed."""

    @property
    def cursor(self) -> Cursor:
        """Pass this as `since` to resume after this event."""
        return Cursor(self.epoch, self.seq)

    def to_map(self) -> dict[str, Any]:
        """Return the map that is sent on the wire, and printed by `--format jsonl`."""
        return codec.to_map(self)


@dataclass(frozen=True, slots=True, kw_only=True)
class StartEvent(Event):
    """A stream has opened."""

    type: ClassVar[str] = "start"
    tags: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class SpeechStartEvent(Event):
    """The VAD has detected speech. It precedes the text."""

    type: ClassVar[str] = "speech_start"
    start: float
    """Seconds from the stream's start."""


@dataclass(frozen=True, slots=True, kw_only=True)
class SpeechEndEvent(Event):
    """Closes a `speech_start`, at the endpoint and ahead of the final."""

    type: ClassVar[str] = "speech_end"
    start: float
    """The `start` of the matching `speech_start`."""
    end: float
    """The end of the speech, in seconds from the stream's start."""


@dataclass(frozen=True, slots=True, kw_only=True)
class TranscriptEvent(Event):
    """The fields common to partials and finals."""

    utterance: int
    """The utterance's index in its stream, from 0."""
    text: str
    """The words without fillers."""
    verbatim: str
    """The words with fillers."""
    words: tuple[Word, ...]
    omitted: bool | None = None
    """True in a replay if the stream has `store=False`. The event then has no text."""


@dataclass(frozen=True, slots=True, kw_only=True)
class PartialEvent(TranscriptEvent):
    """The open utterance so far. It replaces the utterance's last partial."""

    type: ClassVar[str] = "partial"
    stable: int
    """This many leading words stay the same in later partials; the final may correct them."""
    end_of_turn_probability: float | None = None
    """In a pause: the probability that the speaker has finished."""


@dataclass(frozen=True, slots=True, kw_only=True)
class FinalEvent(TranscriptEvent):
    """Closes an utterance, exactly once, even if it is empty."""

    type: ClassVar[str] = "final"
    alternatives: tuple[Alternative, ...] = ()
    """On request: the n-best hypotheses, starting with `text`."""
    slots: Mapping[str, str] = field(default_factory=dict, hash=False)
    """The words that each tag of a grammar matched."""
    command: str | None = None
    """The name of the enrolled command that matched."""
    rejected: bool = False
    """There was speech, but it matched neither the grammar nor a command."""
    language: str | None = None
    """Its code, such as "de"; None if the model does not know."""
    value: str | None = None
    """The parsed answer, if the stream has `expect` and the utterance is such an answer."""


@dataclass(frozen=True, slots=True, kw_only=True)
class DtmfEvent(Event):
    """The caller has pressed a key."""

    type: ClassVar[str] = "dtmf"
    digit: str
    """One of 0 to 9, *, # and A to D, or "[REDACTED]"."""
    omitted: bool | None = None
    """True in a replay if the stream has `store=False`. `digit` is then empty."""


@dataclass(frozen=True, slots=True, kw_only=True)
class WarningEvent(Event):
    """Something was lost or degraded."""

    type: ClassVar[str] = "warning"
    code: str
    """A machine-readable warning code, as listed in docs/protocol.md."""
    message: str
    """One line for a user."""


@dataclass(frozen=True, slots=True, kw_only=True)
class EndEvent(Event):
    """A stream's last event. Its name can then be reused."""

    type: ClassVar[str] = "end"
    reason: str = "closed"
    """`closed` by its sender, `sender_lost`, `error` or `shutdown`."""


EVENTS: dict[str, type[Event]] = {
    kind.type: kind
    for kind in (
        *(StartEvent, SpeechStartEvent, SpeechEndEvent, PartialEvent, FinalEvent),
        *(DtmfEvent, WarningEvent, EndEvent),
    )
}
TRANSIENT_TYPES = frozenset(kind.type for kind in (SpeechStartEvent, SpeechEndEvent, PartialEvent))
"""These events are useful only live, so they are neither retained nor journalled."""


def parse_event(fields: Mapping[str, Any]) -> Event | None:
    """Return the event in `fields`, or None if its type was added by a later release."""
    event_type = codec.get_message_type(fields, EVENTS)
    return codec.from_map(event_type, fields) if event_type else None
