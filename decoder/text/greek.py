"""Restores the Greek final sigma, which Parakeet's tokenizer lacks.

A word gets "ς" if its log-odds in the table, plus a bias from the preceding words, is at least 0.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

from kiku.decoder.hypothesis import Word

TABLE_PATH = Path(__file__).with_name("greek_sigma.txt")
WORD_START = "^"
"""The prefix of a table key that matches a whole word. Other keys match a suffix."""
MIN_LOG_ODDS = -5
MAX_LOG_ODDS = 4
GREEK_LETTERS = "[ΆΈ-ώ]+"

# An apostrophe after the letters marks an elision, which takes no sigma.
_GREEK_WORD = re.compile(rf"(\W*)({GREEK_LETTERS})(?!['’΄])(\W*)")

_STRONG_BIAS = 4
"""Overrides any log-odds except `MIN_LOG_ODDS` and `MAX_LOG_ODDS`."""
_WEAK_BIAS = 2
_FEMININE = ("α", "ά", "η", "ή")
_SINGULAR = ("ο", "ό", *_FEMININE)
_PLURAL = ("ε", "έ", "ει", "εί")
_AGREEMENT_RULES: dict[str, tuple[tuple[str, ...], int]] = {
    article: (suffixes, bias)
    for articles, suffixes, bias in (
        ("ο ένας κανένας κάποιος", _SINGULAR, _STRONG_BIAS),
        ("της μιας", _FEMININE, _STRONG_BIAS),
        ("οι τις στις", _PLURAL, _STRONG_BIAS),
        ("τους στους", ("ου", "ού", *_PLURAL), _STRONG_BIAS),
        ("η τη την στη στην τον στον έναν του", _SINGULAR, -_STRONG_BIAS),
        # Weak, because neuter nouns such as "λάθος" have a sigma after these.
        ("το στο ένα μια μία", _SINGULAR, -_WEAK_BIAS),
    )
    for article in articles.split()
}
"""For each article, the suffixes that agree with it and the bias that they get."""

_PREPOSITIONS = "από|για|με|σε|προς|χωρίς|μέχρι"
_ACTIVE_VERBS = r"\w{2,}(?:ει|εί|ουν|ούν|ετε|στε|με|σε|ξε|ψε)"
_FUNCTION_WORD_RULES = {
    "τη": (re.compile(f"|{_PREPOSITIONS}|{_ACTIVE_VERBS}|κατά|μετά|αυτήν?|όλη"), False),
    "του": (re.compile(f"{_PREPOSITIONS}|{_ACTIVE_VERBS}|αυτούς|όλους"), True),
    "τι": (re.compile("|μα|αλλά|ξέρω|ξέρεις|μου"), False),
    "πω": (re.compile("να|θα|σου|σας"), False),
    "μα": (re.compile(""), False),
}
"""For each stem, a pattern for the previous word, and whether the stem has a sigma after a match.
The previous word is empty at the start of a clause."""


def restore_final_sigma(words: Sequence[Word]) -> tuple[Word, ...]:
    """Append "ς" where it is likely. Each result depends only on that word and earlier ones."""
    restored: list[Word] = []
    context: list[str] = []  # the clause's last two restored words, in lower case
    for word in words:
        match = _GREEK_WORD.fullmatch(word.word)
        if match and not word.filler:
            leading, letters, trailing = match.groups()
            # The tokenizer has a capital sigma, so a word in capitals is complete, except "Ως".
            is_complete = letters.isupper() and word.word != "Ω"
            if not is_complete and _has_final_sigma(letters.lower(), context):
                letters += "ς"
                word = dataclasses.replace(word, word=leading + letters + trailing)
            context = [] if trailing else [*context[-1:], letters.lower()]
        elif not word.filler:
            context = [*context[-1:], word.word] if word.word[-1:].isalnum() else []
        restored.append(word)
    return tuple(restored)


def get_log_odds(table: Mapping[str, int], key: str) -> int:
    """Return the value of the longest suffix of `key` in `table`, or `MIN_LOG_ODDS`."""
    suffixes = (key[index:] for index in range(len(key)))
    return next((table[suffix] for suffix in suffixes if suffix in table), MIN_LOG_ODDS)


def _has_final_sigma(stem: str, context: Sequence[str]) -> bool:
    if stem in _FUNCTION_WORD_RULES:
        pattern, has_sigma = _FUNCTION_WORD_RULES[stem]
        if pattern.fullmatch(context[-1] if context else ""):
            return has_sigma
    return get_log_odds(_load_table(), WORD_START + stem) + _get_agreement_bias(stem, context) >= 0


def _get_agreement_bias(stem: str, context: Sequence[str]) -> int:
    if not context or any(form in _AGREEMENT_RULES for form in (stem, stem + "ς")):
        return 0
    if context[-1] in _AGREEMENT_RULES:
        suffixes, bias = _AGREEMENT_RULES[context[-1]]
        return bias if stem.endswith(suffixes) else 0
    # Agreement extends across one word with a sigma, as in "της ελληνικής κυβέρνησης".
    suffixes, bias = _AGREEMENT_RULES.get(context[0], ((), 0))
    return _WEAK_BIAS if bias > 0 and context[-1].endswith("ς") and stem.endswith(suffixes) else 0


@cache
def _load_table() -> dict[str, int]:
    _header, *lines = TABLE_PATH.read_text(encoding="utf-8").splitlines()
    return {key: int(log_odds) for key, log_odds in map(str.split, lines)}
