"""The held-out set, on which the error rate is measured and word confidences are fitted."""

import dataclasses
import hashlib
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.models.hmm.acoustic import HmmAcoustic
from kiku.decoder.models.hmm.confidence import PRIOR_WEIGHTS, compute_word_features
from kiku.decoder.models.hmm.model import Model
from kiku.decoder.models.linear_model import LinearModel
from kiku.decoder.search.viterbi.search import PathWord, Search
from kiku.training.fitting.logistic import Examples, fit_logistic
from kiku.training.hmm.corpus import FRAMES_PER_SECOND, Recording
from kiku.training.scoring import ErrorCounts

_MAX_FRAMES = 10 * 60 * FRAMES_PER_SECOND
_MIN_SPEAKERS = 10
_PRIOR_STRENGTH = 3.0
_THRESHOLD_PER_ACCURACY = 0.35


class DecodingResult(NamedTuple):
    words: list[PathWord]
    is_correct: list[bool]
    counts: ErrorCounts


def split_recordings(
    recordings: list[Recording], held_out_fraction: float
) -> tuple[list[Recording], list[Recording]]:
    """Return the training and held-out sets, which are speaker-disjoint given enough speakers."""
    by_speaker = len({each.example.utterance.speaker for each in recordings}) >= _MIN_SPEAKERS
    groups: dict[str, list[Recording]] = defaultdict(list)
    for each in recordings:
        utterance = each.example.utterance
        groups[utterance.speaker if by_speaker else utterance.id].append(each)
    target_frame_count = min(
        held_out_fraction * sum(len(each.mels) for each in recordings), _MAX_FRAMES
    )
    held_out: list[Recording] = []
    frame_count = 0
    for name in sorted(groups, key=lambda name: hashlib.sha256(name.encode()).digest()):
        size = sum(len(each.mels) for each in groups[name])
        if frame_count < target_frame_count and frame_count + size <= 1.5 * target_frame_count:
            held_out += groups.pop(name)
            frame_count += size
    return [each for group in groups.values() for each in group], held_out


def evaluate_recording(
    first_pass: FirstPass, recording: Recording, reference: Sequence[str]
) -> DecodingResult:
    assert isinstance(first_pass.acoustic, HmmAcoustic)
    search = Search(first_pass.graph, first_pass.options)
    search.decode_frames(first_pass.acoustic.score_mels(recording.mels.astype(np.float32)))
    paths = search.get_final_paths()
    words = [
        word for word in (paths[0].words if paths else search.get_best_partial()) if not word.filler
    ]
    edits = Levenshtein.editops(reference, [word.text for word in words])
    error_indices = {edit.dest_pos for edit in edits if edit.tag != "delete"}
    tags = [edit.tag for edit in edits]
    counts = ErrorCounts(len(reference), *map(tags.count, ("replace", "delete", "insert")))
    return DecodingResult(
        words, [index not in error_indices for index in range(len(words))], counts
    )


def calibrate_confidence(model: Model, results: Sequence[DecodingResult]) -> Model:
    """Return `model` with fitted confidences, and `least_confidence` scaled by its accuracy."""
    if not (is_correct := [each for result in results for each in result.is_correct]):
        return model
    min_confidence = round(_THRESHOLD_PER_ACCURACY * sum(is_correct) / len(is_correct), 2)
    tuning = dataclasses.replace(model.tuning, least_confidence=min_confidence)
    return dataclasses.replace(model, confidence=_fit_confidence(results), tuning=tuning)


def _fit_confidence(results: Sequence[DecodingResult]) -> LinearModel:
    examples = [
        Examples(compute_word_features(each.words), each.is_correct)
        for each in results
        if each.words
    ]
    return fit_logistic(examples, _PRIOR_STRENGTH, PRIOR_WEIGHTS)
