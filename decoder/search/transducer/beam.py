"""The kernels of one search iteration. They do not allocate, and do not hold the GIL.

A hypothesis is queued at the frame to which its last duration leads. A model's loop calls
`activate_hypotheses`, runs its predictor on `beam.predictions` and its joint network on
`beam.active`, and calls `expand_hypothesis` for each active row. A frame gets further iterations
while tokens of duration 0 keep hypotheses at it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.search.transducer.characters import extend_hash
from kiku.decoder.search.transducer.scorers import (
    SCORER_FIELDS,
    Scorers,
    consume_token,
    get_fsa_weight,
    score_text_end,
)
from kiku.dsp.jit import compile_inline, compile_kernel

NONE = -1
MIN_REPEAT_DURATION = 2
"""The minimum duration of a token that repeats the last word. A model can loop at duration 0."""
_EMISSION_FIELDS = [("token", "i4"), ("frame", "i4"), ("duration", "i4"), ("log_prob", "f4")]
HYPOTHESIS = np.dtype(
    [
        ("score", "f8"),
        ("scorer_score", "f8"),  # the scorers' part of the score
        ("text_hash", "u8"),  # of the prompt and the tokens
        ("link", "i4"),
        ("slot", "i4"),  # the index of the predictor state
        *_EMISSION_FIELDS,  # a last token that is not yet in `link` and `slot`, or NONE
        *SCORER_FIELDS,
    ],
    align=True,
)
LINK = np.dtype([("parent", "i4"), *_EMISSION_FIELDS])
SLOT = np.dtype([("text_hash", "u8"), ("last_used", "i8")])
PREDICTION = np.dtype([("slot", "i4"), ("from_slot", "i4"), ("token", "i4")])
CURSOR = np.dtype(
    [
        *(
            (name, "i8")
            for name in (
                "frame",
                "iteration",
                "clock",
                "link_count",
                "active_count",
                "prediction_count",
            )
        ),
        ("best_score", "f8"),  # of the queued hypotheses, without partial boosts
    ]
)


class Beam(NamedTuple):
    queued: NDArray[Any]
    """(max duration + 1, max active paths): a ring buffer, indexed by frame."""
    counts: NDArray[np.int64]
    active: NDArray[Any]
    candidate: NDArray[Any]
    """A scratch buffer for one hypothesis."""
    predictions: NDArray[Any]
    slots: NDArray[Any]
    states: NDArray[np.float32]
    """The predictor state of each slot. Hypotheses with equal tokens share one."""
    links: NDArray[Any]
    cursor: NDArray[Any]
    score_threshold: float
    max_iterations: int
    merges_by_word: bool


@compile_inline
def _get_unboosted_score(scorers: Scorers, hypothesis: Any) -> float:
    return float(hypothesis.score - scorers.fsa.states[hypothesis.state].partial_boost)


@compile_kernel
def activate_hypotheses(beam: Beam, scorers: Scorers) -> None:
    """Move the hypotheses queued at the current frame to `beam.active`.

    If there are none, advance the frame.
    """
    cursor = beam.cursor[0]
    cursor.clock += 1
    cursor.iteration += 1
    cursor.active_count = cursor.prediction_count = 0
    current_index = cursor.frame % len(beam.counts)
    min_score, cursor.best_score = cursor.best_score - beam.score_threshold, -np.inf
    for ring_index in range(len(beam.counts)):
        for hypothesis in beam.queued[ring_index, : beam.counts[ring_index]]:
            beam.slots[hypothesis.slot].last_used = cursor.clock
            if ring_index != current_index:
                cursor.best_score = max(
                    cursor.best_score, _get_unboosted_score(scorers, hypothesis)
                )
            elif hypothesis.score >= min_score:
                beam.active[cursor.active_count] = hypothesis
                cursor.active_count += 1
    beam.counts[current_index] = 0
    for hypothesis in beam.active[: cursor.active_count]:
        if hypothesis.token != NONE:
            _assign_slot(beam, hypothesis)
            _append_link(beam, hypothesis)
    if cursor.active_count == 0:
        cursor.frame += 1
        cursor.iteration = 0


@compile_inline
def _assign_slot(beam: Beam, hypothesis: Any) -> None:
    """Assign the slot that has the hypothesis's state, or else evict the least recently used one
    and queue a prediction for it."""
    cursor, lru_slot = beam.cursor[0], 0
    for slot in range(len(beam.slots)):
        if beam.slots[slot].text_hash == hypothesis.text_hash:
            hypothesis.slot, beam.slots[slot].last_used = slot, cursor.clock
            return
        if beam.slots[slot].last_used < beam.slots[lru_slot].last_used:
            lru_slot = slot
    new = beam.predictions[cursor.prediction_count]
    new.slot, new.from_slot, new.token = lru_slot, hypothesis.slot, hypothesis.token
    cursor.prediction_count += 1
    beam.slots[lru_slot].text_hash, beam.slots[lru_slot].last_used = (
        hypothesis.text_hash,
        cursor.clock,
    )
    hypothesis.slot = lru_slot


@compile_inline
def _append_link(beam: Beam, hypothesis: Any) -> None:
    cursor = beam.cursor[0]
    link = beam.links[cursor.link_count]
    link.parent, link.token, link.frame = hypothesis.link, hypothesis.token, hypothesis.frame
    link.duration, link.log_prob = hypothesis.duration, hypothesis.log_prob
    hypothesis.link, hypothesis.token = cursor.link_count, NONE
    cursor.link_count += 1


@compile_kernel
def expand_hypothesis(
    beam: Beam,
    scorers: Scorers,
    row: int,
    token_log_probs: NDArray[np.float32],
    duration_log_probs: NDArray[np.float32],
) -> None:
    """Queue the successors of `beam.active[row]`.

    `token_log_probs` has blank last, and `duration_log_probs` is for the durations 0, 1, 2...
    """
    cursor, source, blank = beam.cursor[0], beam.active[row], len(token_log_probs) - 1
    beam.candidate[0] = source
    for duration in range(len(duration_log_probs)):  # Blank advances by at least one frame.
        penalty = scorers.blank_penalty * max(duration, 1)
        beam.candidate[0].score = (
            source.score + token_log_probs[blank] + duration_log_probs[duration] - penalty
        )
        beam.candidate[0].scorer_score = source.scorer_score - penalty
        _queue_candidate(beam, scorers, max(duration, 1))
    best_token = 0
    for token in range(blank):
        if token_log_probs[token] > token_log_probs[best_token]:
            best_token = token
    # The best token goes first, which tightens the pruning threshold.
    _emit_token(beam, scorers, row, best_token, token_log_probs[best_token], duration_log_probs)
    max_score = beam.score_threshold + max(scorers.trigram.word_bonus, 0.0) + source.score
    for token in range(blank):
        headroom = token_log_probs[token] + max_score - cursor.best_score
        if (
            headroom + scorers.fsa.max_token_gain >= 0
            and token != best_token
            and headroom + get_fsa_weight(scorers, source, token) >= 0
        ):
            _emit_token(beam, scorers, row, token, token_log_probs[token], duration_log_probs)


@compile_kernel
def _emit_token(
    beam: Beam,
    scorers: Scorers,
    row: int,
    token: int,
    log_prob: float,
    duration_log_probs: NDArray[np.float32],
) -> None:
    cursor, source = beam.cursor[0], beam.active[row]
    beam.candidate[0] = source
    new = beam.candidate[0]
    scorer_score = consume_token(scorers, new, token)
    new.scorer_score += scorer_score
    new.text_hash = extend_hash(source.text_hash, token)
    new.token, new.frame, new.log_prob = token, cursor.frame, log_prob
    is_repeat = source.link != NONE and beam.links[source.link].token == token
    min_duration = MIN_REPEAT_DURATION if is_repeat and source.word == new.word != 0 else 0
    for duration in range(len(duration_log_probs)):
        new.duration = min(max(duration, min_duration), len(duration_log_probs) - 1)
        new.score = source.score + log_prob + scorer_score + duration_log_probs[duration]
        if new.duration or cursor.iteration < beam.max_iterations:
            _queue_candidate(beam, scorers, new.duration)


@compile_kernel
def _queue_candidate(beam: Beam, scorers: Scorers, duration: int) -> None:
    """Queue `beam.candidate`, `duration` frames ahead.

    It merges with an equal hypothesis, takes a free entry, or replaces the worst one.
    """
    cursor, new = beam.cursor[0], beam.candidate[0]
    if new.score == -np.inf or new.score < cursor.best_score - beam.score_threshold:
        return
    ring_index = (cursor.frame + duration) % len(beam.counts)
    queue, target_index, total = beam.queued[ring_index], beam.counts[ring_index], new.score
    for index in range(beam.counts[ring_index]):
        if queue[index].text_hash == new.text_hash or (
            beam.merges_by_word and queue[index].word == new.word
        ):
            target_index, total = index, np.logaddexp(queue[index].score, new.score)
    if target_index == len(queue):
        target_index = _find_worst(scorers, queue, new)
        if target_index == NONE:
            return
        queue[target_index] = new
    elif target_index == beam.counts[ring_index]:
        beam.counts[ring_index] += 1
        queue[target_index] = new
    elif new.score > queue[target_index].score:  # The better one supplies the frame times.
        queue[target_index] = new
    queue[target_index].score = total
    cursor.best_score = max(cursor.best_score, _get_unboosted_score(scorers, queue[target_index]))


@compile_inline
def _find_worst(scorers: Scorers, queue: NDArray[Any], new: Any) -> int:
    """Return the index of the hypothesis to evict, or NONE if `new` is the worst.

    The best without partial boosts is never evicted, since every partial match may fail.
    """
    protected, best_unboosted = NONE, _get_unboosted_score(scorers, new)
    for index in range(len(queue)):
        if _get_unboosted_score(scorers, queue[index]) >= best_unboosted:
            protected, best_unboosted = index, _get_unboosted_score(scorers, queue[index])
    worst, min_score = NONE, np.inf if protected == NONE else new.score
    for index in range(len(queue)):
        if index != protected and queue[index].score < min_score:
            worst, min_score = index, queue[index].score
    return worst


@compile_kernel
def finish_hypotheses(scorers: Scorers, hypotheses: NDArray[Any]) -> None:
    for hypothesis in hypotheses:
        scorer_score = score_text_end(scorers, hypothesis)
        hypothesis.scorer_score += scorer_score
        hypothesis.score += scorer_score


@compile_kernel
def trace_back(links: NDArray[Any], hypothesis: Any, path: NDArray[Any]) -> int:
    """Write the hypothesis's emissions to the end of `path`, and return the first one's index."""
    index, link = len(path), hypothesis.link
    if hypothesis.token != NONE:
        index -= 1
        path[index].token, path[index].frame = hypothesis.token, hypothesis.frame
        path[index].duration, path[index].log_prob = hypothesis.duration, hypothesis.log_prob
    while link != NONE:
        index -= 1
        path[index] = links[link]
        link = links[link].parent
    return index
