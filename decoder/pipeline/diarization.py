"""Speaker diarization: labels each word of a final, online or over a complete recording."""

import dataclasses
import itertools
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, Protocol

import numpy as np

from kiku.decoder.errors import ModelError
from kiku.decoder.hypothesis import Hypothesis
from kiku.decoder.models.interface import SpeechModel
from kiku.decoder.options import MAX_SPEAKERS, NO_DIARIZATION_MESSAGE, StreamOptions
from kiku.decoder.pipeline.speaker_clustering import (
    DEFAULT_CONFIG,
    DiarizationConfig,
    SpeakerSegment,
    TransitionCounts,
    WordEmbeddings,
    cluster_segments,
    merge_segments,
)
from kiku.dsp.errors import AudioError


class _HasWords(Protocol):
    """A `Hypothesis`, or the event built from it."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def words(self) -> tuple[Any, ...]: ...


EmbeddedHypothesis = tuple[Hypothesis, WordEmbeddings | None]
"""The embeddings are None for a partial, and for a final without words."""

_RECENT_SEGMENT_COUNT = 40
"""Segments that are reclustered at each final. More cost time, and correct older errors."""
_MAX_CLUSTERED_SEGMENTS = 1000
"""Offline clustering uses only this many of the longest segments, since it takes cubic time."""
_REFINEMENT_COUNT = 2


def check_diarization(model: SpeechModel, options: StreamOptions) -> None:
    if options.has_diarization and not model.supports_diarization:
        raise ModelError(NO_DIARIZATION_MESSAGE)


class OnlineDiarizer:
    """Online diarization of a stream's finals, in order and in bounded memory.

    The clusters are recomputed at each final, so an early error does not persist. Each cluster
    inherits the label that most of its speech had.
    """

    def __init__(self, options: StreamOptions, config: DiarizationConfig = DEFAULT_CONFIG) -> None:
        self._is_enabled = options.has_diarization
        self._max_speakers, self._config = _apply_speaker_count(options, config)
        self._recent: deque[tuple[int, SpeakerSegment]] = deque()
        """The recent segments, each with its assigned label."""
        self._older: dict[int, SpeakerSegment] = {}
        """All older segments, merged for each label."""
        self._older_transitions: Counter[tuple[int, int]] = Counter()
        """The transition counts between the labels of `_older`."""
        self._last_older_label: int | None = None
        self._label_count = 0

    def label_hypothesis(
        self, hypothesis: Hypothesis, embeddings: WordEmbeddings | None
    ) -> Hypothesis:
        if not (embeddings and self._is_enabled):
            return hypothesis
        return _set_speakers(hypothesis, self.assign_labels(embeddings))

    def assign_labels(self, words: WordEmbeddings) -> list[int]:
        labelled_segments = [*self._older.items(), *self._recent]
        segments = [*(segment for _, segment in labelled_segments), *words.segments]
        transitions = self._count_transitions(len(segments))
        clusters = cluster_segments(segments, transitions, self._max_speakers, self._config)
        path = words.assign_speakers(
            [merge_segments([segments[i] for i in cluster]) for cluster in clusters]
        ).tolist()
        label_by_cluster = _inherit_labels(clusters, labelled_segments)
        for cluster in path:
            if cluster not in label_by_cluster:
                label_by_cluster[cluster] = self._allocate_label(label_by_cluster.values())
        labels = [label_by_cluster[cluster] for cluster in path]
        for run, segment in zip(words.runs, words.segments, strict=True):
            self._recent.append(
                (int(np.bincount(labels[run], words.durations_s[run]).argmax()), segment)
            )
        label_by_segment = {
            i: label for cluster, label in label_by_cluster.items() for i in clusters[cluster]
        }
        for index in range(len(self._older), len(segments) - _RECENT_SEGMENT_COUNT):
            previous_label, segment = self._recent.popleft()
            label = label_by_segment.get(index, previous_label)
            older = self._older.get(label)
            self._older[label] = merge_segments([older, segment]) if older else segment
            if self._last_older_label is not None:
                self._older_transitions[self._last_older_label, label] += 1
            self._last_older_label = label
        return labels

    def _count_transitions(self, segment_count: int) -> TransitionCounts:
        """Return the counts for the segments of `_older`, followed by the later ones."""
        indices = {label: index for index, label in enumerate(self._older)}
        counts = Counter(itertools.pairwise(range(len(indices), segment_count)))
        for (first, second), count in self._older_transitions.items():
            counts[indices[first], indices[second]] = count
        return counts

    def _allocate_label(self, used_labels: Iterable[int]) -> int:
        if self._label_count == self._max_speakers:
            return min(set(range(self._max_speakers)).difference(used_labels))
        self._label_count += 1
        return self._label_count - 1


def diarize_recording[Final: _HasWords](
    finals: Iterable[tuple[Final, WordEmbeddings | None]], options: StreamOptions
) -> Iterator[Final]:
    results: list[tuple[Final, WordEmbeddings | None]] = []
    audio_error = None
    try:
        results.extend(finals)
    except AudioError as error:  # still label the words before the error
        audio_error = error
    labels = iter(
        assign_offline_labels([embeddings for _, embeddings in results if embeddings], options)
    )
    for final, embeddings in results:
        yield _set_speakers(final, next(labels)) if embeddings else final
    if audio_error:
        raise audio_error


def assign_offline_labels(
    utterances: Sequence[WordEmbeddings],
    options: StreamOptions,
    config: DiarizationConfig = DEFAULT_CONFIG,
) -> list[list[int]]:
    if not utterances:
        return []
    segments = [segment for words in utterances for segment in words.segments]
    by_duration = np.argsort([-segment.duration_s for segment in segments], stable=True)
    segments = [segments[index] for index in np.sort(by_duration[:_MAX_CLUSTERED_SEGMENTS])]
    sequence: Iterable[int] = range(len(segments))
    max_speakers, config = _apply_speaker_count(options, config)
    for _ in range(_REFINEMENT_COUNT):
        transitions = Counter(itertools.pairwise(sequence))
        clusters = cluster_segments(segments, transitions, max_speakers, config)
        speakers = [merge_segments([segments[index] for index in cluster]) for cluster in clusters]
        paths = [words.assign_speakers(speakers) for words in utterances]
        parts: dict[int, list[SpeakerSegment]] = {}
        for words, path in zip(utterances, paths, strict=True):
            for speaker in np.unique(path):
                parts.setdefault(speaker, []).append(words.pool_words(path == speaker))
        segments = [merge_segments(parts[speaker]) for speaker in sorted(parts)]
        sequence = np.searchsorted(sorted(parts), np.concatenate(paths)).tolist()
    label_by_cluster: dict[int, int] = {}
    return [
        [label_by_cluster.setdefault(speaker, len(label_by_cluster)) for speaker in path]
        for path in paths
    ]


def _set_speakers[Final: _HasWords](final: Final, labels: Sequence[int]) -> Final:
    pairs = zip(final.words, labels, strict=True)
    words = tuple(dataclasses.replace(word, speaker=label) for word, label in pairs)
    return dataclasses.replace(final, words=words)


def _apply_speaker_count(
    options: StreamOptions, config: DiarizationConfig
) -> tuple[int, DiarizationConfig]:
    """Return the maximum speaker count, and `config` with the thresholds for it."""
    if not isinstance(options.speakers, int):
        return MAX_SPEAKERS, config
    distance = config.min_distance_with_count
    return options.speakers, dataclasses.replace(
        config, min_distance=distance, drift_distance=distance, selection_variance=0.0
    )


def _inherit_labels(
    clusters: Sequence[list[int]], labelled_segments: Sequence[tuple[int, SpeakerSegment]]
) -> dict[int, int]:
    """Give each label to the unlabelled cluster that has most of its speech."""
    seconds: dict[tuple[int, int], float] = {}
    for cluster, members in enumerate(clusters):
        for label, segment in (
            labelled_segments[index] for index in members if index < len(labelled_segments)
        ):
            seconds[cluster, label] = seconds.get((cluster, label), 0) + segment.duration_s
    label_by_cluster: dict[int, int] = {}
    for cluster, label in sorted(seconds, key=seconds.__getitem__, reverse=True):
        if cluster not in label_by_cluster and label not in label_by_cluster.values():
            label_by_cluster[cluster] = label
    return label_by_cluster
