"""Passes speech in a language that Parakeet lacks to Whisper, when no language is named."""

import dataclasses
import functools
import logging
from typing import TYPE_CHECKING

from kiku.decoder.custom.customization import Customization
from kiku.decoder.errors import ModelError
from kiku.decoder.models.interface import CancellationCheck, Segment, Transcript
from kiku.decoder.models.libraries import find_missing_whisper_libraries, require_whisper_libraries
from kiku.decoder.models.whisper_loader import WhisperLoader
from kiku.decoder.text.languages import AUTO, PARAKEET_LANGUAGES
from kiku.dsp.logistic import compute_probability
from kiku.dsp.resampling import Samples

if TYPE_CHECKING:
    from kiku.decoder.models.whisper.model import WhisperModel

logger = logging.getLogger("kiku")

# Thresholds on `Transcript.unknown_language_log_odds`.
_MIN_CHECK_LOG_ODDS = -0.5
"""A lower value misses fewer utterances, and runs Whisper on more in Parakeet's languages."""
_MIN_DOWNLOAD_LOG_ODDS = 2.0
"""Above what accents and children reach, since a download costs minutes."""
_MIN_WHISPER_PROBABILITY = 0.8
"""Whisper's total for the languages that Parakeet lacks, at which its text replaces Parakeet's."""
_MIN_JOINT_LOG_ODDS = 2.5
"""The sum for both models must also reach this, since Whisper can mistake a strong accent too."""


class WhisperFallback:
    """The `LanguageFallback` for one customization."""

    def __init__(self, loader: WhisperLoader, customization: Customization) -> None:
        self._loader, self._customization = loader, customization
        self._get_customized_model = functools.cache(self._customize_model)
        self._reported_errors: set[str] = set()

    def is_needed(self, transcript: Transcript) -> bool:
        return transcript.unknown_language_log_odds > _MIN_CHECK_LOG_ODDS and (
            self._loader.allow_download or self._loader.find_cached_variant() is not None
        )

    def revise_transcript(
        self,
        transcript: Transcript,
        segment: Segment,
        previous_samples: Samples,
        alternative_count: int,
        check: CancellationCheck,
    ) -> Transcript:
        may_download = transcript.unknown_language_log_odds > _MIN_DOWNLOAD_LOG_ODDS
        try:
            if not may_download and find_missing_whisper_libraries(AUTO):
                return transcript
            require_whisper_libraries(AUTO)
            whisper = self._loader.load_model(may_download=may_download, may_retry=False)
            if whisper is None:
                return transcript
            # Imported late, since they need onnxruntime.
            from kiku.decoder.models.whisper.final_pass import decode_segment
            from kiku.decoder.models.whisper.language_id import (
                compute_language_posterior,
                select_language,
            )
            from kiku.decoder.models.whisper.network import TokenScorer

            check()
            token_scorer = TokenScorer(whisper.task.whisper, segment.samples)
            posterior = compute_language_posterior(token_scorer, previous_samples)
            unknown = {code: p for code, p in posterior.items() if code not in PARAKEET_LANGUAGES}
            probability = sum(unknown.values())
            joint_minimum = float(
                compute_probability(_MIN_JOINT_LOG_ODDS - transcript.unknown_language_log_odds)
            )
            if probability < max(_MIN_WHISPER_PROBABILITY, joint_minimum):
                is_doubtful = transcript.unknown_language and probability > 0.5
                return transcript._replace(unknown_language=is_doubtful)
            language = select_language(token_scorer, unknown, check)
            require_whisper_libraries(language)
        except ModelError as error:
            if str(error) not in self._reported_errors:
                self._reported_errors.add(str(error))
                logger.warning("%s", error)
            return transcript._replace(unknown_language=True)
        task = self._get_customized_model(whisper, language).task
        task = dataclasses.replace(task, is_language_identified=True)
        revised = decode_segment(task, segment, alternative_count, check, token_scorer)
        return revised if revised.words else transcript._replace(unknown_language=True)

    def _customize_model(self, whisper: WhisperModel, language: str) -> WhisperModel:
        return whisper.apply_customization(
            dataclasses.replace(self._customization, language=language)
        )
