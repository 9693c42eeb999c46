"""Token timestamps from the cross-attention of Whisper's decoder."""

import numpy as np
from numpy.typing import NDArray

_WORD_RANGE_DB, _ABOVE_FLOOR_DB = 30.0, 10.0


def find_token_boundaries(attention: NDArray[np.float32]) -> NDArray[np.int64]:
    """Return the start frame of each row of `attention`, shaped (rows, heads, frames).

    The alignment is monotonic, gives each row at least one frame, and maximises total attention.
    """
    row_count, _, frame_count = attention.shape
    if frame_count < row_count:
        return np.asarray(np.arange(row_count) * frame_count // row_count)
    # Some frames get attention from every token, so standardize each frame across rows.
    z_scores = ((attention - attention.mean(axis=0)) / (attention.std(axis=0) + 1e-9)).mean(axis=1)
    sums = np.pad(z_scores.cumsum(axis=1, dtype=np.float64), [(0, 0), (1, 0)])
    # The score of the rows so far, by end frame.
    best = np.append(0.0, np.full(frame_count, -np.inf))
    by_start = []
    for row in sums:
        by_start.append(best - row)
        best = row + np.append(-np.inf, np.maximum.accumulate(by_start[-1])[:-1])
    boundaries = [frame_count]
    for scores in reversed(by_start):
        boundaries.append(int(scores[: boundaries[-1]].argmax()))
    return np.array(boundaries[:0:-1])


def trim_silence(levels: NDArray[np.float64], start: int, end: int) -> tuple[int, int]:
    """Return the frame span from `start` to `end` without leading and trailing silence."""
    if not len(word_levels := levels[start:end]):
        return start, end
    threshold = max(word_levels.max() - _WORD_RANGE_DB, np.percentile(levels, 10) + _ABOVE_FLOOR_DB)
    active_frames = np.flatnonzero(word_levels > threshold)
    return (
        (start + int(active_frames[0]), start + int(active_frames[-1]) + 1)
        if len(active_frames)
        else (start, end)
    )
