"""Assembles Parakeet with a language model and fillers."""

from pathlib import Path

import numpy as np

from kiku.decoder.errors import ModelError
from kiku.decoder.lm.fillers import Filler, read_fillers
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.models.network_cache import get_shared_network
from kiku.decoder.models.parakeet.config import PROFILES
from kiku.decoder.models.parakeet.files import DEFAULT_MODEL, get_directory_name
from kiku.decoder.models.parakeet.language_id import VOCABULARY_SIZE, identify_language
from kiku.decoder.models.parakeet.loaded_network import Parakeet
from kiku.decoder.models.parakeet.model import ParakeetModel
from kiku.decoder.models.parakeet.scorers import ScorerFactory
from kiku.decoder.models.parakeet.text_decoder import TextDecoder
from kiku.decoder.models.parakeet.weight_loading import load_weights
from kiku.decoder.models.trigrams import load_default_trigram
from kiku.decoder.text.languages import ENGLISH, PARAKEET_LANGUAGES

_ENGLISH_FILLERS = Path(__file__).with_name("fillers.txt")
_LANGUAGE_ID_WORD_COUNT = 100


def load_parakeet(
    name: str,
    profile: str,
    language_model: LanguageModel | None,
    fillers: Path | None,
    language: str | None = None,
    keep_downloads: bool = False,
) -> ParakeetModel:
    """`language_model` and `fillers` apply to `language`, or else to the language model's
    language."""
    user_fillers = None if fillers is None else read_fillers(fillers, None)
    network = get_shared_network(
        get_directory_name(name), lambda: Parakeet(load_weights(name, keep_downloads))
    )
    if len(network.vocabulary) != VOCABULARY_SIZE:
        raise ModelError(
            f"{name}: kiku needs the tokenizer of {DEFAULT_MODEL}, and this has another"
        )
    if language is None or language not in PARAKEET_LANGUAGES:
        language = _identify_lm_language(language_model, network) if language_model else ENGLISH
    models = {language: language_model} if language_model else {}
    if ENGLISH not in models:
        models[ENGLISH] = load_default_trigram()
    filler_lists = {ENGLISH: read_fillers(_ENGLISH_FILLERS, None)}
    if user_fillers is not None:
        filler_lists[language] = _remove_word_forms(user_fillers, models.get(language))
    config = PROFILES[profile]
    scorer_factory = ScorerFactory(
        network, models, filler_lists, config.trigram, config.blank_penalty
    )
    return ParakeetModel(network, TextDecoder(scorer_factory, config))


def _identify_lm_language(model: LanguageModel, network: Parakeet) -> str:
    frequent_ids = np.argsort(-model.unigram_log_prob, kind="stable")[:_LANGUAGE_ID_WORD_COUNT]
    words = (model.words[word_id].lower() for word_id in frequent_ids)
    return identify_language(network.tokenize_text(" ".join(filter(str.isalpha, words))))


def _remove_word_forms(fillers: list[Filler], model: LanguageModel | None) -> list[Filler]:
    """Remove filler spellings that are real words, such as "am" for "um".

    They are errors of a character CTC model, which Parakeet does not make.
    """
    words = model.word_ids if model else {}
    return [
        Filler(each.text, tuple(form for form in each.other_forms if form not in words))
        for each in fillers
    ]
