"""Homophones from CMUdict. A character model can emit "to" for "two"."""

import functools
from collections.abc import Mapping

from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.lm.sphinx import get_cmu_trigram_path

_MAX_HOMOPHONES = 3
_MIN_LOG_PROB = -13.0  # the acoustic model almost never emits a rarer word


def find_homophones(word: str, model: LanguageModel) -> list[str]:
    """Return the homophones of `word` in the vocabulary of `model`, most frequent first."""
    phones_by_word, words_by_phones = _load_homophone_tables()
    group = words_by_phones.get(phones_by_word.get(word, ""), "").split()
    word_ids = [
        model.word_ids[other] for other in group if other != word and other in model.word_ids
    ]
    ranked = sorted(((model.unigram_log_prob[n], model.words[n]) for n in word_ids), reverse=True)
    return [
        other.lower() for log_prob, other in ranked[:_MAX_HOMOPHONES] if log_prob > _MIN_LOG_PROB
    ]


@functools.cache
def _load_homophone_tables() -> tuple[Mapping[str, str], Mapping[str, str]]:
    """Return each homophone's default phones, and the space-separated words for those phones."""
    words_by_phones: dict[str, str] = {}
    with get_cmu_trigram_path().with_name("cmudict-en-us.dict").open(encoding="utf-8") as lines:
        for line in lines:
            word, _, phones = line.partition(" ")
            if word.isalpha() or word.replace("'", "").isalpha():
                words_by_phones[phones] = (
                    f"{words_by_phones[phones]} {word}" if phones in words_by_phones else word
                )
    words_by_phones = {phones: group for phones, group in words_by_phones.items() if " " in group}
    return {
        word: phones for phones, group in words_by_phones.items() for word in group.split()
    }, words_by_phones
