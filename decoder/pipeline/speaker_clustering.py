"""Speaker change detection within an utterance, and agglomerative clustering of the segments.

Distances are squared Euclidean, between speaker embeddings. Nothing here uses `@`, which would
start the BLAS thread pool.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.hypothesis import Word
from kiku.decoder.text.punctuation import is_sentence_end

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
TransitionCounts = Mapping[tuple[int, int], int]
"""For a pair of segment indices, how often the second directly follows the first."""


@dataclass(frozen=True, kw_only=True)
class DiarizationConfig:
    min_distance: float = 0.4
    """Between two speakers. Lower splits one speaker in two; higher merges similar speakers."""
    drift_distance: float = 0.8
    """How far one speaker's embeddings can move between passages, mainly because the encoder's
    input is normalized in each window. It does not apply to clusters that take turns."""
    transition_prior: float = 1.0
    """Added to a cluster's transition count, so that a single transition is no dialogue."""
    drift_interval_s: float = 20.0
    """Drift alone can cause one transition in this much speech."""
    min_distance_with_count: float = 0.3
    """Replaces both distances when the speaker count is given."""
    segment_variance: float = 0.12
    """The expected distance of a segment from its speaker, due to prosody and context."""
    phonetic_variance: float = 0.4
    """The extra distance of a one-second segment, due to its phonetic content."""
    short_run_variance: float = 0.2
    """Divided by a run's squared duration: a lone "yeah" is atypical, however often it recurs."""
    selection_variance: float = 0.12
    """Multiplied by -log of each cluster's fraction of a pair's speech: the smaller that
    fraction, the further one speaker's most atypical speech lies from the rest."""
    min_speech_fraction: float = 0.02
    """A speaker's minimum fraction of the speech. Late on, an outlier is rarely a new speaker."""
    sufficient_speech_s: float = 2.0
    """A cluster with this much speech is a speaker, whatever its fraction."""
    boundary_change_cost: float = 0.15
    """The cost of a speaker change after a sentence or a pause, in distance × seconds."""
    mid_phrase_change_cost: float = 0.8
    """The cost elsewhere. Lower detects more interruptions, and mislabels more single words."""
    new_segment_cost: float = 0.4
    """Added to the cost in change detection, where the next speaker is not yet known."""
    min_pause_s: float = 0.25
    word_duration_range_s: tuple[float, float] = (0.08, 0.6)
    """The bounds on a word's weight, in seconds. A longer word includes silence."""


DEFAULT_CONFIG = DiarizationConfig()


class SpeakerSegment(NamedTuple):
    """Speech of one speaker: a run of consecutive words, or several runs merged."""

    embedding: Floats
    duration_s: float
    run_s: float
    """The duration-weighted mean duration of its runs."""


def merge_segments(segments: Sequence[SpeakerSegment]) -> SpeakerSegment:
    embeddings, durations_s, run_s = map(np.array, zip(*segments, strict=True))
    weights = durations_s / durations_s.sum()
    return SpeakerSegment(
        (embeddings * weights[:, None]).sum(axis=0), durations_s.sum(), (run_s * weights).sum()
    )


def _estimate_variance(segment: SpeakerSegment, config: DiarizationConfig) -> float:
    """Return the expected distance of `segment` from its speaker's centroid."""
    sampling_variance = (
        config.segment_variance * segment.run_s + config.phonetic_variance
    ) / segment.duration_s
    return sampling_variance + config.short_run_variance / segment.run_s**2


class WordEmbeddings:
    """The speaker embeddings of one utterance's words, of which there is at least one."""

    def __init__(
        self,
        words: Sequence[Word],
        embeddings: NDArray[np.float32],
        config: DiarizationConfig = DEFAULT_CONFIG,
    ) -> None:
        self.embeddings = embeddings
        self.durations_s = np.clip(
            [word.end - word.start for word in words], *config.word_duration_range_s
        )
        is_break = [
            is_sentence_end(previous.word) or word.start - previous.end >= config.min_pause_s
            for previous, word in itertools.pairwise(words)
        ]
        self._change_costs = np.where(
            [True, *is_break], config.boundary_change_cost, config.mid_phrase_change_cost
        )
        self.runs = self._detect_changes(config.new_segment_cost)
        """The word indices of each segment."""
        self.segments = [self.pool_words(run) for run in self.runs]

    def pool_words(self, words: slice | NDArray[np.bool_]) -> SpeakerSegment:
        durations_s = self.durations_s[words]
        embedding, total_s = (
            np.average(self.embeddings[words], axis=0, weights=durations_s),
            durations_s.sum(),
        )
        return SpeakerSegment(embedding, total_s, total_s)

    def assign_speakers(self, speakers: Sequence[SpeakerSegment]) -> Indices:
        """Return each word's speaker index, by a Viterbi search over distance and change costs."""
        costs = _compute_distances(
            self.embeddings, np.array([segment.embedding for segment in speakers])
        )
        costs *= self.durations_s[:, None]
        for word in range(1, len(costs)):
            previous = costs[word - 1]
            costs[word] += np.minimum(previous, previous.min() + self._change_costs[word])
        path: Indices = costs.argmin(axis=1)
        for word in range(len(costs) - 1, 0, -1):
            previous = costs[word - 1]
            if previous[path[word]] <= previous.min() + self._change_costs[word]:
                path[word - 1] = path[word]
        return path

    def _detect_changes(self, new_segment_cost: float) -> list[slice]:
        """Return the segmentation that minimizes within-segment variance plus change costs."""
        sums = np.cumsum(
            np.pad(self.embeddings * self.durations_s[:, None], ((1, 0), (0, 0))), axis=0
        )
        times = np.cumsum([0, *self.durations_s])
        gains, starts = np.zeros(len(times)), np.zeros(len(times), int)
        for end in range(1, len(times)):
            fits = np.square(sums[end] - sums[:end]).sum(axis=1) / (times[end] - times[:end])
            totals = gains[:end] + fits - self._change_costs[:end] - new_segment_cost
            starts[end], gains[end] = totals.argmax(), totals.max()
        boundaries = [len(self.durations_s)]
        while boundaries[-1]:
            boundaries.append(starts[boundaries[-1]])
        return list(itertools.starmap(slice, itertools.pairwise(reversed(boundaries))))


def cluster_segments(
    segments: Sequence[SpeakerSegment],
    transition_counts: TransitionCounts,
    max_speakers: int,
    config: DiarizationConfig,
) -> list[list[int]]:
    """Return the segment indices of each speaker, by agglomerative clustering.

    A pair's score is its distance over that expected within one speaker: the variance of both, the
    selection variance and `drift_distance` × (1 - alternation), but at least `min_distance`. The
    alternation is the pair's transition count over the smaller of their baselines. A baseline is
    all transitions of a cluster, plus those that drift could explain.

    The pair with the lowest score is merged while that is below 1, and a cluster with too little
    speech is dropped. Beyond `max_speakers`, Ward's criterion selects the pair, so that a few
    outlying words take no speaker's label.
    """
    merged_segments = list(segments)
    embeddings = np.array([segment.embedding for segment in segments])
    clusters = {index: [index] for index in range(len(segments))}
    is_removed = np.zeros(len(segments), bool)
    durations_s = np.array([segment.duration_s for segment in segments])
    variances = np.array([_estimate_variance(segment, config) for segment in segments])

    transitions = np.zeros((len(segments), len(segments)))
    for (first, second), count in transition_counts.items():
        transitions[[first, second], [second, first]] += count * (first != second)
    baselines = transitions.sum(axis=1) + durations_s / config.drift_interval_s
    baselines += config.transition_prior

    def compute_scores(cluster: int) -> Floats:
        distances = np.square(embeddings - embeddings[cluster]).sum(axis=1)
        alternation = transitions[cluster] / np.minimum(baselines, baselines[cluster])
        expected = config.drift_distance * (1 - alternation) + variances + variances[cluster]
        fractions = durations_s / (durations_s + durations_s[cluster])
        expected -= config.selection_variance * np.log(fractions * (1 - fractions))
        row: Floats = distances / np.maximum(expected, config.min_distance)
        row[is_removed] = row[cluster] = np.inf
        return row

    scores = np.array([compute_scores(cluster) for cluster in clusters])

    def remove_cluster(cluster: int) -> None:
        del clusters[cluster]
        is_removed[cluster] = True
        scores[cluster] = scores[:, cluster] = np.inf

    def merge_clusters(kept: int, other: int) -> None:
        clusters[kept] += clusters[other]
        merged_segments[kept] = merged = merge_segments(
            [merged_segments[kept], merged_segments[other]]
        )
        embeddings[kept], durations_s[kept] = merged.embedding, merged.duration_s
        variances[kept] = _estimate_variance(merged, config)
        baselines[kept] += baselines[other] - 2 * transitions[kept, other] - config.transition_prior
        transitions[kept] = transitions[:, kept] = transitions[kept] + transitions[other]
        remove_cluster(other)
        scores[kept] = scores[:, kept] = compute_scores(kept)

    def compute_ward_cost(pair: tuple[int, int]) -> float:
        distance = np.square(embeddings[pair[0]] - embeddings[pair[1]]).sum()
        return float(distance / (1 / durations_s[pair[0]] + 1 / durations_s[pair[1]]))

    while scores.min() < 1:
        merge_clusters(*divmod(int(scores.argmin()), len(scores)))
    remaining = list(clusters)
    min_duration_s = min(
        config.min_speech_fraction * durations_s[remaining].sum(),
        config.sufficient_speech_s,
        durations_s[remaining].max(),
    )
    for cluster in remaining:
        if durations_s[cluster] < min_duration_s:
            remove_cluster(cluster)
    while len(clusters) > max_speakers:
        merge_clusters(*min(itertools.combinations(clusters, 2), key=compute_ward_cost))
    return list(clusters.values())


def _compute_distances(rows: Floats, others: Floats) -> Floats:
    return np.asarray(np.square(rows[:, None] - others).sum(axis=2))
