"""Word histories: a tree of backpointers that tokens share, with mark-and-compact collection."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.dsp.jit import compile_inline

ROOT = -1
LINK = np.dtype(
    [
        ("previous", "i4"),  # always a lower index, or ROOT
        ("label", "i4"),
        ("spelled", "i4"),  # 1 if `label` is a unit of an out-of-vocabulary word
        ("start", "i4"),
        ("end", "i4"),
        ("acoustic_score", "f4"),
        ("lm_log_prob", "f4"),
    ]
)


class History(NamedTuple):
    links: NDArray[Any]
    marks: NDArray[np.int32]
    size: NDArray[np.int64]


def create_history(capacity: int) -> History:
    return History(np.zeros(capacity, LINK), np.zeros(capacity, np.int32), np.zeros(1, np.int64))


@compile_inline
def write_label(history: History, token: Any, spelled: int) -> None:
    link = history.links[history.size[0]]
    link.previous, link.label, link.spelled = token.link, token.label, spelled
    link.start, link.end = token.start, token.end
    link.acoustic_score, link.lm_log_prob = token.acoustic_score, token.lm_log_prob
    token.link = history.size[0]
    token.label = -1
    history.size[0] += 1


@compile_inline
def collect_garbage(history: History, tokens: NDArray[Any], token_count: int) -> None:
    """Remove the links that are unreachable from `tokens`, and compact the rest."""
    links, marks = history.links, history.marks
    for index in range(history.size[0]):
        marks[index] = -1
    for index in range(token_count):
        link = tokens[index].link
        while link != ROOT and marks[link] < 0:
            marks[link] = 0
            link = links[link].previous
    kept_count = 0
    for index in range(history.size[0]):
        if marks[index] == 0:
            marks[index] = kept_count
            links[kept_count] = links[index]
            if links[kept_count].previous != ROOT:
                links[kept_count].previous = marks[links[kept_count].previous]
            kept_count += 1
    history.size[0] = kept_count
    for index in range(token_count):
        if tokens[index].link != ROOT:
            tokens[index].link = marks[tokens[index].link]


@compile_inline
def trace_back(history: History, link: int) -> int:
    """Write the links from `link` back to the root into `history.marks`, and return their count."""
    count = 0
    while link != ROOT:
        history.marks[count] = link
        link = history.links[link].previous
        count += 1
    return count


@compile_inline
def keep_descendants(
    history: History, tokens: NDArray[Any], token_count: int, ancestor: int
) -> int:
    kept_count = 0
    for index in range(token_count):
        link = tokens[index].link
        while link > ancestor:
            link = history.links[link].previous
        if link == ancestor:
            tokens[kept_count] = tokens[index]
            kept_count += 1
    return kept_count
