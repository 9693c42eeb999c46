"""The control socket's messages. The daemon and the clients share these definitions."""

from dataclasses import dataclass
from typing import ClassVar

from kiku.clients.messages import EndEvent, FinalEvent, WarningEvent


@dataclass(frozen=True, slots=True, kw_only=True)
class Request:
    type: ClassVar[str]


@dataclass(frozen=True, slots=True, kw_only=True)
class Open(Request):
    """Opens this connection's one stream. Unset options take the daemon's defaults."""

    type: ClassVar[str] = "open"
    stream: str
    rate: int = 16000
    channels: int = 1
    encoding: str = "s16le"
    live: bool | None = None
    """Whether the audio is real-time. If unset, the daemon detects it from the sending rate."""
    endpoint_silence_s: float | None = None
    longest_utterance_s: float | None = None
    alternatives: int | None = None
    words: str | None = None
    """The text of a word list, for this stream only."""
    grammar: str | None = None
    """The text of a grammar, for this stream only."""
    language: str | None = None
    """A code such as "de" or "pt-BR", or "auto"."""
    partials: bool = True
    speakers: int | str | None = None
    """The speaker count, "auto" or "off"."""
    expect: str | None = None
    """The kind of answer that the next utterances should hold, such as "digits:16"."""
    redact: tuple[str, ...] = ()
    """Any of "pci", "ssn" and "numbers". They add to the daemon's."""
    store: bool = True
    """If False, the stream's text stays out of the journal, replay and NATS."""
    tags: tuple[str, ...] = ()
    """Stored with the session, so that history queries can select it."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Configure(Request):
    """Replaces these fields of a stream. "" clears one."""

    type: ClassVar[str] = "configure"
    stream: str | None = None
    """The name of any open stream. None is this connection's."""
    words: str | None = None
    grammar: str | None = None
    language: str | None = None
    expect: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Audio(Request):
    """The samples follow in a second frame, split at any byte."""

    type: ClassVar[str] = "audio"


@dataclass(frozen=True, slots=True, kw_only=True)
class Heartbeat(Request):
    type: ClassVar[str] = "heartbeat"


@dataclass(frozen=True, slots=True, kw_only=True)
class Flush(Request):
    """Ends the open utterance now."""

    type: ClassVar[str] = "flush"
    stream: str | None = None
    """Defaults to this connection's stream, or else the microphone's."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Close(Request):
    """Ends the audio. The response is the stream's `end` event."""

    type: ClassVar[str] = "close"


@dataclass(frozen=True, slots=True, kw_only=True)
class Pause(Request):
    type: ClassVar[str] = "pause"


@dataclass(frozen=True, slots=True, kw_only=True)
class Resume(Request):
    type: ClassVar[str] = "resume"


@dataclass(frozen=True, slots=True, kw_only=True)
class GetStatus(Request):
    type: ClassVar[str] = "status"


@dataclass(frozen=True, slots=True, kw_only=True)
class Replay(Request):
    """Requests the events since a `time`, or else after a cursor, or else since an `uptime_s`."""

    type: ClassVar[str] = "replay"
    epoch: int | None = None
    seq: int | None = None
    uptime_s: float | None = None
    """As in `status`. Defaults to now."""
    time: float | None = None
    """Unix time."""


@dataclass(frozen=True, slots=True, kw_only=True)
class HistoryRequest(Request):
    """A request about stored sessions. A `stream_id` may be a unique prefix of the ID."""


@dataclass(frozen=True, slots=True, kw_only=True)
class HistoryQuery(HistoryRequest):
    """A paginated query, whose results are ordered newest first."""

    stream: str | None = None
    tags: tuple[str, ...] = ()
    """A session must have all of them."""
    since: float | None = None
    """Unix time."""
    until: float | None = None
    limit: int = 100
    page: int | None = None
    """The `next_page` of the previous reply."""


@dataclass(frozen=True, slots=True, kw_only=True)
class ListSessions(HistoryQuery):
    type: ClassVar[str] = "list_sessions"


@dataclass(frozen=True, slots=True, kw_only=True)
class SearchSessions(HistoryQuery):
    """Requests the finals that contain every word of `text`."""

    type: ClassVar[str] = "search_sessions"
    text: str


@dataclass(frozen=True, slots=True, kw_only=True)
class DeleteSessions(HistoryQuery):
    """Deletes one page of the sessions that lie entirely in the time range. It needs a filter."""

    type: ClassVar[str] = "delete_sessions"


@dataclass(frozen=True, slots=True, kw_only=True)
class ReadSession(HistoryRequest):
    type: ClassVar[str] = "read_session"
    stream_id: str
    page: int | None = None
    original: bool = False
    """If True, the finals are as they were published, without corrections."""


@dataclass(frozen=True, slots=True, kw_only=True)
class DeleteSession(HistoryRequest):
    type: ClassVar[str] = "delete_session"
    stream_id: str


@dataclass(frozen=True, slots=True, kw_only=True)
class CorrectSession(HistoryRequest):
    """Replaces the words `wrong` with `right` wherever the session is searched or read."""

    type: ClassVar[str] = "correct_session"
    stream_id: str
    wrong: str
    right: str


@dataclass(frozen=True, slots=True, kw_only=True)
class RenameSpeakers(HistoryRequest):
    type: ClassVar[str] = "rename_speakers"
    stream_id: str
    speaker_names: tuple[str, ...]
    """As in `Session`. They replace all earlier names."""


@dataclass(frozen=True, slots=True, kw_only=True)
class SaveSession(HistoryRequest):
    """Stores one stream's events as a new session, without publishing them."""

    type: ClassVar[str] = "save_session"
    events: tuple[bytes, ...] = ()
    """Packed, from `start` to `end`. With none, the request only checks that saving is possible."""
    stream_id: str | None = None
    """The full ID from the previous reply, if the events are divided among several requests."""
    tags: tuple[str, ...] = ()
    """They add to those of the `start` event."""
    speaker_names: tuple[str, ...] = ()
    redacted: tuple[str, ...] = ()
    """The kinds of value that are redacted in `events`. They must include the daemon's."""


@dataclass(frozen=True, slots=True, kw_only=True)
class AddWords(Request):
    """Stores words and learned pronunciations, for one stream's name or else for all."""

    type: ClassVar[str] = "add_words"
    words: str = ""
    pronunciations: str | None = None
    stream: str | None = None
    replace: bool = True
    """Whether to overwrite a word that is already stored."""


@dataclass(frozen=True, slots=True, kw_only=True)
class RemoveWords(Request):
    type: ClassVar[str] = "remove_words"
    words: str = ""
    all: bool = False
    accent: bool = False
    """Remove the learned accent too, or alone. Taught words stay."""
    stream: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class ListWords(Request):
    type: ClassVar[str] = "list_words"
    stream: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Refresh(Request):
    """Makes the daemon check its files for changes now, instead of within the next second."""

    type: ClassVar[str] = "refresh"


@dataclass(frozen=True, slots=True, kw_only=True)
class Reload(Request):
    """Makes the daemon reread its configuration, as SIGHUP does, and report the result."""

    type: ClassVar[str] = "reload"


@dataclass(frozen=True, slots=True, kw_only=True)
class Reply:
    type: ClassVar[str]


@dataclass(frozen=True, slots=True, kw_only=True)
class Opened(Reply):
    type: ClassVar[str] = "opened"
    stream_id: str
    credit: int
    takes_language: bool = True
    takes_speakers: bool = True
    """Both are constants of protocol version 1."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Credit(Reply):
    """Also the daemon's heartbeat."""

    type: ClassVar[str] = "credit"
    credit: int
    """The total bytes of audio that the stream may send, counted from its start."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Done(Reply):
    type: ClassVar[str] = "done"


@dataclass(frozen=True, slots=True, kw_only=True)
class Configured(Reply):
    type: ClassVar[str] = "configured"


@dataclass(frozen=True, slots=True, kw_only=True)
class Added(Reply):
    type: ClassVar[str] = "added"
    unsayable: tuple[str, ...] = ()
    """An error message for each word that is stored but unpronounceable."""


@dataclass(frozen=True, slots=True, kw_only=True)
class WordList(Reply):
    type: ClassVar[str] = "word_list"
    words: tuple[str, ...]
    """Each as a line of a word list."""
    pronunciations: str | None = None
    streams: tuple[str, ...] = ()
    """The stream names that have per-stream words."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Refreshed(Reply):
    type: ClassVar[str] = "refreshed"
    commands: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class Reloaded(Reply):
    type: ClassVar[str] = "reloaded"
    restart_required: tuple[str, ...] = ()
    """The changed keys that take effect only at the next start."""


@dataclass(frozen=True, slots=True, kw_only=True)
class ErrorReply(Reply):
    type: ClassVar[str] = "error"
    code: str
    message: str


@dataclass(frozen=True, slots=True, kw_only=True)
class Replayed(Reply):
    type: ClassVar[str] = "replayed"
    events: tuple[bytes, ...]
    """Each as it was published, in order."""
    epoch: int
    """With `seq`, the cursor to resume from."""
    seq: int
    more: bool


@dataclass(frozen=True, slots=True, kw_only=True)
class Session:
    """A summary of one stream's retained events."""

    stream_id: str
    stream: str
    start: float
    """Unix time."""
    length_s: float
    """The duration of its audio."""
    words: int
    """The word count of its retained finals, without fillers."""
    open: bool
    incomplete: bool
    """Some of its finals have expired, or may be lost."""
    tags: tuple[str, ...] = ()
    speaker_names: tuple[str, ...] = ()
    """Indexed by a word's `speaker`. An empty or missing one leaves that speaker unnamed."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Hit:
    """A final that a search has found."""

    stream_id: str
    stream: str
    utterance: int
    time: float
    """Unix time of publishing."""
    start: float
    """Seconds from the session's start to the first matching word."""
    speaker: int | None = None
    """The speaker of that word."""
    speaker_name: str | None = None
    text: str


@dataclass(frozen=True, slots=True, kw_only=True)
class HistoryPage(Reply):
    next_page: int | None = None
    """Unset on the last page."""
    journal: str
    """As in `status`. While it is off, results cover only the events in memory."""


@dataclass(frozen=True, slots=True, kw_only=True)
class SessionList(HistoryPage):
    type: ClassVar[str] = "session_list"
    sessions: tuple[Session, ...]


@dataclass(frozen=True, slots=True, kw_only=True)
class Hits(HistoryPage):
    type: ClassVar[str] = "hits"
    hits: tuple[Hit, ...]


@dataclass(frozen=True, slots=True, kw_only=True)
class SessionEvents(HistoryPage):
    type: ClassVar[str] = "session_events"
    session: Session
    events: tuple[bytes, ...]
    """Each packed as for publishing, in order."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Deleted(Reply):
    type: ClassVar[str] = "deleted"
    session: Session
    """The session before its deletion."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Corrected(Reply):
    type: ClassVar[str] = "corrected"
    session: Session
    count: int
    """The number of occurrences that the correction changes."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Renamed(Reply):
    type: ClassVar[str] = "renamed"
    session: Session


@dataclass(frozen=True, slots=True, kw_only=True)
class Saved(Reply):
    type: ClassVar[str] = "saved"
    session: Session | None = None
    """Unset if the request had no events."""


@dataclass(frozen=True, slots=True, kw_only=True)
class StreamStatus:
    stream: str
    stream_id: str
    source: str
    """zeromq, microphone, fifo, socket, or the name of a gateway."""
    live: bool
    audio_time: float
    queued_s: float
    lag_s: float
    finals: int
    due_finals: int = 0
    """The number of ended utterances whose finals are pending."""
    flushing: bool = False
    """A flush or a close has yet to end its utterance, which `due_finals` then lacks."""
    bands: str | None = None
    """With a model from `kiku train --bands auto`: the split that the stream uses now."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Status(Reply):
    type: ClassVar[str] = "status"
    state: str
    """starting, ready or stopping."""
    pid: int
    profile: str | None = None
    epoch: int
    seq: int
    uptime_s: float
    load: float
    """Recent CPU usage, in cores."""
    workers: int
    lag_s: float
    overload: str
    """The load-shedding level: none, thin_partials or refuse_streams."""
    max_streams: int
    subscriptions: int
    microphone: str
    """off, on or paused."""
    microphone_lost: bool = False
    """The device is missing or has failed, and the daemon is waiting for it."""
    journal: str
    """off, on or failing."""
    streams: tuple[StreamStatus, ...]


Response = Reply | WarningEvent | EndEvent | FinalEvent
"""A sender also receives its stream's warning and end events, and its finals under `expect`."""

REQUESTS: dict[str, type[Request]] = {
    kind.type: kind
    for kind in (
        *(Open, Configure, Audio, Heartbeat, Flush, Close, Pause, Resume, GetStatus, Replay),
        *(AddWords, RemoveWords, ListWords, Refresh, Reload),
        *(ListSessions, SearchSessions, ReadSession, DeleteSession, DeleteSessions),
        *(CorrectSession, RenameSpeakers, SaveSession),
    )
}
RESPONSES: dict[str, type[Response]] = {
    kind.type: kind
    for kind in (
        *(Opened, Configured, Credit, Done, ErrorReply, Replayed, Status),
        *(Added, WordList, Refreshed, Reloaded),
        *(SessionList, Hits, SessionEvents, Deleted, Corrected, Renamed, Saved),
    )
} | {kind.type: kind for kind in (WarningEvent, EndEvent, FinalEvent)}
