"""The Python interface of the Viterbi beam search."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.lm.automaton import EMPTY_CONTEXT
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.search.viterbi import kernels
from kiku.decoder.search.viterbi.history import (
    ROOT,
    collect_garbage,
    create_history,
    keep_descendants,
    trace_back,
)
from kiku.decoder.search.viterbi.network import NONE, Label, Network
from kiku.decoder.search.viterbi.tokens import TOKEN, create_pool


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    lm_weight: float = 1.2
    """α, the weight of the language model relative to the acoustic model."""
    max_active_paths: int = 512
    """Hypotheses kept per frame. CPU time grows with it; too few can prune the best path."""
    beam: float = 14.0
    """A hypothesis that scores this far below the best is pruned, regardless of the count."""
    blank_skip_threshold: float = 8.0
    """A frame in which blank exceeds every other unit by this much is treated as blank only."""


class Graph(NamedTuple):
    """The read-only inputs of a search, which any number of searches can share."""

    network: Network
    labels: Sequence[Label]
    unit_names: Sequence[str]
    language_model: LanguageModel


class PathWord(NamedTuple):
    text: str
    label: int
    filler: bool
    spelled: bool
    start: int
    """In frames."""
    end: int
    acoustic_score: float
    """The acoustic log probability of its frames and of the gap before it."""
    lm_log_prob: float


class Path(NamedTuple):
    words: list[PathWord]
    score: float


class Search:
    """Maximises  Σ log P_acoustic(w) + α Σ log P(w | two previous words)  frame by frame.

    A hypothesis is a language model history, a network state and a score. Two with the same history
    and state are recombined. Each has a backpointer to its words, so the best text is known at
    every frame. Pauses and fillers are matched like words, but are not part of the trigram history.
    """

    def __init__(
        self,
        graph: Graph,
        options: SearchOptions,
        *,
        starts_sentence: bool = True,
        keep_nbest: bool = False,
    ) -> None:
        self._graph = graph
        self._parameters = kernels.SearchParameters(
            float(options.lm_weight),
            float(options.beam),
            float(options.blank_skip_threshold),
            keep_nbest,
        )
        self._beam = kernels.Beam(
            active=np.zeros(options.max_active_paths + 1, TOKEN),  # one spare, for swapping
            junction_tokens=create_pool(2 * options.max_active_paths),
            next_tokens=create_pool(4 * options.max_active_paths),
            history=create_history(16 * options.max_active_paths),
            junction_bounds=np.zeros(graph.network.junction_count, kernels.CACHED_SCORE),
            unit_scores=np.zeros(graph.network.emissions.unit_count, kernels.CACHED_SCORE),
            clock=np.zeros(1, np.int64),
            progress=np.zeros(1, kernels.PROGRESS),
        )
        start_token = self._beam.active[0]
        start_token["state"], start_token["link"], start_token["start"], start_token["label"] = (
            graph.network.start,
            ROOT,
            -1,
            NONE,
        )
        start_token["context"] = (
            graph.language_model.start_context if starts_sentence else EMPTY_CONTEXT
        )
        self._active_count = 1

    @property
    def _active_count(self) -> int:
        return int(self._beam.progress["active_count"][0])

    @_active_count.setter
    def _active_count(self, count: int) -> None:
        self._beam.progress["active_count"] = count

    @property
    def frame_count(self) -> int:
        return int(self._beam.progress["frame"][0])

    def decode_frames(self, scores: NDArray[np.float32]) -> None:
        """Search more frames of log scores, shaped (frames, units)."""
        scores = np.ascontiguousarray(scores, np.float32)
        while len(scores := scores[kernels.search_frames(*self._get_kernel_arguments(), scores) :]):
            self._grow_history()

    def copy_from(self, other: Search) -> None:
        """Replace this search's hypotheses with a copy of those of `other`."""
        source = other._beam
        size = source.history.size[0]
        while len(self._beam.history.links) < len(source.history.links):
            self._grow_history()
        self._beam.history.links[:size] = source.history.links[:size]
        self._beam.history.size[0] = size
        self._beam.active[: other._active_count] = source.active[: other._active_count]
        self._beam.progress[:] = source.progress

    def commit_words(self, before_frame: int) -> int:
        """Commit the best path's words that end by `before_frame`, and return their count.

        Hypotheses that disagree with those words are pruned.
        """
        beam = self._beam
        chain = self._trace_links(int(beam.active[0]["link"]))
        links = beam.history.links[chain]
        committed_links = chain[(links["spelled"] == 0) & (links["end"] <= before_frame)]
        ancestor = int(committed_links[-1]) if len(committed_links) else ROOT
        self._active_count = keep_descendants(
            beam.history, beam.active, self._active_count, ancestor
        )
        collect_garbage(beam.history, beam.active, self._active_count)
        return len(committed_links)

    def get_best_partial(self) -> list[PathWord]:
        """Return the best hypothesis, including its current word if complete and in the lexicon."""
        final_tokens = self._get_final_tokens(min(1, self._active_count), NONE)
        completed_words = self._trace_words(int(self._beam.active[0]["link"]))
        if len(final_tokens) and (
            extended_words := self._trace_words(int(final_tokens[0]["link"]))
        ):
            return completed_words if extended_words[-1].spelled else extended_words
        return completed_words

    def get_final_paths(self, *, ends_sentence: bool = True, count: int = 1) -> list[Path]:
        """Return up to `count` complete paths, best first. The list can be empty."""
        end_word = self._graph.language_model.end_word if ends_sentence else NONE
        return [
            Path(self._trace_words(int(token["link"])), float(token["rank"]))
            for token in self._get_final_tokens(self._active_count, end_word)[:count]
        ]

    def get_best_history(self) -> NDArray[Any]:
        """Return the `LINK` records of the best complete path, empty if there is none."""
        final_tokens = self._get_final_tokens(self._active_count, NONE)
        return self._beam.history.links[
            self._trace_links(int(final_tokens[0]["link"]) if len(final_tokens) else ROOT)
        ]

    def _get_kernel_arguments(self) -> tuple[Network, Any, kernels.SearchParameters, kernels.Beam]:
        return (
            self._graph.network,
            self._graph.language_model.automaton,
            self._parameters,
            self._beam,
        )

    def _get_final_tokens(self, token_count: int, end_word: int) -> NDArray[Any]:
        while not kernels.reserve_history(self._beam):
            self._grow_history()
        kernels.finalize_tokens(*self._get_kernel_arguments(), token_count, end_word)
        pool = self._beam.next_tokens
        tokens = pool.tokens[: pool.state["size"][0]]
        return tokens[np.argsort(-tokens["rank"], kind="stable")]

    def _grow_history(self) -> None:
        old = self._beam.history
        history = create_history(2 * len(old.links))
        history.links[: len(old.links)] = old.links
        history.size[:] = old.size
        self._beam = self._beam._replace(history=history)

    def _trace_links(self, link: int) -> NDArray[np.int32]:
        history = self._beam.history
        return history.marks[: trace_back(history, link)][::-1].copy()

    def _trace_words(self, link: int) -> list[PathWord]:
        words = []
        letters = ""
        for _, label, spelled, *word_fields in self._beam.history.links[
            self._trace_links(link)
        ].tolist():
            if spelled:
                letters += self._graph.unit_names[label]
            else:
                text, filler = self._graph.labels[label]
                words.append(PathWord(text or letters, label, filler, not text, *word_fields))
                letters = ""
        return words


def find_best_path(
    graph: Graph, options: SearchOptions, scores: NDArray[np.float32]
) -> Path | None:
    """Return the best complete path through `graph`, or None if there is none."""
    search = Search(graph, options)
    search.decode_frames(scores)
    return next(iter(search.get_final_paths()), None)
