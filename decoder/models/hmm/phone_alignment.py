"""Forced alignment of a transcript's words, phones and phone centres."""

from collections.abc import Sequence

import numpy as np

from kiku.decoder.models.hmm.alignment_graph import AlignmentGraph
from kiku.decoder.models.hmm.centres import CENTRE_CONTEXT_FRAMES, compute_centre_likelihoods
from kiku.decoder.models.hmm.model import Model
from kiku.decoder.models.hmm.tying import CENTRE_STATE, PHONE, POSITION, STATES_PER_PHONE
from kiku.decoder.models.interface import Phone
from kiku.decoder.search.viterbi.mixtures import CANDIDATE_COLUMN, FEATURE_DIM
from kiku.decoder.search.viterbi.network import Scores
from kiku.decoder.search.viterbi.search import PathWord
from kiku.decoder.search.viterbi.topology import Spelling
from kiku.dsp.cepstra import HOP_SAMPLES
from kiku.dsp.resampling import SAMPLE_RATE


def align_phones(
    model: Model, scores: Scores, words: Sequence[str], pronunciations: Sequence[Sequence[Spelling]]
) -> tuple[list[PathWord], list[tuple[Phone, ...]]]:
    """Return the words and the phones of each. Both are empty if no path matches the frames."""
    graph = AlignmentGraph(pronunciations)
    units, with_centres = model.tying.get_units(graph.states), bool(model.tuning.centre_weight)
    visits = graph.align_frames(
        scores, units, model.self_loop_probs, model.emissions, with_centres=with_centres
    )
    if visits is None:
        return [], []
    boundaries = [*visits.starts.tolist(), len(scores)]
    cumulative_scores = [*visits.cumulative_scores.tolist(), float(visits.cumulative_scores[-1])]
    states = graph.states[visits.states]
    phone_start_visits: list[list[int]] = [[] for _ in words]
    for visit in np.flatnonzero(states[:, POSITION] == 0).tolist():
        phone_start_visits[graph.word_indices[visits.states[visit]]].append(visit)

    def build_phone(visit: int) -> Phone:
        phone, start, end = (
            states[visit, PHONE],
            boundaries[visit],
            boundaries[visit + STATES_PER_PHONE],
        )
        centre = boundaries[visit + CENTRE_STATE]
        if not model.between_centres:
            centre = _find_centre_frame(model, scores, phone, start, end)
        times = (
            round(frame * HOP_SAMPLES / SAMPLE_RATE, 3) for frame in (start, end, centre + 0.5)
        )
        return Phone(model.pronouncer.phones[phone], *times)

    spans = [(each[0], each[-1] + STATES_PER_PHONE) for each in phone_start_visits]
    path_words = [
        PathWord(
            words[n],
            n,
            False,
            False,
            boundaries[a],
            boundaries[b],
            cumulative_scores[b] - cumulative_scores[a],
            0.0,
        )
        for n, (a, b) in enumerate(spans)
    ]
    return path_words, [tuple(map(build_phone, each)) for each in phone_start_visits]


def _find_centre_frame(model: Model, scores: Scores, phone: int, start: int, end: int) -> int:
    left_context = min(start, CENTRE_CONTEXT_FRAMES)
    candidate = model.candidates[int(scores[start, CANDIDATE_COLUMN])]
    likelihoods = compute_centre_likelihoods(
        candidate, scores[start - left_context : end + CENTRE_CONTEXT_FRAMES, -FEATURE_DIM:]
    )
    return start + int(likelihoods[left_context : left_context + end - start, phone].argmax())
