"""Fits the log-odds that a Greek word, written without its final sigma, had one.

    pip install 'kiku[fitting]'
    python -m kiku.training.fitting.greek_sigma

The frequencies are those of wordfreq 3.1 (Robyn Speer; data under CC BY-SA 4.0), so the table is
under CC BY-SA 4.0 too.
"""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from statistics import fmean

from kiku.decoder.text.greek import (
    GREEK_LETTERS,
    MAX_LOG_ODDS,
    MIN_LOG_ODDS,
    TABLE_PATH,
    WORD_START,
    get_log_odds,
)

_MAX_SUFFIX_LENGTH = 6
_MIN_STEMS_PER_SUFFIX = 8
_PRIOR_FREQUENCY = 5e-7
"""The weight of a stem's suffix estimate: half the lowest frequency in wordfreq's list."""
_HEADER = (
    "# Written by training/fitting/greek_sigma.py from wordfreq 3.1 (Robyn Speer). CC BY-SA 4.0."
)


def fit_table(frequencies: Mapping[str, float]) -> dict[str, int]:
    """Map suffixes and whole stems to log-odds. `frequencies` is case-folded, so "ς" is "σ".

    A key is omitted if its longest suffix in the table has the same value.
    """
    stems = {word.removesuffix("σ") for word in frequencies if re.fullmatch(GREEK_LETTERS, word)}
    stem_frequencies = {
        stem: (frequencies.get(stem, 0.0), frequencies.get(stem + "σ", 0.0))
        for stem in sorted(stems)
        if stem and not stem.endswith("σ")
    }
    # Each stem counts once, because unseen words resemble rare words more than frequent ones.
    suffix_shares: defaultdict[str, list[float]] = defaultdict(list)
    for stem, (without_sigma, with_sigma) in stem_frequencies.items():
        for length in range(1, min(len(stem), _MAX_SUFFIX_LENGTH) + 1):
            suffix_shares[stem[-length:]].append(with_sigma / (with_sigma + without_sigma))

    table: dict[str, int] = {}
    for suffix in sorted(suffix_shares, key=len):
        if len(suffix_shares[suffix]) >= _MIN_STEMS_PER_SUFFIX:
            _add_entry(table, suffix, fmean(suffix_shares[suffix]))
    for stem, (without_sigma, with_sigma) in stem_frequencies.items():
        prior = 1 / (1 + math.exp(-get_log_odds(table, stem) - 0.5))
        total = with_sigma + without_sigma + _PRIOR_FREQUENCY
        _add_entry(table, WORD_START + stem, (with_sigma + prior * _PRIOR_FREQUENCY) / total)
    return table


def _add_entry(table: dict[str, int], key: str, probability: float) -> None:
    """Round the log-odds down, which preserves their order relative to any integer threshold."""
    log_odds = math.floor(math.log((probability + 1e-9) / (1 - probability + 1e-9)))
    log_odds = min(max(log_odds, MIN_LOG_ODDS), MAX_LOG_ODDS)
    if log_odds != get_log_odds(table, key):
        table[key] = log_odds


def main() -> None:
    import wordfreq

    table = fit_table(wordfreq.get_frequency_dict("el", "small"))
    lines = [_HEADER, *(f"{key} {log_odds}" for key, log_odds in sorted(table.items()))]
    TABLE_PATH.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
