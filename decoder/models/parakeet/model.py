"""Parakeet and the transducer search, behind the model interface."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kiku.decoder.custom.customization import Customization
from kiku.decoder.hypothesis import Word
from kiku.decoder.models.interface import (
    EncodedWindow,
    EndpointPrediction,
    ForcedAlignment,
    Segment,
    SpeechClassifier,
    SpeechModel,
)
from kiku.decoder.models.neural.int8 import Floats
from kiku.decoder.models.parakeet.answer_pass import AnswerFinalPass
from kiku.decoder.models.parakeet.chunked_encoder import (
    ChunkedEncoder,
    StreamContext,
    create_left_context,
)
from kiku.decoder.models.parakeet.customization import CompiledCustomization
from kiku.decoder.models.parakeet.encoder_output import EncoderOutput
from kiku.decoder.models.parakeet.endpoint_model import EndpointFeatures, compute_endpoint_features
from kiku.decoder.models.parakeet.final_pass import ParakeetFinalPass, find_segment_end
from kiku.decoder.models.parakeet.forced_alignment import align_text
from kiku.decoder.models.parakeet.grammar.final_pass import GrammarFinalPass
from kiku.decoder.models.parakeet.language_id import LanguageTracker
from kiku.decoder.models.parakeet.loaded_network import Parakeet
from kiku.decoder.models.parakeet.speaker_embedding import pool_embeddings
from kiku.decoder.models.parakeet.speech_spans import find_speech_spans
from kiku.decoder.models.parakeet.streaming_decoder import ParakeetStreamingDecoder
from kiku.decoder.models.parakeet.text_decoder import TextDecoder
from kiku.decoder.text.languages import AUTO
from kiku.decoder.text.punctuation import is_sentence_end
from kiku.dsp.resampling import Samples

_CONTEXT_WAIT_S = 1.0
"""Added to a pause after unclear speech. Cut short, that is often decoded in a wrong language."""


@dataclass(frozen=True, eq=False)
class ParakeetModel(SpeechModel):
    network: Parakeet
    text: TextDecoder
    customized_from: ParakeetModel | None = None

    is_chunked = True

    @property
    def has_speech_detector(self) -> bool:
        return self.network.is_fitted

    @property
    def speech_classifier(self) -> SpeechClassifier | None:
        return self.network.speech_detector.classify_frames if self.network.is_fitted else None

    @property
    def supports_windows(self) -> bool:
        return not self.text.grammar

    @property
    def supports_diarization(self) -> bool:
        return self.network.is_fitted

    @property
    def unpronounceable_messages(self) -> Mapping[str, str]:
        return self.text.customization.unpronounceable_messages if self.text.customization else {}

    def apply_customization(self, customization: Customization) -> ParakeetModel:
        language = None if customization.language == AUTO else customization.language
        text, compiled = self.base.text, None
        if (
            customization.words
            or customization.grammar
            or customization.pronunciations
            or customization.expect
        ):
            compiled = CompiledCustomization(
                self.network, text.scorer_factory, customization, language
            )
            language = compiled.language
        text = dataclasses.replace(text, language=language, customization=compiled)
        return ParakeetModel(self.network, text, self.base)

    def create_streaming_decoder(self, segment: Segment) -> ParakeetStreamingDecoder:
        return ParakeetStreamingDecoder(self.text, segment, self._get_context(segment))

    def encode_step(
        self, decoders: Sequence[ParakeetStreamingDecoder], blocks: Sequence[Samples]
    ) -> list[Floats]:
        steps = [each.prepare_step(block) for each, block in zip(decoders, blocks, strict=True)]
        return self.network.encoder.encode_step(*zip(*steps, strict=True))

    def encode_chunk(self, segment: Segment, thread_count: int = 1) -> StreamContext:
        encoder = ChunkedEncoder(
            self.network, self.text.greedy_scorers, self.text.config, thread_count
        )
        return encoder.encode_chunk(segment, self._get_context(segment))

    def encode_window(self, segment: Segment, thread_count: int = 1) -> EncodedWindow:
        if segment.in_pause.all():
            return EncodedWindow([], output=self._create_empty_output())
        encoder = ChunkedEncoder(
            self.network, self.text.greedy_scorers, self.text.config, thread_count
        )
        output = encoder.encode_window(segment)
        if self._is_unknown_language(output, LanguageTracker()):
            return EncodedWindow(find_speech_spans(output), output=output)
        spans = output.get_word_times(words := output.words)
        pairs = zip(words, spans, strict=True)
        return EncodedWindow(
            spans, [end for word, (_, end) in pairs if is_sentence_end(word.text)], output
        )

    def append_window(self, context: StreamContext | None, window: EncodedWindow) -> StreamContext:
        context = context or StreamContext(None, self._create_empty_output(), LanguageTracker())
        return context._replace(output=context.output.append_output(window.output))

    def get_endpoint_features(self, segment: Segment) -> EndpointFeatures | None:
        left, output, tracker, _ = self._get_context(segment)
        output = output if left else output.crop_frames(0, find_segment_end(output, segment))
        tracker = output.observe_language(tracker)
        if self.text.language is None and tracker.is_unknown:
            return None
        language = self.text.language or tracker.language
        language_scorers = self.text.scorer_factory.get_language_scorers(language)
        return compute_endpoint_features(output, language_scorers, is_truncated=bool(left))

    def predict_endpoint(self, segment: Segment) -> EndpointPrediction | None:
        if self.text.grammar:
            return None
        features = self.get_endpoint_features(segment)
        log_odds, context = self.text.config.endpoint_log_odds, self._get_context(segment)
        prediction = features and features.predict_endpoint(segment.end_s, log_odds)
        if not (context.left and context.output.needs_more_context):
            return prediction
        time_s, probability = prediction or (0.0, None)
        return EndpointPrediction(max(time_s, segment.end_s + _CONTEXT_WAIT_S), probability)

    def find_words(self, segment: Segment) -> list[tuple[float, float]]:
        _, output, tracker, _ = self._get_context(segment)
        is_unknown = self._is_unknown_language(output, tracker)
        spans = find_speech_spans(output) if is_unknown else output.get_word_times(output.words)
        return [span for span in spans if span[1] > segment.start_s]

    def get_fallback_words(self, context: StreamContext | None) -> tuple[Word, ...]:
        if not context or self.text.grammar or not context.output.has_speech:
            return ()
        words = context.output.words
        confidences = [float(np.exp(sum(word.log_probs))) for word in words]
        return tuple(context.output.create_words(words, confidences))

    def create_final_pass(self, segment: Segment, alternative_count: int) -> ParakeetFinalPass:
        free_kind = AnswerFinalPass if self.text.expectation else ParakeetFinalPass
        kind = GrammarFinalPass if self.text.grammar else free_kind
        return kind(self.text, segment, alternative_count)

    def embed_words(self, segment: Segment, words: Sequence[Word]) -> Floats:
        return pool_embeddings(words, self._get_context(segment).output.frames)

    def get_next_context(self, segment: Segment) -> StreamContext:
        left, output, language, ends_in_pause = self._get_context(segment)
        end = find_segment_end(output, segment)
        closed, rest = output.crop_frames(0, end), output.crop_frames(end)
        if left and (segment.ends_sentence or ends_in_pause):
            # The stream may now be silent for hours, and needs only the end of its cache.
            left = left.commit_frames(left.count_frames_before(segment.end_s))
            prompt = [*rest.prompt]
            while prompt and not (segment.ends_sentence or self.network.has_letters[prompt[-1]]):
                prompt.pop()  # The sentence continues after this hesitation.
            rest = EncoderOutput(self.network, rest.frames[:0].copy(), prompt)
        return StreamContext(left, rest, closed.observe_language(language).start_utterance())

    def align_words(
        self, samples: Samples, words: Sequence[str], advance: Callable[[float], None]
    ) -> ForcedAlignment:
        scorer_factory, language = self.text.scorer_factory, self.text.language
        return align_text(self.network, scorer_factory, language, samples, words, advance)

    def _get_context(self, segment: Segment) -> StreamContext:
        context: StreamContext = segment.context or StreamContext(
            create_left_context(self.network, self.text.config),
            self._create_empty_output(),
            LanguageTracker(),
        )
        return context

    def _is_unknown_language(self, output: EncoderOutput, tracker: LanguageTracker) -> bool:
        return self.text.language is None and output.observe_language(tracker).is_unknown

    def _create_empty_output(self) -> EncoderOutput:
        return EncoderOutput(self.network, np.zeros(0, self.network.frame_type))
