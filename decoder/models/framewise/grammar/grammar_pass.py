"""Grammar-constrained recognition, which returns a sentence with its slots or a rejection."""

import dataclasses

import numpy as np

from kiku.decoder.custom.grammar.parsing import Grammar
from kiku.decoder.hypothesis import Word
from kiku.decoder.models.framewise.first_pass import FirstPass, FirstPassResult
from kiku.decoder.models.framewise.grammar.alignment import WIDE_SEARCH, SentenceAligner
from kiku.decoder.models.framewise.grammar.lexicon import GrammarLexicon
from kiku.decoder.models.framewise.grammar.verification import (
    Decision,
    predict_acceptance,
    score_candidates,
)
from kiku.decoder.models.interface import Transcript
from kiku.decoder.models.nbest import build_nbest_list
from kiku.decoder.search.viterbi.network import FINAL_STATE
from kiku.decoder.search.viterbi.search import Search

MIN_ACCEPTANCE_PROBABILITY = 0.5
# By which a prefix must beat the best complete sentence; less would delay complete finals.
_PREFIX_SCORE_MARGIN = 8.0


class GrammarPass:
    """Shared by all streams that use the grammar. The constructor raises `ModelError`."""

    def __init__(self, first_pass: FirstPass, grammar: Grammar) -> None:
        self._grammar = grammar
        self._unconstrained_pass = first_pass
        self._lexicon = GrammarLexicon(first_pass, grammar)
        graph = self._lexicon.build_graph(grammar.automaton)
        self.first_pass = dataclasses.replace(first_pass, graph=graph, options=WIDE_SEARCH)
        states = graph.network.states.copy()
        states["flags"][: graph.network.junction_count] |= FINAL_STATE
        self._prefix_graph = graph._replace(network=graph.network._replace(states=states))

    def is_incomplete(self, result: FirstPassResult) -> bool:
        """Return whether `result` matches a prefix of a sentence, and no complete sentence."""
        search = Search(self._prefix_graph, WIDE_SEARCH)
        search.decode_frames(result.scores)
        prefix = self._lexicon.get_sentence(search.get_best_partial())
        if self._grammar.automaton.accepts_words(prefix):
            return False
        aligner = SentenceAligner(self.first_pass, self._lexicon, result.scores)
        if (
            not (prefix_alignment := aligner.align_sentence(prefix))
            or predict_acceptance(prefix_alignment) < MIN_ACCEPTANCE_PROBABILITY
        ):
            return False
        sentence = self._lexicon.get_sentence(result.path.words)
        complete_alignment = (
            aligner.align_sentence(sentence)
            if self._grammar.automaton.accepts_words(sentence)
            else None
        )
        if (
            complete_alignment
            and complete_alignment.score > prefix_alignment.score - _PREFIX_SCORE_MARGIN
        ):
            return False
        return self.first_pass.confidence_model.is_speech(
            self.first_pass.build_timed_words(prefix_alignment.words, 0.0)
        )

    def build_transcript(self, result: FirstPassResult, alternative_count: int) -> Transcript:
        """Return the accepted sentence or a rejection. Non-speech is empty, and is not rejected."""
        unconstrained_path = self._unconstrained_pass.find_best_paths(
            result.segment, result.scores
        )[0]
        if not unconstrained_path.words:
            return Transcript()
        contains_speech = self._unconstrained_pass.confidence_model.is_speech
        is_speech = contains_speech(
            self._unconstrained_pass.build_timed_words(unconstrained_path.words, 0.0)
        )
        decision = self.score_candidates(result, alternative_count)
        if decision.probability < MIN_ACCEPTANCE_PROBABILITY:
            return Transcript(rejected=is_speech)
        if is_speech or contains_speech(self._get_speech_evidence(decision, result)):
            return self._build_accepted_transcript(decision, result, alternative_count)
        return Transcript()

    def score_candidates(self, result: FirstPassResult, alternative_count: int) -> Decision:
        return score_candidates(self._grammar, self._lexicon, result, alternative_count)

    def _get_speech_evidence(self, decision: Decision, result: FirstPassResult) -> tuple[Word, ...]:
        aligned = decision.candidates[0].alignment.words
        return self._unconstrained_pass.sentence_scorer.get_speech_evidence(
            self._unconstrained_pass, result.scores, aligned
        )

    def _build_accepted_transcript(
        self, decision: Decision, result: FirstPassResult, alternative_count: int
    ) -> Transcript:
        match, alignment, _ = decision.candidates[0]
        posteriors = np.exp(
            [each.score - decision.candidates[0].score for each in decision.candidates]
        )
        posteriors *= decision.probability / posteriors.sum()
        words: list[Word] = []
        timed_words = self.first_pass.build_timed_words(alignment.words, result.segment.start_s)
        for word, aligned in zip(timed_words, alignment.words, strict=True):
            if not word.filler:
                text = match.words[aligned.label]
                occurrence_count = match.words.count(text)
                agreeing = [
                    each.match.words.count(text) >= occurrence_count for each in decision.candidates
                ]
                confidence = min(float(posteriors[agreeing].sum()), 1.0)
                word = dataclasses.replace(word, word=text, confidence=confidence)
            words.append(word)
        scores_by_text = {" ".join(each.match.words): each.score for each in decision.candidates}
        alternatives = (
            build_nbest_list(" ".join(match.words), scores_by_text, alternative_count)
            if alternative_count
            else ()
        )
        return Transcript(tuple(words), alternatives, match.slots)
