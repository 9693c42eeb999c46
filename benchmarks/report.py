"""Error statistics and their formatting, and the results that `plot` reads."""

import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from rapidfuzz.distance import Levenshtein

from benchmarks.memo import RESULTS_DIRECTORY
from kiku.training.fitting.corpus import Clip
from kiku.training.scoring import (
    RESAMPLE_COUNT,
    ErrorCounts,
    compute_ratio_interval,
    compute_wer,
    compute_wer_interval,
    count_errors,
    normalize_english,
    sum_counts,
)

BLOCK_WORDS = 40
"""Intervals resample blocks of at most this many words, since some sets are a few recordings."""

Blocks = list[ErrorCounts]


def count_clip_errors(clips: Sequence[Clip], texts: Sequence[str]) -> list[ErrorCounts]:
    return [count_errors(clip.text, text) for clip, text in zip(clips, texts, strict=True)]


def count_block_errors(
    clips: Sequence[Clip],
    texts: Sequence[str],
    split: Callable[[str], list[str]] = normalize_english,
) -> Blocks:
    """Align each full recording, and split it by reference index, so systems' blocks pair up."""
    blocks = []
    for clip, text in zip(clips, texts, strict=True):
        reference = split(clip.text)
        starts = range(0, max(len(reference), 1), BLOCK_WORDS)
        edits = Counter(
            (min(edit.src_pos // BLOCK_WORDS, len(starts) - 1), edit.tag)
            for edit in Levenshtein.editops(reference, split(text))
        )
        for index, start in enumerate(starts):
            counts = (edits[index, tag] for tag in ("replace", "delete", "insert"))
            blocks.append(ErrorCounts(len(reference[start : start + BLOCK_WORDS]), *counts))
    return blocks


def count_errors_by_set(clips: Sequence[Clip], texts: Sequence[str]) -> dict[str, Blocks]:
    by_set: dict[str, Blocks] = {}
    for clip, text in zip(clips, texts, strict=True):
        by_set.setdefault(f"`{clip.set}`", []).extend(count_block_errors([clip], [text]))
    return by_set


def add_pooled_group(groups: Mapping[str, Blocks]) -> dict[str, Blocks]:
    return {**groups, "Pooled": [block for blocks in groups.values() for block in blocks]}


def format_wer(counts: Sequence[ErrorCounts]) -> str:
    return f"{100 * compute_wer(counts):.1f}"


def format_wer_with_interval(counts: Sequence[ErrorCounts]) -> str:
    low, high = compute_wer_interval(counts)
    return f"{format_wer(counts)} ({100 * low:.1f}–{100 * high:.1f})"


def format_ratio_with_interval(
    counts: Sequence[ErrorCounts], baseline: Sequence[ErrorCounts]
) -> str:
    if not sum_counts(baseline).errors:
        return "–"
    low, high = compute_ratio_interval(counts, baseline)
    return f"{compute_wer(counts) / compute_wer(baseline):.2f} ({low:.2f}–{high:.2f})"


def format_difference_with_interval(counts: Blocks, baseline: Blocks) -> str:
    """Format the WER difference in points, with a paired bootstrap interval."""
    pairs = zip(counts, baseline, strict=True)
    table = np.array(
        [
            (system_block.errors - baseline_block.errors, system_block.words)
            for system_block, baseline_block in pairs
        ]
    )
    draws = np.random.default_rng(0).choice(table, (RESAMPLE_COUNT, len(table))).sum(axis=1)
    low, high = 100 * np.quantile(draws[:, 0] / draws[:, 1], [0.025, 0.975])
    return f"{100 * table[:, 0].sum() / table[:, 1].sum():+.1f} ({low:+.1f} to {high:+.1f})"


def format_proportion_with_interval(flags: Sequence[bool]) -> str:
    """Format a proportion with Wilson's interval, which has a width even if all flags agree."""
    n, count, z = len(flags), sum(flags), 1.96
    half_width = z * np.sqrt(count * (n - count) / n + z**2 / 4)
    low, high = (100 * abs(count + z**2 / 2 + sign * half_width) / (n + z**2) for sign in (-1, 1))
    return f"{count} of {n}, {100 * count / n:.0f} % ({low:.0f}–{high:.0f})"


def format_median_ms_with_interval(seconds: Sequence[float]) -> str:
    draws = np.random.default_rng(0).choice(seconds, (RESAMPLE_COUNT, len(seconds)))
    low, high = 1000 * np.quantile(np.median(draws, axis=1), [0.025, 0.975])
    return f"{1000 * np.median(seconds):.0f} ({low:.0f}–{high:.0f})"


def save_results(name: str, results: Mapping[str, float]) -> None:
    RESULTS_DIRECTORY.mkdir(exist_ok=True)
    (RESULTS_DIRECTORY / f"{name}.json").write_text(json.dumps(results))


def load_results(name: str) -> dict[str, float]:
    results: dict[str, float] = json.loads((RESULTS_DIRECTORY / f"{name}.json").read_text())
    return results
