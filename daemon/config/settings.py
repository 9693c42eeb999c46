"""The settings of the configuration file. An error starts with the key's name."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from kiku.clients.keys import is_key
from kiku.clients.limits import check_stream_name
from kiku.daemon.config.checks import check_choice, check_range, parse_address
from kiku.daemon.config.fleet import HealthSettings, NatsSettings
from kiku.daemon.config.gateways import (
    ApiSettings,
    AudioSocketSettings,
    VoskSettings,
    WebSettings,
    WyomingSettings,
)
from kiku.daemon.config.journal import JournalSettings
from kiku.decoder.text.languages import parse_language_code
from kiku.dsp.cpu_count import count_usable_cpus

MICROPHONE_STREAM = "mic"
ANY_USER = "*"


@dataclass(frozen=True, kw_only=True)
class RecognizerSettings:
    """The models. A change, also to a file, applies from each stream's next utterance."""

    profile: str | None = None
    """fast, balanced or accurate; unset, the recognizer's default."""
    model: str | None = None
    """Another acoustic model: a hub name or a directory."""
    language: str | None = None
    """A code such as "de", or "auto", for streams that name none; unset, auto."""
    lm: Path | None = None
    """An ARPA language model instead of the default trigram."""
    fillers: Path | None = None
    """A list of fillers instead of the default one."""
    words: Path | None = None
    """A list of custom words, for contextual biasing."""
    grammar: Path | None = None
    """JSGF or a list of phrases, instead of the trigram."""
    commands: Path | None = None
    """A directory of enrolled commands."""
    commands_only: bool = False
    """Load no model but those commands."""

    def __post_init__(self) -> None:
        if self.profile is not None:
            from kiku.decoder.options import PROFILES

            check_choice(self, "profile", *PROFILES)
        if self.language is not None:
            try:
                parse_language_code(self.language)
            except ValueError as error:
                raise ValueError(f"language: {error}") from None


@dataclass(frozen=True, kw_only=True)
class StreamSettings:
    """Stream options that a sender may override; unset, the recognizer's default."""

    endpoint_silence_s: float | None = None
    """The trailing silence that ends an utterance; unset, the endpoint model chooses it."""
    longest_utterance_s: float | None = None
    """Continuous speech is split between words at about this length."""
    alternatives: int | None = None
    """The size of a final's n-best list."""
    speakers: int | str | None = None
    """The speaker count, or "auto", to enable diarization; unset, off."""
    redact: tuple[str, ...] = ()
    """Any of "pci", "ssn" and "numbers". A sender can add to them, but not remove one."""
    store: bool = True
    """If false, no stream's text is kept for the journal, replay or NATS, whatever it requests."""

    def __post_init__(self) -> None:
        if options := self.get_options():
            from kiku.decoder.options import StreamOptions

            StreamOptions(**options)

    def get_options(self) -> dict[str, Any]:
        """Return the arguments of `StreamOptions` that are set."""
        fields = asdict(self)
        del fields["store"]
        return {key: value for key, value in fields.items() if value not in (None, ())}


@dataclass(frozen=True, kw_only=True)
class MicrophoneSettings:
    """The stream "mic"."""

    enabled: bool = False
    """Whether to capture at all."""
    device: str | None = None
    """Part of the device's name; unset, the default input."""
    start_paused: bool = False
    """Capture nothing until `kiku resume`, for push-to-talk."""


@dataclass(frozen=True, kw_only=True)
class RawInputSettings:
    """Headerless audio from programs with no ZeroMQ. Give one of fifo, socket and address."""

    stream: str
    """The stream's name. A second writer at the same time gets a suffix."""
    fifo: Path | None = None
    """A named pipe, created if it is missing."""
    socket: Path | None = None
    """A Unix stream socket to listen on."""
    address: str | None = None
    """HOST:PORT to listen on; loopback only, since it has no authentication."""
    rate: int = 16000
    """The sample rate in Hz."""
    channels: int = 1
    """Interleaved channels, which are mixed to one."""
    encoding: str = "s16le"
    """As for `--encoding`."""

    def __post_init__(self) -> None:
        from kiku.dsp.errors import AudioError
        from kiku.dsp.pcm import RawFormat

        try:
            check_stream_name(self.stream)
        except ValueError as error:
            raise ValueError(f"stream: {error}") from None
        if [self.fifo, self.socket, self.address].count(None) != 2:
            raise ValueError("fifo, socket or address must be given, and only one of them")
        if (address := parse_address(self.address)) and not address.is_loopback:
            raise ValueError("address must be on loopback, since raw audio has no authentication")
        for key, format_arguments in (
            ("rate", (self.rate, 1, "s16le")),
            ("channels", (16000, self.channels, "s16le")),
            ("encoding", (16000, 1, self.encoding)),
        ):
            try:
                RawFormat(*format_arguments)
            except AudioError as error:
                raise ValueError(f"{key}: {error}") from None


@dataclass(frozen=True, kw_only=True)
class SocketSettings:
    """The local sockets, and which of the machine's users may connect."""

    runtime_dir: Path | None = None
    """The sockets' directory. The variable KIKU_RUNTIME_DIR overrides this."""
    group: str | None = None
    """A Unix group whose members may send and listen; unset, only the daemon's user may."""
    loopback_users: tuple[str, ...] = ()
    """More users (names, UIDs or "*") who may use the loopback ports that have no token or key."""


@dataclass(frozen=True, kw_only=True)
class TcpSettings:
    """ZeroMQ over TCP, beside the local sockets."""

    address: str | None = None
    """HOST:PORT of the control socket; events are published on the next port."""
    key_file: Path | None = None
    """The daemon's .key_secret file, from `kiku keygen`. It enables CURVE."""
    allowed_keys: tuple[str, ...] = ()
    """The public keys of the clients that may connect. With a key_file and none, no client may."""

    def __post_init__(self) -> None:
        for key in self.allowed_keys:
            if not is_key(key):
                raise ValueError(
                    f"allowed_keys: {key!r} is not a public key of 40 characters, "
                    "as `kiku keygen` prints it"
                )
        if self.allowed_keys and self.key_file is None:
            raise ValueError("key_file is needed with allowed_keys; make one with `kiku keygen`")
        if (address := parse_address(self.address)) is None:
            return
        if not address.is_loopback and self.key_file is None:
            raise ValueError(
                "address is beyond loopback, which needs key_file and allowed_keys; "
                "make keys with `kiku keygen`"
            )


@dataclass(frozen=True, kw_only=True)
class ReplaySettings:
    """The in-memory retention of events, for subscribers that are late or slow."""

    max_events: int = 10_000
    """The number of non-transient events retained. A final takes about 2 kB."""

    def __post_init__(self) -> None:
        check_range(self, "max_events", 1, 1_000_000)


@dataclass(frozen=True, kw_only=True)
class LimitSettings:
    max_streams: int = 64
    """The maximum number of open streams."""
    max_queued_s: float = 10.0
    """The maximum queued audio per stream, at which its sender blocks."""
    sender_timeout_s: float = 10.0
    """A connected sender that sends no heartbeat for this long loses its stream."""
    shutdown_timeout_s: float | None = None
    """How long a shutdown decodes queued audio; unset, for as long as it makes progress."""
    workers: int | None = None
    """How many cores to decode on; unset, all that its affinity and cgroup quota allow."""

    def __post_init__(self) -> None:
        check_range(self, "max_streams", 1, 10_000)
        check_range(self, "max_queued_s", 2, 600)
        check_range(self, "sender_timeout_s", 3, 3600)
        if self.shutdown_timeout_s is not None:
            check_range(self, "shutdown_timeout_s", 0, 86_400)
        if self.workers is not None:
            check_range(self, "workers", 1, 256)

    @property
    def worker_count(self) -> int:
        return self.workers or count_usable_cpus()


@dataclass(frozen=True, kw_only=True)
class OverloadSettings:
    """The lag of live streams at which each load-shedding level starts."""

    thin_partials_lag_s: float = 1.0
    """Publish at most one partial a second, and none for a stream with a backlog."""
    refuse_streams_lag_s: float = 6.0
    """Refuse new streams."""

    def __post_init__(self) -> None:
        check_range(self, "thin_partials_lag_s", 0.01, 3600)
        check_range(self, "refuse_streams_lag_s", self.thin_partials_lag_s, 3600)


@dataclass(frozen=True, kw_only=True)
class MetricsSettings:
    address: str | None = None
    """HOST:PORT at which to serve Prometheus metrics; unset, none are served."""

    def __post_init__(self) -> None:
        parse_address(self.address)


@dataclass(frozen=True, kw_only=True)
class LogSettings:
    level: str = "info"
    """debug, info, warning or error."""
    format: str = "text"
    """text or json."""
    transcripts: bool = False
    """Whether to log the text of finals."""

    def __post_init__(self) -> None:
        check_choice(self, "level", "debug", "info", "warning", "error")
        check_choice(self, "format", "text", "json")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The entire file: a table for each field, and `[[raw_inputs]]` any number of times."""

    recognizer: RecognizerSettings = field(default_factory=RecognizerSettings)
    streams: StreamSettings = field(default_factory=StreamSettings)
    microphone: MicrophoneSettings = field(default_factory=MicrophoneSettings)
    raw_inputs: tuple[RawInputSettings, ...] = ()
    sockets: SocketSettings = field(default_factory=SocketSettings)
    tcp: TcpSettings = field(default_factory=TcpSettings)
    wyoming: WyomingSettings = field(default_factory=WyomingSettings)
    vosk: VoskSettings = field(default_factory=VoskSettings)
    api: ApiSettings = field(default_factory=ApiSettings)
    audiosocket: AudioSocketSettings = field(default_factory=AudioSocketSettings)
    web: WebSettings = field(default_factory=WebSettings)
    replay: ReplaySettings = field(default_factory=ReplaySettings)
    journal: JournalSettings = field(default_factory=JournalSettings)
    limits: LimitSettings = field(default_factory=LimitSettings)
    overload: OverloadSettings = field(default_factory=OverloadSettings)
    metrics: MetricsSettings = field(default_factory=MetricsSettings)
    health: HealthSettings = field(default_factory=HealthSettings)
    nats: NatsSettings = field(default_factory=NatsSettings)
    log: LogSettings = field(default_factory=LogSettings)

    def __post_init__(self) -> None:
        endpoints = [raw.fifo or raw.socket or raw.address for raw in self.raw_inputs]
        for endpoint in endpoints:
            if endpoints.count(endpoint) > 1:
                raise ValueError(f"raw_inputs: {endpoint} is given twice")
