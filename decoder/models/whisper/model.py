"""`SpeechModel` implemented by Whisper."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from kiku.decoder.custom.customization import Customization
from kiku.decoder.errors import ModelError
from kiku.decoder.models.interface import ForcedAlignment, Segment, SpeechModel
from kiku.decoder.models.network_cache import get_shared_network
from kiku.decoder.models.whisper.cache_path import SMALL, WhisperVariant, get_whisper_directory_name
from kiku.decoder.models.whisper.decoding import Task
from kiku.decoder.models.whisper.energy_spans import find_energy_spans
from kiku.decoder.models.whisper.final_pass import WhisperFinalPass
from kiku.decoder.models.whisper.hotwords import WhisperHotwords
from kiku.decoder.models.whisper.network import Whisper
from kiku.decoder.models.whisper.streaming_decoder import WhisperStreamingDecoder
from kiku.decoder.text.languages import LANGUAGE_NAMES
from kiku.dsp.resampling import Samples


def load_whisper(variant: WhisperVariant = SMALL, keep_downloads: bool = False) -> WhisperModel:
    """Load Whisper, downloading and converting it unless `is_converted()`. Raises `ModelError`."""
    name = get_whisper_directory_name(variant)
    return WhisperModel(Task(get_shared_network(name, lambda: Whisper(variant, keep_downloads))))


@dataclass(frozen=True, eq=False)
class WhisperModel(SpeechModel):
    """It keeps no context between a stream's utterances."""

    task: Task
    customized_from: WhisperModel | None = None

    has_slow_steps = True

    def apply_customization(self, customization: Customization) -> WhisperModel:
        """Ignore learned pronunciations, which are in another model's units."""
        whisper, language = self.task.whisper, customization.language
        if language is not None:
            whisper.vocabulary.check_language(language)
        if customization.grammar is not None:
            raise self._create_unsupported_error("follow a grammar", language)
        entries = customization.words
        words = WhisperHotwords(entries, whisper.vocabulary, language) if entries else None
        return WhisperModel(Task(whisper, language, words), self.base)

    def create_streaming_decoder(self, segment: Segment) -> WhisperStreamingDecoder:
        return WhisperStreamingDecoder(self.task, segment.start_s, segment.starts_sentence)

    def create_final_pass(self, segment: Segment, alternative_count: int) -> WhisperFinalPass:
        return WhisperFinalPass(self.task, segment, alternative_count)

    def find_words(self, segment: Segment) -> list[tuple[float, float]]:
        return segment.convert_spans(find_energy_spans(segment.samples))

    def align_words(
        self, samples: Samples, words: Sequence[str], advance: Callable[[float], None]
    ) -> ForcedAlignment:
        raise self._create_unsupported_error("align a text", self.task.language)

    @staticmethod
    def _create_unsupported_error(operation: str, language: str | None) -> ModelError:
        name = LANGUAGE_NAMES.get(language or "", "this language")
        return ModelError(f"{name} is recognised by Whisper, which cannot {operation}")
