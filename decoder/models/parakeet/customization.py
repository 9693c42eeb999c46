"""Compiles a user's customization for Parakeet, lazily for each language."""

import functools
import logging
from collections.abc import Mapping

from kiku.decoder.custom.customization import Customization
from kiku.decoder.custom.grammar.parsing import Grammar
from kiku.decoder.custom.pronunciations import (
    ENGLISH_LETTERS,
    TEXT_UNITS,
    get_enrolled_spellings,
    normalize_word_key,
)
from kiku.decoder.custom.words.entries import WordEntry, merge_entries
from kiku.decoder.custom.words.spoken_forms import format_unpronounceable_hint
from kiku.decoder.models.parakeet.grammar.compiled_grammar import CompiledGrammar
from kiku.decoder.models.parakeet.hotwords.accent import AccentVariants
from kiku.decoder.models.parakeet.hotwords.biasing import Hotwords
from kiku.decoder.models.parakeet.language_id import identify_language
from kiku.decoder.models.parakeet.loaded_network import Parakeet
from kiku.decoder.models.parakeet.scorers import ScorerFactory
from kiku.decoder.search.transducer.characters import normalize_text
from kiku.decoder.text.hotword_forms import verbalize_hotword
from kiku.decoder.text.languages import ENGLISH

logger = logging.getLogger("kiku")
_LANGUAGE_CACHE_SIZE = 3
_LANGUAGE_ID_WORD_COUNT = 100
_ANSWER_BIASES = {"digits": 4.0, "yes-no": 2.0, "date": 2.0, "spelling": 3.0, "email": 1.5}
"""The nats by which the words of an expected answer are preferred to other words."""


class CompiledCustomization:
    """Thread-safe, and shared between streams. The constructor raises `ModelError`."""

    def __init__(
        self,
        network: Parakeet,
        scorer_factory: ScorerFactory,
        customization: Customization,
        language: str | None,
    ) -> None:
        self._scorer_factory = scorer_factory
        self._learned_spellings = get_enrolled_spellings(
            customization.pronunciations, TEXT_UNITS, ENGLISH_LETTERS
        )
        hotword_keys = {normalize_word_key(entry.text) for entry in customization.words}
        learned_entries = (
            WordEntry(word) for word in self._learned_spellings if word not in hotword_keys
        )
        self._entries = merge_entries(learned_entries, customization.words)
        self.has_words = bool(self._entries)
        self.get_hotwords = functools.lru_cache(_LANGUAGE_CACHE_SIZE)(self._compile_hotwords)
        self.expectation = customization.expectation
        self.get_answer_words = functools.lru_cache(_LANGUAGE_CACHE_SIZE)(
            self._compile_answer_words
        )
        self.language = language
        """None selects automatic language identification. A grammar fixes the language."""
        self.grammar: CompiledGrammar | None = None
        if grammar := customization.grammar:
            self.language = language or _identify_grammar_language(grammar, network)
            self.grammar = CompiledGrammar(
                grammar, scorer_factory, self.language, self._collect_spoken_forms(self.language)
            )
        words = self.get_hotwords(self.language or ENGLISH)
        self.unpronounceable_messages: Mapping[str, str] = {
            entry.key: format_unpronounceable_hint(entry)
            for entry in (words.unpronounceable if words else ())
        }
        variants = customization.pronunciations.variants if customization.pronunciations else ()
        accent_variants = [
            each for each in variants if each.units == TEXT_UNITS and not each.is_enrolled
        ]
        self.accent = AccentVariants(accent_variants) if accent_variants else None
        if not accent_variants and any(
            e.units == ENGLISH_LETTERS and not e.is_enrolled for e in variants
        ):
            logger.warning(
                "the stored accent was learned with wav2vec2, so it applies only under "
                "--profile fast; `kiku words teach --data` learns one for this model"
            )

    def _compile_hotwords(self, language: str) -> Hotwords | None:
        if not self._entries:
            return None
        language_scorers = self._scorer_factory.get_language_scorers(language)
        return Hotwords(
            language_scorers, self._entries, self._learned_spellings, self._scorer_factory.alphabet
        )

    def _compile_answer_words(self, language: str) -> Hotwords:
        """Return the hotwords, together with the words of the expected answer.

        Every word pays their reward, since the search would otherwise insert them to earn it.
        """
        assert self.expectation is not None
        bias = _ANSWER_BIASES[self.expectation.kind]
        base = self._scorer_factory.get_language_scorers(language)
        trigram = base.scorers.trigram._replace(word_bonus=base.scorers.trigram.word_bonus - bias)
        phrases = normalize_text(" ".join(self.expectation.list_phrases(language)))
        return Hotwords(
            base._replace(scorers=base.scorers._replace(trigram=trigram)),
            self._entries,
            self._learned_spellings,
            self._scorer_factory.alphabet,
            answer_rewards=dict.fromkeys(phrases.split(), bias),
        )

    def _collect_spoken_forms(self, language: str) -> dict[str, list[str]]:
        """Return each hotword's spoken forms for a grammar, whose keys have no outer
        punctuation."""
        forms: dict[str, list[str]] = {}
        for entry in self._entries:
            key = normalize_word_key(entry.text)
            spoken = (
                form for text in entry.sounds_like for form in verbalize_hotword(text, language)[:2]
            )
            forms[key] = forms[key.strip("!?.")] = [*spoken, *self._learned_spellings.get(key, ())]
        return forms


def _identify_grammar_language(grammar: Grammar, network: Parakeet) -> str:
    words = list(filter(str.isalpha, grammar.nfa.first_uses))[:_LANGUAGE_ID_WORD_COUNT]
    return identify_language(network.tokenize_text(" ".join(words)))
