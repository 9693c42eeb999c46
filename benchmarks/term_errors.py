"""A long word list on `earnings`: missed and falsely written terms, and errors on other words."""

import argparse
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from benchmarks import product
from kiku.training.data_directory import read_data_directory
from kiku.training.fitting.corpus import CORPORA
from kiku.training.scoring import normalize_english

TUNING_CALL_COUNT = 6
_MAX_OFFSET = 3  # in words, between a term's aligned positions in the two texts

type Term = tuple[str, ...]


class TermErrors(NamedTuple):
    spoken: list[Term]
    missed: list[Term]
    false: list[Term]
    other_error_count: int


def read_terms(path: Path) -> set[Term]:
    return {tuple(normalize_english(line)) for line in path.read_text().splitlines()} - {()}


def find_terms(words: Sequence[str], terms: Collection[Term]) -> list[tuple[int, Term]]:
    """Return the start of each occurrence, with its term."""
    lengths = sorted({len(term) for term in terms})
    return [
        (start, term)
        for start in range(len(words))
        for length in lengths
        if len(term := tuple(words[start : start + length])) == length and term in terms
    ]


def count_term_errors(reference: str, hypothesis: str, terms: Collection[Term]) -> TermErrors:
    expected, found = normalize_english(reference), normalize_english(hypothesis)
    spoken, written = find_terms(expected, terms), find_terms(found, terms)
    aligned = {  # from an index of `found` to one of `expected`
        index: min(run.src_start + index - run.dest_start, run.src_end)
        for run in Levenshtein.opcodes(expected, found)
        for index in range(run.dest_start, run.dest_end)
    }
    missed, false = [*spoken], []
    for start, term in written:
        near = [e for e in missed if e[1] == term and abs(e[0] - aligned[start]) <= _MAX_OFFSET]
        if near:
            missed.remove(near[0])
        else:
            false.append(term)
    in_expected, in_found = (
        {start + offset for start, term in each for offset in range(len(term))}
        for each in (spoken, written)
    )
    other_error_count = sum(
        not (edit.tag != "insert" and edit.src_pos in in_expected)
        and not (edit.tag != "delete" and edit.dest_pos in in_found)
        for edit in Levenshtein.editops(expected, found)
    )
    return TermErrors([t for _, t in spoken], [t for _, t in missed], false, other_error_count)


def format_errors(errors: Sequence[TermErrors]) -> str:
    missed = [" ".join(term) for each in errors for term in each.missed]
    false = [" ".join(term) for each in errors for term in each.false]
    return (
        f"{len(missed)} of {sum(len(each.spoken) for each in errors)} terms missed {missed}, "
        f"{len(false)} falsely written {false}, "
        f"{sum(each.other_error_count for each in errors)} other errors"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("profile", nargs="?", default="balanced")
    parser.add_argument("--stride", type=int, default=1, help="Use every STRIDEth call.")
    arguments = parser.parse_args()
    recognizer = product.load_recognizer(arguments.profile)
    calls, path = read_data_directory(CORPORA / "earnings"), CORPORA / "earnings" / "bias_list.txt"
    terms = read_terms(path)
    halves = {"tuning": calls[:TUNING_CALL_COUNT], "held-out": calls[TUNING_CALL_COUNT:]}
    for half, chosen in halves.items():
        for name, words in (("no list", None), ("listed", path)):
            errors = []
            for call in chosen[:: arguments.stride]:
                text = " ".join(each.text for each in recognizer.transcribe(call.path, words=words))
                errors.append(count_term_errors(call.text, text, terms))
            print(f"{arguments.profile}, {half} half, {name}: {format_errors(errors)}")


if __name__ == "__main__":
    main()
