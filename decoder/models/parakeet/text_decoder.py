"""The scorers, beams and formatting that turn encoder frames into written words."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kiku.decoder.custom.answers.expectation import Expectation
from kiku.decoder.hypothesis import Word
from kiku.decoder.models.parakeet.config import (
    MIN_HOTWORD_ACTIVE_PATHS,
    PARTIAL_BEAM,
    SENTENCE_BEAM,
    Config,
)
from kiku.decoder.models.parakeet.customization import CompiledCustomization
from kiku.decoder.models.parakeet.detokenize import count_before_filler_prefix, mark_fillers
from kiku.decoder.models.parakeet.encoder_output import EncoderOutput
from kiku.decoder.models.parakeet.grammar.compiled_grammar import CompiledGrammar
from kiku.decoder.models.parakeet.hotwords.biasing import Hotwords
from kiku.decoder.models.parakeet.language_id import LanguageTracker
from kiku.decoder.models.parakeet.scorers import LanguageScorers, ScorerFactory
from kiku.decoder.search.transducer.scorers import Scorers
from kiku.decoder.search.transducer.search import BeamOptions
from kiku.decoder.text.greek import restore_final_sigma
from kiku.decoder.text.itn import apply_itn

_GREEK = "el"


@dataclass(frozen=True)
class TextDecoder:
    scorer_factory: ScorerFactory
    config: Config
    language: str | None = None
    """None follows the speech."""
    customization: CompiledCustomization | None = None
    biases_answer: bool = False
    """Whether the search prefers the words of `expectation`."""

    @property
    def grammar(self) -> CompiledGrammar | None:
        return self.customization.grammar if self.customization else None

    @property
    def expectation(self) -> Expectation | None:
        return self.customization.expectation if self.customization else None

    @property
    def greedy_scorers(self) -> Scorers:
        """With no trigram or custom words. A given language only forbids other scripts."""
        scorers = self.scorer_factory.any_language
        if self.language is None:
            return scorers
        bias = self.scorer_factory.get_language_scorers(self.language).scorers.token_bias
        return scorers._replace(token_bias=np.where(np.isinf(bias), bias, np.float32(0)))

    @property
    def beam(self) -> BeamOptions:
        return self._widen_beam(self.config.beam)

    @property
    def partial_beam(self) -> BeamOptions:
        return SENTENCE_BEAM if self.grammar else self._widen_beam(PARTIAL_BEAM)

    def get_language_scorers(self, language: str) -> LanguageScorers:
        custom = self.grammar or self._get_hotwords(language)
        return (
            custom.language_scorers
            if custom
            else self.scorer_factory.get_language_scorers(language)
        )

    def select_scorers(self, tracker: LanguageTracker, output: EncoderOutput) -> Scorers:
        """Return the scorers of the tracker's language, which keep confident foreign words."""
        scorers = self.get_language_scorers(self.language or tracker.language).scorers
        bias, confident = scorers.token_bias.copy(), output.find_confident_words()
        if len(confident) > 1:  # A lone word can be an accent's spelling in another script.
            bias[np.concatenate([*confident.values()])] = 0
        return scorers._replace(token_bias=bias)

    def format_final(
        self, words: Sequence[Word], tracker: LanguageTracker, language: str
    ) -> tuple[Word, ...]:
        """Mark fillers, and apply accent variants, custom spellings and ITN."""
        words = restore_final_sigma(words) if language == _GREEK else words
        marked = mark_fillers(words, self._get_fillers(tracker, language))
        if self.customization and self.customization.accent:
            marked = self.customization.accent.correct_words(
                marked, self.get_language_scorers(language).language_model
            )
        if custom := self._get_hotwords(language):
            return custom.format_words(marked)
        return apply_itn(marked, language)

    def format_partial(
        self, words: Sequence[Word], stable_count: int, tracker: LanguageTracker
    ) -> tuple[tuple[Word, ...], int]:
        """Also return how many of the formatted words are stable."""
        if self.grammar:
            return self.grammar.format_partial(words, stable_count)
        language = self.language or tracker.language
        words = restore_final_sigma(words) if language == _GREEK else words
        fillers = self._get_fillers(tracker, language)
        stable_count = count_before_filler_prefix(words[:stable_count], fillers)
        stable = mark_fillers(words[:stable_count], fillers, may_change_earlier=False)
        rest = mark_fillers(words, fillers, may_change_earlier=False)[stable_count:]
        if custom := self._get_hotwords(language):
            return custom.respeller.respell_partial(stable + rest, stable_count)
        return stable + rest, stable_count

    def _get_fillers(self, tracker: LanguageTracker, language: str) -> dict[str, str]:
        """A filler of one language is a word of another: "um" is Portuguese for "a"."""
        is_certain = self.language is not None or tracker.is_certain(language)
        return dict(self.get_language_scorers(language).fillers) if is_certain else {}

    def _get_hotwords(self, language: str) -> Hotwords | None:
        if self.customization and self.biases_answer:
            return self.customization.get_answer_words(language)
        return self.customization.get_hotwords(language) if self.customization else None

    def _widen_beam(self, beam: BeamOptions) -> BeamOptions:
        if self.biases_answer or (self.customization and self.customization.has_words):
            return dataclasses.replace(
                beam, max_active_paths=max(beam.max_active_paths, MIN_HOTWORD_ACTIVE_PATHS)
            )
        return beam
