"""Hotword lists for the corpora."""

import random
from collections.abc import Iterable, Sequence

from kiku.decoder.custom.customization import Customization
from kiku.decoder.custom.words.entries import WordEntry
from kiku.decoder.engine import Engine
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.lm.sphinx import get_cmu_trigram_path
from kiku.decoder.models.trigrams import load_default_trigram
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.training.fitting.corpus import Clip

_RARE_LOG_PROB = -11.5


def collect_words(clips: Iterable[Clip]) -> set[str]:
    return {word for clip in clips for word in clip.text.lower().split() if word.strip("'")}


def find_oov_words(clips: Iterable[Clip]) -> list[str]:
    return sorted(collect_words(clips) - load_default_trigram().word_ids.keys())


def find_rare_words(clips: Iterable[Clip]) -> list[str]:
    model = load_default_trigram()
    return sorted(word for word in collect_words(clips) if _is_rare(model, word))


def _is_rare(model: LanguageModel, word: str) -> bool:
    word_id = model.word_ids.get(word)
    return word_id is None or bool(model.unigram_log_prob[word_id] < _RARE_LOG_PROB)


def draw_distractors(count: int, clips: Iterable[Clip], seed: int) -> list[str]:
    """Return `count` rare words of the CMU dictionary, mostly names, that are not in `clips`."""
    lines = get_cmu_trigram_path().with_name("cmudict-en-us.dict").read_text().splitlines()
    words = {word for line in lines if (word := line.split()[0]).isalpha()} - collect_words(clips)
    model = load_default_trigram()
    return random.Random(seed).sample(sorted(w for w in words if _is_rare(model, w)), count)


def load_hotword_models(engine: Engine, words: Sequence[str]) -> ModelSet:
    return engine.get_models(Customization(words=tuple(map(WordEntry, words))))
