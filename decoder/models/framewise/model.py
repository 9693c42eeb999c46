"""`SpeechModel` implemented by an acoustic model and the Viterbi search."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from kiku.decoder.custom.customization import Customization
from kiku.decoder.models.framewise.acoustic import AcousticModel, AdaptiveModel, StepScores
from kiku.decoder.models.framewise.final_pass import FramewiseFinalPass
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.models.framewise.forced_alignment import AlignScores, align_text, align_words
from kiku.decoder.models.framewise.streaming_decoder import FramewiseStreamingDecoder
from kiku.decoder.models.interface import ForcedAlignment, Segment, SpeechModel
from kiku.dsp.resampling import Samples

if TYPE_CHECKING:
    from kiku.decoder.models.framewise.grammar.grammar_pass import GrammarPass
    from kiku.decoder.models.framewise.hotwords.biasing import HotwordBiasing
    from kiku.decoder.models.framewise.hotwords.builder import HotwordBuilder


@dataclass(frozen=True, eq=False)
class FramewiseModel(SpeechModel):
    """Its context is the acoustic model as adapted to the stream, or None if it does not adapt."""

    first_pass: FirstPass
    align_scores: AlignScores = align_words
    biasing: HotwordBiasing | None = None
    grammar: GrammarPass | None = None
    customized_from: FramewiseModel | None = None
    _cached_builder: list[HotwordBuilder] = field(default_factory=list, init=False, repr=False)

    @property
    def unpronounceable_messages(self) -> Mapping[str, str]:
        return self.biasing.unpronounceable_messages if self.biasing else {}

    def apply_customization(self, customization: Customization) -> FramewiseModel:
        first_pass, biasing, grammar = self.base.first_pass, None, None
        if customization.pronunciations is not None:
            from kiku.decoder.models.framewise.variants import add_pronunciations

            first_pass = add_pronunciations(first_pass, customization.pronunciations)
        if customization.words:
            from kiku.decoder.models.framewise.hotwords.biasing import HotwordBiasing

            biasing = HotwordBiasing(
                first_pass, customization.words, self.base._get_hotword_builder(first_pass)
            )
            first_pass = biasing.first_pass
        if customization.grammar is not None:
            from kiku.decoder.models.framewise.grammar.grammar_pass import GrammarPass

            grammar = GrammarPass(first_pass, customization.grammar)
            first_pass = grammar.first_pass
        return dataclasses.replace(
            self, first_pass=first_pass, biasing=biasing, grammar=grammar, customized_from=self.base
        )

    def _get_hotword_builder(self, first_pass: FirstPass) -> HotwordBuilder:
        """Return the cached `HotwordBuilder`, or a new one if the pronunciation variants differ."""
        from kiku.decoder.models.framewise.hotwords.builder import HotwordBuilder

        for builder in self._cached_builder:
            if builder.first_pass.variants == first_pass.variants:
                return builder
        builder = HotwordBuilder(dataclasses.replace(self.first_pass, variants=first_pass.variants))
        self._cached_builder[:] = [builder]
        return builder

    def create_streaming_decoder(self, segment: Segment) -> FramewiseStreamingDecoder:
        respeller = self.biasing.respeller if self.biasing and not self.grammar else None
        return FramewiseStreamingDecoder(
            self.first_pass, respeller, segment.start_s, segment.starts_sentence, segment.context
        )

    def encode_step(
        self, decoders: Sequence[FramewiseStreamingDecoder], blocks: Sequence[Samples]
    ) -> list[StepScores]:
        return self.first_pass.acoustic.score_step(
            [each.acoustic_state for each in decoders], blocks
        )

    def create_final_pass(self, segment: Segment, alternative_count: int) -> FramewiseFinalPass:
        return FramewiseFinalPass(
            self.first_pass, self.biasing, self.grammar, segment, alternative_count
        )

    def find_words(self, segment: Segment) -> list[tuple[float, float]]:
        return segment.convert_spans(self.first_pass.find_words(segment.samples, segment.context))

    def get_next_context(self, segment: Segment) -> AcousticModel | None:
        acoustic = segment.context or self.first_pass.acoustic
        return acoustic.adapt_to(segment.samples) if isinstance(acoustic, AdaptiveModel) else None

    def align_words(
        self, samples: Samples, words: Sequence[str], advance: Callable[[float], None]
    ) -> ForcedAlignment:
        return align_text(self.first_pass, samples, words, advance, self.align_scores)

    def get_band_choice(self, context: AcousticModel | None) -> str | None:
        acoustic = context or self.first_pass.acoustic
        return acoustic.band_choice if isinstance(acoustic, AdaptiveModel) else None
