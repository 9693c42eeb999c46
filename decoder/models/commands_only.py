"""A null speech model, for recognizing only enrolled commands."""

from collections.abc import Callable, Sequence

from kiku.decoder.custom.customization import Customization
from kiku.decoder.errors import ModelError
from kiku.decoder.models.interface import (
    CancellationCheck,
    ForcedAlignment,
    Segment,
    SpeechModel,
    Transcript,
    skip_cancellation_check,
)
from kiku.dsp.resampling import Samples


class _RejectingFinalPass:
    def compute_transcript(self, check: CancellationCheck = skip_cancellation_check) -> Transcript:
        return Transcript(rejected=True)

    def is_incomplete(self) -> bool:
        return False


class NoSpeechModel(SpeechModel):
    def apply_customization(self, customization: Customization) -> NoSpeechModel:
        if customization.grammar is not None or customization.expect:
            kind = "an expected answer" if customization.expect else "a grammar"
            raise ModelError(f"{kind} needs a speech model, but only commands are loaded")
        return self

    def create_streaming_decoder(self, segment: Segment) -> None:
        return None

    def create_final_pass(self, segment: Segment, alternative_count: int) -> _RejectingFinalPass:
        return _RejectingFinalPass()

    def align_words(
        self, samples: Samples, words: Sequence[str], advance: Callable[[float], None]
    ) -> ForcedAlignment:
        raise ModelError("aligning needs a speech model, but only commands are loaded")
