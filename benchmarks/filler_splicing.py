"""Read speech with fillers spliced in."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks import product
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.fitting.corpus import Clip, read_set

_SPLICE_EVERY_WORDS = 5
_FILLER_MARGIN_S = 0.12


def splice_fillers(clips: Sequence[Clip]) -> list[Clip]:
    """Splice real fillers and short pauses into `clips`, at times model-labelled by kiku."""
    fillers = itertools.cycle(_extract_fillers())
    spliced = []
    for clip in clips:
        words = [
            word for final in product.decode_finals("fast", clip.samples) for word in final.words
        ]
        gaps = list(itertools.pairwise(words))[_SPLICE_EVERY_WORDS // 2 :: _SPLICE_EVERY_WORDS]
        boundaries = [round((left.end + right.start) / 2 * SAMPLE_RATE) for left, right in gaps]
        first, *rest = np.split(clip.samples, boundaries)
        segments = [
            each for segment in rest for each in (next(fillers) * clip.samples.std(), segment)
        ]
        text = clip.text + " uh" * len(rest)  # scoring drops them
        spliced.append(clip._replace(samples=np.concatenate([first, *segments]), text=text))
    return spliced


def _extract_fillers() -> Iterator[Samples]:
    for clip in read_set("spontaneous"):
        words = [
            word for final in product.decode_finals("fast", clip.samples) for word in final.words
        ]
        for before, word, after in zip(words, words[1:], words[2:], strict=False):
            start, end = word.start - _FILLER_MARGIN_S, word.end + _FILLER_MARGIN_S
            if word.filler and before.end < start and end < after.start:
                segment = clip.samples[round(start * SAMPLE_RATE) : round(end * SAMPLE_RATE)]
                faded = segment * np.hanning(len(segment)) ** 0.2 / segment.std()
                yield np.pad(faded, SAMPLE_RATE // 10).astype(np.float32)
