"""The first pass: an acoustic model, the Viterbi search, and the scorers of its results."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from kiku.decoder.hypothesis import Word
from kiku.decoder.lm.fillers import Filler
from kiku.decoder.lm.model import LanguageModel, get_empty_language_model
from kiku.decoder.models.framewise.acoustic import AcousticModel
from kiku.decoder.models.framewise.protocols import ConfidenceModel, FinalScoring
from kiku.decoder.models.interface import CancellationCheck, Segment, skip_cancellation_check
from kiku.decoder.search.viterbi.network import Label, Scores
from kiku.decoder.search.viterbi.search import Graph, Path, PathWord, Search, SearchOptions
from kiku.decoder.search.viterbi.topology import Spelling, Topology, WordArc, build_filler_arcs
from kiku.dsp.resampling import SAMPLE_RATE, Samples

if TYPE_CHECKING:
    from kiku.decoder.custom.words.respelling import Match
    from kiku.decoder.models.framewise.hotwords.hotword import Hotword


@dataclass(frozen=True)
class FirstPass:
    """Immutable, and shared by all streams."""

    acoustic: AcousticModel
    topology: Topology
    graph: Graph
    options: SearchOptions
    fillers: Sequence[Filler]
    filler_penalty: float
    confidence_model: ConfidenceModel
    sentence_scorer: SentenceScorer
    final_scoring: FinalScoring | None = None
    misspelling_model: MisspellingModel | None = None
    variants: Mapping[str, Sequence[Spelling]] = field(default_factory=dict)
    """Additional pronunciations, keyed by the lower-case word or phrase."""
    grammar_word_penalty: float = 0.0
    """A word insertion penalty. At 0, an HMM inserts extra words in a grammar's loops."""

    @property
    def frame_s(self) -> float:
        return self.acoustic.frame_samples / SAMPLE_RATE

    def build_timed_words(self, words: Sequence[PathWord], start_s: float) -> tuple[Word, ...]:
        """Return `words` with confidences, and with timestamps offset by `start_s`."""
        confidences = self.confidence_model.predict_confidences(words).tolist() if words else []
        return tuple(
            Word(
                word.text,
                round(start_s + word.start * self.frame_s, 3),
                round(start_s + word.end * self.frame_s, 3),
                confidence,
                word.filler,
            )
            for word, confidence in zip(words, confidences, strict=True)
        )

    def get_spellings(self, text: str) -> list[Spelling]:
        spellings = *self.topology.get_spellings(text), *self.variants.get(text.lower(), ())
        return list(dict.fromkeys(spellings))

    def build_word_graph(
        self,
        arcs: Sequence[WordArc],
        labels: Sequence[Label],
        junction_count: int,
        final_junctions: Sequence[int],
    ) -> Graph:
        """Compile `arcs` into a graph that starts at junction 0 and allows pauses and fillers."""
        topology = self.topology
        loops = build_filler_arcs(
            self.fillers, topology, junction_count, len(labels), self.filler_penalty
        )
        network = topology.compile_network([*arcs, *loops], junction_count, final_junctions)
        labels = [*labels, *(Label(filler.text, filler=True) for filler in self.fillers)]
        return Graph(network, labels, topology.unit_names, get_empty_language_model())

    def add_words(self, arcs: Sequence[WordArc], labels: Sequence[Label]) -> FirstPass:
        """Return a copy with more words. Each arc's `label` is an index into `labels`."""
        graph = self.graph
        arcs = [arc._replace(label=arc.label + len(graph.labels)) for arc in arcs]
        network = self.topology.extend_lexicon(graph.network, arcs)
        graph = graph._replace(network=network, labels=[*graph.labels, *labels])
        return dataclasses.replace(self, graph=graph)

    def score_segment(
        self,
        segment: Segment,
        adapted: AcousticModel | None = None,
        check: CancellationCheck = skip_cancellation_check,
    ) -> Scores:
        """Return the full-context scores of `segment`, from the `adapted` model if one is given."""
        acoustic = adapted or self.acoustic
        if self.final_scoring:
            return self.final_scoring.score_segment(acoustic, segment, check)
        return acoustic.score_utterance(segment.samples, check)

    def find_best_paths(self, segment: Segment, scores: Scores, count: int = 1) -> list[Path]:
        """Return between 1 and `count` paths with distinct words, best first."""
        weight = 1.0
        if self.final_scoring:
            scores, weight = self.final_scoring.scale_scores(scores, segment, self.graph)
        search = Search(
            self.graph,
            dataclasses.replace(self.options, beam=max(weight, 1) * self.options.beam),
            starts_sentence=segment.starts_sentence,
            keep_nbest=count > 1,
        )
        search.decode_frames(scores)
        paths = search.get_final_paths(ends_sentence=segment.ends_sentence, count=count)
        return [
            Path(
                [word._replace(acoustic_score=word.acoustic_score / weight) for word in path.words],
                path.score / weight,
            )
            for path in paths or [Path(search.get_best_partial(), -np.inf)]
        ]

    def find_words(
        self, samples: Samples, adapted: AcousticModel | None = None
    ) -> list[tuple[int, int]]:
        """Return the start and end sample of each word in `samples`, an excerpt of an utterance."""
        search = Search(self.graph, self.options, starts_sentence=False)
        search.decode_frames((adapted or self.acoustic).score_utterance(samples))
        paths = search.get_final_paths(ends_sentence=False)
        frame_samples = self.acoustic.frame_samples
        words = paths[0].words if paths else search.get_best_partial()
        return [(word.start * frame_samples, word.end * frame_samples) for word in words]


class FirstPassResult(NamedTuple):
    """The scores and the best path of one segment."""

    segment: Segment
    scores: Scores
    path: Path
    first_pass: FirstPass


class HotwordRescorer(Protocol):
    def find_matches(
        self, result: FirstPassResult, words: Sequence[Word], exact_matches: Sequence[Match]
    ) -> list[Match]:
        """Return the spans of `words` that are misrecognized hotwords."""

    def is_isolated_hotword(self, result: FirstPassResult) -> bool:
        """Return whether the utterance is one hotword that matches phonetically."""


class MisspellingModel(Protocol):
    """Predicts the misspellings that a character model emits for a correctly recognized word."""

    def predict_for_grammar_word(self, form: str, language_model: LanguageModel) -> list[str]: ...

    def predict_for_oov_word(self, form: str) -> list[str]: ...

    def create_rescorer(
        self, first_pass: FirstPass, words: Sequence[Hotword]
    ) -> HotwordRescorer: ...


SpanCostFunction = Callable[[Path, Sequence[int]], float]
"""Computes `Alignment.max_span_cost` from a path and the unit count of each of its words."""


class SentenceScorer(Protocol):
    """Scores a grammar sentence against an utterance."""

    def create_cost_function(self, first_pass: FirstPass, scores: Scores) -> SpanCostFunction:
        """Return the cost function of one utterance. `scores` are relative to each frame's best."""

    def get_speech_evidence(
        self, first_pass: FirstPass, scores: Scores, aligned: Sequence[PathWord]
    ) -> tuple[Word, ...]:
        """Return the `aligned` words for non-speech rejection, or () if they are no evidence."""
