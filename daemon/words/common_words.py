"""Detects common English words among the names that a client gives as hints."""

import functools
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kiku.decoder.lm.model import LanguageModel

_MIN_COMMON_LOG_PROB = -13.0
"""Natural log. About 12,000 words are this likely, and make up 98 % of the trigram's mass."""


def is_common_text(text: str) -> bool:
    """Whether `text` is a common word or phrase in title or upper case, such as "Home".

    As a hotword it would be capitalised in every transcript. The model recognizes such words
    without biasing, and cases them by context. The first call loads the English trigram.
    """
    if not (text.istitle() or text.isupper()):
        return False
    from kiku.decoder.custom.words.spoken_forms import compute_log_prob  # slow to import

    return compute_log_prob(_load_trigram(), text.lower().split()) > _MIN_COMMON_LOG_PROB


@functools.cache
def _load_trigram() -> LanguageModel:
    from kiku.decoder.models.trigrams import load_default_trigram

    return load_default_trigram()
