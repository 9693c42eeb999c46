"""Applies accent variants: replaces a word that the model is known to confuse with another,
where the trigram prefers the other by more than the variant's cost."""

import dataclasses
from collections.abc import Iterable, Sequence

from kiku.decoder.custom.pronunciations import Variant, normalize_word_key
from kiku.decoder.custom.words.respelling import parse_token
from kiku.decoder.custom.words.spoken_forms import compute_log_prob
from kiku.decoder.hypothesis import Word
from kiku.decoder.lm.model import LanguageModel

_TRIGRAM_WEIGHT = 0.7


def get_word_key(text: str) -> str:
    """Return the key of `text` without its outer punctuation."""
    token = parse_token(text)
    return normalize_word_key(token.stem + token.possessive)


def compute_lm_gain(model: LanguageModel, keys: Sequence[str], index: int, other: str) -> float:
    """Return the weighted LM gain of `other` over `keys[index]`, given two words on each side."""
    before, after = keys[max(index - 2, 0) : index], keys[index + 1 : index + 3]
    current, alternative = (
        compute_log_prob(model, [*before, word, *after]) for word in (keys[index], other)
    )
    return _TRIGRAM_WEIGHT * (alternative - current)


class AccentVariants:
    def __init__(self, variants: Iterable[Variant]) -> None:
        self._variants_by_form: dict[str, list[Variant]] = {}
        for variant in variants:
            self._variants_by_form.setdefault(variant.pronunciation, []).append(variant)

    def correct_words(self, words: tuple[Word, ...], model: LanguageModel) -> tuple[Word, ...]:
        indices = [word_index for word_index, word in enumerate(words) if not word.filler]
        keys, corrected = (
            [get_word_key(words[word_index].word) for word_index in indices],
            list(words),
        )
        for index, word_index in enumerate(indices):
            gains = (
                (compute_lm_gain(model, keys, index, each.word) - each.cost, each.word)
                for each in self._variants_by_form.get(keys[index], ())
            )
            gain, intended = max(gains, default=(0.0, ""))
            if gain > 0:
                keys[index], old = intended, parse_token(words[word_index].word)
                if old.stem[:1].isupper() or intended.partition("'")[0] == "i":
                    intended = intended.capitalize()
                text = old.opening + intended + old.closing
                corrected[word_index] = dataclasses.replace(words[word_index], word=text)
        return tuple(corrected)
