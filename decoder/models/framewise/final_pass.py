"""The final pass, which scores one segment with full context and searches it."""

import threading
from typing import TYPE_CHECKING

from kiku.decoder.hypothesis import Alternative
from kiku.decoder.models.framewise.first_pass import FirstPass, FirstPassResult
from kiku.decoder.models.interface import (
    CancellationCheck,
    Segment,
    Transcript,
    skip_cancellation_check,
)
from kiku.decoder.models.nbest import build_nbest_list

if TYPE_CHECKING:
    from kiku.decoder.models.framewise.grammar.grammar_pass import GrammarPass
    from kiku.decoder.models.framewise.hotwords.biasing import HotwordBiasing


class FramewiseFinalPass:
    def __init__(
        self,
        first_pass: FirstPass,
        biasing: HotwordBiasing | None,
        grammar: GrammarPass | None,
        segment: Segment,
        alternative_count: int,
    ) -> None:
        self._first_pass = first_pass
        self._biasing = biasing
        self._grammar = grammar
        self._segment = segment
        self._alternative_count = alternative_count
        self._first_pass_lock, self._transcript_lock = threading.Lock(), threading.Lock()
        self._first_pass_result: FirstPassResult | None = None
        self._transcript: Transcript | None = None

    def run_first_pass(self, check: CancellationCheck = skip_cancellation_check) -> FirstPassResult:
        first_pass = self._first_pass
        with self._first_pass_lock:
            if self._first_pass_result is None:
                scores = first_pass.score_segment(self._segment, self._segment.context, check)
                path = first_pass.find_best_paths(self._segment, scores)[0]
                self._first_pass_result = FirstPassResult(self._segment, scores, path, first_pass)
            return self._first_pass_result

    def compute_transcript(self, check: CancellationCheck = skip_cancellation_check) -> Transcript:
        self.run_first_pass(check)
        with self._transcript_lock:
            if self._transcript is None:
                self._transcript = self._build_transcript()
            return self._transcript

    def is_incomplete(self) -> bool:
        return self._grammar is not None and self._grammar.is_incomplete(self.run_first_pass())

    def _build_transcript(self) -> Transcript:
        result = self.run_first_pass()
        if self._grammar:
            return self._grammar.build_transcript(result, self._alternative_count)
        if not result.path.words:
            return Transcript()
        transcript = self._build_nbest_transcript(result)
        if self._biasing:
            transcript = self._biasing.correct_transcript(result, transcript)
        if self._alternative_count and transcript.words and not transcript.alternatives:
            text = " ".join(word.word for word in transcript.words if not word.filler)
            return transcript._replace(alternatives=(Alternative(text, 1.0),))
        return transcript

    def _build_nbest_transcript(self, result: FirstPassResult) -> Transcript:
        words = result.first_pass.build_timed_words(result.path.words, self._segment.start_s)
        if not result.first_pass.confidence_model.is_speech(words):
            return Transcript()
        if not self._alternative_count:
            return Transcript(words)
        nbest_paths = result.first_pass.find_best_paths(
            self._segment, result.scores, 2 * self._alternative_count
        )
        scores_by_text = {}
        for path in reversed([result.path, *nbest_paths]):
            scores_by_text[" ".join(word.text for word in path.words if not word.filler)] = (
                path.score
            )
        best_text = " ".join(word.word for word in words if not word.filler)
        return Transcript(
            words, build_nbest_list(best_text, scores_by_text, self._alternative_count)
        )
