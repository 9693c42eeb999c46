"""User options: the recognizer's profile, and the options of each stream."""

from dataclasses import dataclass

FAST_MODEL = "facebook/wav2vec2-base-960h"
PROFILES = ("fast", "balanced", "accurate")
DEFAULT_PROFILE = "balanced"
FIXED_ENDPOINT_S = 0.8
"""The endpoint silence if none is set and no endpoint model applies."""
MAX_SPEAKERS = 16
REDACTION_KINDS = ("pci", "ssn", "numbers")
NO_DIARIZATION_MESSAGE = (
    "this model cannot tell speakers apart; only the default model can, in the balanced "
    "or accurate profile and in its 25 European languages. Use that, or turn speakers off"
)
UNKNOWN_LANGUAGE_MESSAGE = (
    "the speech seems to be in a language that the default model lacks, so its text may be wrong; "
    "name the language with --language or, if Whisper is not downloaded yet, run "
    "`kiku models pull --language ja`, which serves all such languages"
)


@dataclass(frozen=True, kw_only=True)
class StreamOptions:
    endpoint_silence_s: float | None = None
    """The trailing silence that ends an utterance. None lets the endpoint model choose it."""
    longest_utterance_s: float = 15.0
    """Continuous speech is split between words before it reaches this duration."""
    alternatives: int = 0
    """The size of a final's n-best list."""
    speakers: int | str | None = None
    """Enables diarization: the speaker count, or "auto". "off" is the same as None."""
    redact: tuple[str, ...] = ()
    """The kinds of value that are replaced in all results: "pci", "ssn" or "numbers"."""

    @property
    def has_diarization(self) -> bool:
        return self.speakers not in (None, "off")

    def __post_init__(self) -> None:
        for name, minimum, maximum in (
            ("endpoint_silence_s", 0.1, 10),
            ("longest_utterance_s", 2, 28),  # Whisper's window is 30 s
            ("alternatives", 0, 10),
        ):
            value = getattr(self, name)
            if value is not None and not minimum <= value <= maximum:
                raise ValueError(f"{name} must be between {minimum} and {maximum}, not {value}")
        is_count = type(self.speakers) is int and 1 <= self.speakers <= MAX_SPEAKERS
        if not (is_count or self.speakers in (None, "auto", "off")):
            raise ValueError(
                f"speakers must be auto, off or a number from 1 to {MAX_SPEAKERS}, "
                f"not {self.speakers!r:.40}"
            )
        for kind in self.redact:
            if kind not in REDACTION_KINDS:
                raise ValueError(f"redact must be pci, ssn or numbers, not {kind!r:.40}")
