"""All that one utterance is decoded with."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from kiku.decoder.models.interface import CancellationCheck, Segment, SpeechModel, Transcript
from kiku.dsp.resampling import Samples

if TYPE_CHECKING:
    from kiku.decoder.custom.answers.expectation import Expectation
    from kiku.decoder.custom.commands.command_set import CommandSet


class LanguageFallback(Protocol):
    """A slow model for speech in a language that the first one lacks. It is thread-safe."""

    def is_needed(self, transcript: Transcript) -> bool:
        """Return at once whether `revise_transcript` is worth its time."""

    def revise_transcript(
        self,
        transcript: Transcript,
        segment: Segment,
        previous_samples: Samples,
        alternative_count: int,
        check: CancellationCheck,
    ) -> Transcript:
        """Return its own transcript of `segment`, or else one with the words of `transcript`."""


@dataclass(frozen=True)
class ModelSet:
    speech: SpeechModel
    """With the user's pronunciations, words and grammar."""
    commands: CommandSet | None = None
    fallback: LanguageFallback | None = None
    expectation: Expectation | None = None
