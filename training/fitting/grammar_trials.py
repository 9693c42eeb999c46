"""Recordings, each paired with grammars that do and do not contain what was spoken.

Every set has two halves. The rejection weights were fitted on half 0 only.
"""

import functools
import json
import random
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kiku.decoder.custom.customization import Customization
from kiku.decoder.custom.grammar.parsing import Grammar, parse_grammar
from kiku.decoder.engine import Engine
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.data_directory import read_data_directory
from kiku.training.fitting.corpus import CHECKOUT, CORPORA, Clip, add_noise, read_recordings

_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_COMMANDS = ("yes", "no", "go", "stop", "help", "repeat", "start")
_YES_OR_NO = "yes\nno"
_DIGIT_STRING = f"public <number> = ({' | '.join(_DIGITS)})+;"


class Trial(NamedTuple):
    name: str
    """The row of the results table that it counts in."""
    clip: Clip
    grammar: str
    expected: str | Mapping[str, str] | None
    """The text or the slots, or None if it must be rejected."""

    def is_met_by(self, words: Sequence[str], slots: Mapping[str, str]) -> bool:
        return self.expected in (" ".join(words).lower(), slots)


Trials = Callable[[int], Iterator[Trial]]


def load_grammar_models(engine: Engine, grammar: str) -> ModelSet:
    return engine.get_models(Customization(grammar=_parse_cached(grammar)))


@functools.lru_cache(8)
def _parse_cached(grammar: str) -> Grammar:
    return parse_grammar(grammar, "the grammar")


@functools.cache
def read_coffee_grammar() -> str:
    return (CHECKOUT / "examples" / "coffee.jsgf").read_text()


def _read_half(name: str, half: int, stride: int = 1, texts: Sequence[str] = ()) -> list[Clip]:
    utterances = [u for u in read_data_directory(CORPORA / name) if not texts or u.text in texts]
    chosen = utterances[half * stride :: 2 * stride]
    return [Clip(name, each.id, each.text, read_audio(each.path)) for each in chosen]


def generate_order_trials(half: int, snr_db: int | None = None) -> Iterator[Trial]:
    slots = json.loads((CORPORA / "orders" / "slots.json").read_text())
    noise = read_recordings("noise")["coffee-shop"]
    for index, (name, expected) in enumerate(list(slots.items())[half::2]):
        clip = Clip("orders", name, "", read_audio(CORPORA / "orders" / "audio" / f"{name}.opus"))
        if snr_db is not None:
            clip = add_noise(clip, np.roll(noise, -index * SAMPLE_RATE), snr_db)
            yield Trial(f"orders, {snr_db} dB", clip, read_coffee_grammar(), expected)
            continue
        yield Trial("orders", clip, read_coffee_grammar(), expected)
        reduced_grammar = re.sub(
            rf"\b{expected['coffeeDrink'].split()[-1]}\b", "tea", read_coffee_grammar()
        )
        yield Trial("orders, drink not in the grammar", clip, reduced_grammar, None)


def generate_read_speech_trials(half: int) -> Iterator[Trial]:
    for clip in _read_half("read", half):
        yield Trial("read, coffee grammar", clip, read_coffee_grammar(), None)
        yield Trial("read, yes or no", clip, _YES_OR_NO, None)
        yield Trial("read, any digit string", clip, _DIGIT_STRING, None)


def generate_word_trials(half: int) -> Iterator[Trial]:
    for name, clips in (
        ("digits", _read_half("digits", half, stride=5)),
        ("an4 commands", _read_half("an4-train", half, texts=_COMMANDS)),
        ("keywords", _read_half("keywords", half, stride=3)),
    ):
        words = sorted({clip.text for clip in clips})
        for clip in clips:
            yield Trial(name, clip, "\n".join(words), clip.text)
            others = "\n".join(word for word in words if word != clip.text)
            yield Trial("single word, not in its list", clip, others, None)
            if clip.text not in ("yes", "no"):
                yield Trial("single word, yes or no", clip, _YES_OR_NO, None)


def generate_sentence_trials(half: int) -> Iterator[Trial]:
    random_choice = random.Random(half).choice
    for name in ("accent", "everyday"):
        clips = _read_half(name, half, stride=3)
        texts = [re.findall(r"[\w']+", clip.text.replace("’", "'").lower()) for clip in clips]
        grammar = "\n".join(map(" ".join, texts))
        for clip, words in zip(clips, texts, strict=True):
            yield Trial(f"{name} sentences", clip, grammar, " ".join(words))
            index = random_choice([n for n, word in enumerate(words) if len(word) > 2])
            other = random_choice([w for t in texts for w in t if len(w) > 3 and w != words[index]])
            for row, middle in (("one word different", [other]), ("one word too many", [])):
                changed = " ".join([*words[:index], *middle, *words[index + 1 :]])
                yield Trial(f"sentence, {row}", clip, changed, None)


def generate_non_speech_trials(half: int, synthetic: Mapping[str, Samples]) -> Iterator[Trial]:
    short_answers = "\n".join([*_DIGITS, *_COMMANDS, "okay", "thank you"])
    for name, samples in list(({**read_recordings("sounds"), **synthetic}).items())[half::2]:
        yield Trial(
            "no speech, short answers", Clip("sounds", name, "", samples), short_answers, None
        )
