"""Finds the times of the reference's sentences and turns in a recording."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from kiku.decoder.hypothesis import Word
from kiku.decoder.search.transducer.characters import normalize_text
from kiku.decoder.text.punctuation import is_sentence_end
from kiku.training.fitting.corpus import CORPORA, Clip

Span = tuple[float, float]


class Turn(NamedTuple):
    speaker: str
    start: float
    end: float


def read_turns(clip: Clip) -> list[Turn]:
    lines = (line.split() for line in (CORPORA / clip.set / "turns").read_text().splitlines())
    return [
        Turn(speaker, float(a), float(b)) for name, speaker, a, b, *_ in lines if name == clip.id
    ]


def find_turn_ends(clip: Clip) -> list[float]:
    """Return the end times of the turns after which the speaker changes."""
    pairs = itertools.pairwise(read_turns(clip))
    return [turn.end for turn, next_turn in pairs if next_turn.speaker != turn.speaker]


def find_sentence_spans(clip: Clip, recognized: Sequence[Word]) -> list[Span]:
    """Return each sentence's span, from the times of `recognized`.

    Unpunctuated text is one sentence.
    """
    reference = clip.text.split()
    sentence_indices = [0, *itertools.accumulate(map(is_sentence_end, reference))]
    reference_keys, recognized_keys = (
        [normalize_text(text).strip().replace("okay", "ok") for text in texts]
        for texts in (reference, [word.word for word in recognized])
    )
    spans: dict[int, Span] = {}
    for kind, start, end, first, _ in Levenshtein.opcodes(
        reference_keys, recognized_keys
    ).as_list():
        if kind in ("equal", "replace"):
            for sentence, word in zip(
                sentence_indices[start:end], recognized[first:], strict=False
            ):
                spans[sentence] = spans.get(sentence, (word.start,))[0], word.end
    return list(spans.values())
