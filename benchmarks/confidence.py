"""How well word confidences rank errors, and how well they are calibrated."""

import itertools

import numpy as np
from numpy.typing import NDArray

from benchmarks import product
from benchmarks.daemon_process import print_table
from benchmarks.report import BLOCK_WORDS
from benchmarks.sets import create_parser, load_english_clips, truncate_for_trial
from kiku.training.fitting.corpus import Clip
from kiku.training.fitting.labels import label_correct_words

_BIN_EDGES = (0.0, 0.3, 0.5, 0.7, 0.9, 0.97, 1.0)
_RESAMPLES = 500


def compute_auc(scores: NDArray[np.float64], correct: NDArray[np.bool_]) -> float:
    """Return the probability that a correct word has a higher score than an incorrect one."""
    incorrect_scores = np.sort(scores[~correct])
    below = sum(
        np.searchsorted(incorrect_scores, scores[correct], side).sum() for side in ("left", "right")
    )
    return float(below / (2 * len(incorrect_scores) * correct.sum()))


def label_confidences(profile: str, clips: list[Clip]) -> list[NDArray[np.float64]]:
    """Return a table for each block of words: a row of confidences, and a row of 0/1 labels."""
    tables = []
    finals_by_clip = product.map_in_parallel(
        lambda clip: product.decode_finals(profile, clip.samples), clips
    )
    for clip, finals in zip(clips, finals_by_clip, strict=True):
        words = [word for final in finals for word in final.words if not word.filler]
        correct = label_correct_words(clip.text, [word.word for word in words])
        table = np.array([[word.confidence for word in words], correct], float)
        tables += np.hsplit(table, range(BLOCK_WORDS, len(words), BLOCK_WORDS))
    return tables


def compute_pooled_auc(tables: list[NDArray[np.float64]]) -> float:
    confidence, correct = np.hstack(tables)
    return compute_auc(confidence, correct > 0)


def main() -> None:
    arguments = create_parser(__doc__, ("balanced", "accurate")).parse_args()
    clips = truncate_for_trial(arguments.trial, load_english_clips())
    rng = np.random.default_rng(0)
    rows = []
    for profile in arguments.profiles:
        tables = label_confidences(profile, clips)
        draws = rng.integers(len(tables), size=(_RESAMPLES, len(tables)))
        low, high = np.quantile(
            [compute_pooled_auc([tables[n] for n in draw]) for draw in draws], [0.025, 0.975]
        )
        confidence, correct = np.hstack(tables)
        bins = np.digitize(confidence, _BIN_EDGES[1:-1])
        labels_by_bin = [correct[bins == index] for index in range(len(_BIN_EDGES) - 1)]
        cells = [
            f"{100 * part.mean():.0f} % of {len(part)}" if len(part) else "–"
            for part in labels_by_bin
        ]
        calibration_error = np.abs(np.bincount(bins, confidence - correct)).sum() / len(correct)
        auc_cell = f"{compute_pooled_auc(tables):.3f} ({low:.3f}–{high:.3f})"
        rows.append([f"`{profile}`", auc_cell, f"{calibration_error:.3f}", *cells])
    ranges = [f"{low:g}–{high:g}" for low, high in itertools.pairwise(_BIN_EDGES)]
    heading = ["", "Area under ROC", "Calibration error", *ranges]
    print_table("Correct words, by confidence", heading, rows)


if __name__ == "__main__":
    main()
