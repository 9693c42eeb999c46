"""Builds the search's scorers for each language, without user customization."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kiku.decoder.lm.fillers import Filler, map_filler_forms
from kiku.decoder.lm.model import LanguageModel, get_empty_language_model
from kiku.decoder.models.parakeet.config import NO_TRIGRAM
from kiku.decoder.models.parakeet.language_id import compute_token_bias
from kiku.decoder.models.parakeet.loaded_network import Parakeet
from kiku.decoder.search.transducer.character_fsa import build_accept_all_fsa
from kiku.decoder.search.transducer.characters import (
    build_token_characters,
    normalize_text,
    normalize_unspaced,
)
from kiku.decoder.search.transducer.ngram_fusion import TrigramOptions, build_trigram_scorer
from kiku.decoder.search.transducer.scorers import Scorers


class LanguageScorers(NamedTuple):
    language: str
    scorers: Scorers
    language_model: LanguageModel
    fillers: Mapping[str, str]
    """Maps each lower-case spelling to the one that `verbatim` shows."""


class ScorerFactory:
    """A language gets a trigram and fillers only if it has its own."""

    def __init__(
        self,
        network: Parakeet,
        language_models: Mapping[str, LanguageModel],
        fillers: Mapping[str, Sequence[Filler]],
        options: TrigramOptions,
        blank_penalty: float,
    ) -> None:
        no_trigram = build_trigram_scorer(get_empty_language_model(), (), NO_TRIGRAM)
        self.unconstrained = Scorers(
            network.token_characters, network.text_only_bias, no_trigram, build_accept_all_fsa()
        )
        """The transducer's scores alone, in any language."""
        self.unspaced = self.unconstrained._replace(
            token_characters=build_token_characters(network.vocabulary, normalize_unspaced)
        )
        """The same, but ignoring word boundaries, for grammars and forced alignment."""
        texts = itertools.compress(network.vocabulary, network.text_only_bias == 0)
        self.alphabet = frozenset(normalize_text("".join(texts))) - {" "}
        self.any_language = self.unconstrained._replace(blank_penalty=blank_penalty)
        """`unconstrained` with the blank penalty, which prevents deleted phrases."""
        self.get_language_scorers = functools.cache(
            functools.partial(
                _build_language_scorers, self.any_language, language_models, fillers, options
            )
        )


def _build_language_scorers(
    base: Scorers,
    language_models: Mapping[str, LanguageModel],
    fillers: Mapping[str, Sequence[Filler]],
    options: TrigramOptions,
    language: str,
) -> LanguageScorers:
    model = language_models.get(language)
    forms = map_filler_forms(fillers.get(language, ()))
    trigram = build_trigram_scorer(
        model or get_empty_language_model(), forms, options if model else NO_TRIGRAM
    )
    scorers = base._replace(
        token_bias=base.token_bias + compute_token_bias(language), trigram=trigram
    )
    return LanguageScorers(language, scorers, model or get_empty_language_model(), forms)
