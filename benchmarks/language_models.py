"""`kiku lm build`: its in-domain perplexity, and its cost beside PocketSphinx's builder."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.processes import KIKU_COMMAND, measure_command
from kiku.decoder.lm.ngrams import Ngrams
from kiku.decoder.lm.sphinx import get_cmu_trigram_path, read_sphinx_trigram
from kiku.training.fitting.corpus import CORPORA
from kiku.training.ngrams.building import build_language_model
from kiku.training.ngrams.interpolation import remove_words
from kiku.training.ngrams.prose import is_english_filler, split_sentences
from kiku.training.ngrams.table import NgramScorer, compute_perplexity
from kiku.training.ngrams.text import START, Text
from kiku.training.scoring import COVERAGE, RESAMPLE_COUNT

_HELD_OUT_SHARE = 0.2
_SENTENCE_WORDS = 15
_PEER_MILLIONS = 1  # it keeps every n-gram in Python dictionaries


def report_perplexity(default: Ngrams) -> None:
    # Hold out the end of the file, so that no consultation is in both the training and test text.
    lines = (CORPORA / "text" / "clinic.txt").read_text().splitlines()
    split = round(len(lines) * (1 - _HELD_OUT_SHARE))
    train, test = (
        Text.from_sentences(split_sentences("\n".join(part)))
        for part in (lines[:split], lines[split:])
    )
    mixed = build_language_model(train, remove_words(default, is_english_filler), test=test)
    models = {
        "default": default,
        "alone": build_language_model(train, test=test).ngrams,
        f"interpolated, weight {mixed.weight}": mixed.ngrams,
    }
    scores = {name: NgramScorer(model).score_text(test) for name, model in models.items()}
    shared = np.isfinite(list(scores.values())).all(axis=0)
    sentence = (np.cumsum(test.tokens == START) - 1)[test.tokens != START][shared]
    draws = np.random.default_rng(0).integers(
        test.sentence_count, size=(RESAMPLE_COUNT, test.sentence_count)
    )
    word_count = np.bincount(sentence)[draws].sum(axis=1)
    print(f"built from {train.word_count:,} words, measured on {test.word_count:,}\n")
    print("| Model | Perplexity | To the default (95 %) | Unknown words, % |\n|---|---|---|---|")
    for name, score in scores.items():
        loss = scores["default"][shared] - score[shared]
        ratios = np.exp(np.bincount(sentence, loss)[draws].sum(axis=1) / word_count)
        low, high = np.quantile(ratios, [(1 - COVERAGE) / 2, (1 + COVERAGE) / 2])
        print(
            f"| {name} | {compute_perplexity(score[shared]):.1f} "
            f"| {np.exp(loss.mean()):.2f} ({low:.2f} to {high:.2f}) "
            f"| {100 * np.isinf(score).sum() / test.word_count:.2f} |"
        )


def write_synthetic_text(default: Ngrams, word_count: int, path: Path) -> None:
    """Write words drawn independently from the unigrams of `default`, so few trigrams repeat."""
    probabilities = np.exp(default.orders[0].log_prob.astype(float))
    probabilities *= [word.isalpha() and not is_english_filler(word) for word in default.words]
    shape = word_count // _SENTENCE_WORDS, _SENTENCE_WORDS
    word_ids = np.random.default_rng(0).choice(
        len(probabilities), shape, p=probabilities / probabilities.sum()
    )
    with path.open("w") as file:
        file.writelines(" ".join(row) + "\n" for row in np.array(default.words, object)[word_ids])


def report_cost(default: Ngrams, millions: list[int]) -> None:
    print("\n| Words | Builder | CPU, s | Peak memory, MB | File, MB |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as directory:
        text, output_path = Path(directory, "text"), Path(directory, "out.arpa")
        kiku = [*KIKU_COMMAND, "lm", "build", text, "--out", output_path]
        builders = {"kiku lm build": kiku, "with --interpolate": [*kiku, "--interpolate"]}
        peer = [sys.executable, "-m", "pocketsphinx.lm", "-a", "-s", text, "-o", output_path]
        for size in millions:
            write_synthetic_text(default, size * 1_000_000, text)
            peers = {"pocketsphinx_lm": peer} if size <= _PEER_MILLIONS else {}
            for name, command in (builders | peers).items():
                cpu_s, _, peak_mb, _ = measure_command(command)
                file_mb = output_path.stat().st_size / 1e6
                row = f"| {size} million | {name} | {cpu_s:.1f} | {peak_mb:.0f} | {file_mb:.0f} |"
                print(row, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, nargs="*", default=[1, 10], help="sizes to time")
    millions = parser.parse_args().millions
    default = read_sphinx_trigram(get_cmu_trigram_path())
    report_perplexity(default)
    report_cost(default, millions)


if __name__ == "__main__":
    main()
