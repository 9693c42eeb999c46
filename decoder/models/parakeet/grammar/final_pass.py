"""The final pass under a grammar, which gives a sentence with its slots, or a rejection."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from kiku.decoder.models.interface import Transcript
from kiku.decoder.models.nbest import build_nbest_list
from kiku.decoder.models.parakeet.chunked_encoder import encode_isolated
from kiku.decoder.models.parakeet.encoder_output import EncoderOutput
from kiku.decoder.models.parakeet.final_pass import ParakeetFinalPass
from kiku.decoder.models.parakeet.grammar.foreground import find_foreground
from kiku.decoder.models.parakeet.grammar.verification import (
    MIN_PROBABILITY,
    Decision,
    score_candidates,
)
from kiku.dsp.resampling import SAMPLE_RATE


class GrammarFinalPass(ParakeetFinalPass):
    def is_incomplete(self) -> bool:
        return self.output.has_speech and self._decision.is_incomplete

    def generate_attempts(self) -> Iterator[tuple[Decision, EncoderOutput]]:
        """Yield the result for the whole segment, and then for its foreground speech alone.

        The model may follow quieter speech around a command, or in the left context, and delete the
        command.
        """
        yield self._decision, self.output
        segment = self._segment
        if span := find_foreground(segment.samples):
            start_s = segment.start_s + span.start / SAMPLE_RATE
            output = encode_isolated(self.output.network, segment.samples[span], start_s)
            yield self._score_sentences(output), output

    @functools.cached_property
    def _decision(self) -> Decision:
        return self._score_sentences(self.output)

    def _score_sentences(self, output: EncoderOutput) -> Decision:
        assert self._text.grammar is not None
        return score_candidates(self._text.grammar, output, self._alternative_count)

    def _decode_transcript(self) -> Transcript:
        for decision, output in self.generate_attempts():
            if decision.probability >= MIN_PROBABILITY:
                return self._create_transcript(decision, output)
        fillers = self._text.get_language_scorers(
            self._text.language or self.tracker.language
        ).fillers
        words = self.output.words
        return Transcript(rejected=not words or any(word.key not in fillers for word in words))

    def _create_transcript(self, decision: Decision, output: EncoderOutput) -> Transcript:
        candidates = decision.candidates
        best = candidates[0]
        posteriors = np.exp([each.score - best.score for each in candidates])
        posteriors *= decision.probability / posteriors.sum()
        timed = output.create_words(best.words, [decision.probability] * len(best.words))
        words, texts = [], iter(best.match.words)
        for word in best.decoded.create_timed_words(best.parse, timed):
            if not word.filler:
                occurrence_count = best.match.words.count(text := next(texts))
                agreeing = [each.match.words.count(text) >= occurrence_count for each in candidates]
                confidence = min(float(posteriors[agreeing].sum()), 1.0)
                word = dataclasses.replace(word, word=text, confidence=confidence)
            words.append(word)
        scores = {" ".join(each.match.words): each.score for each in candidates}
        count = self._alternative_count
        alternatives = build_nbest_list(next(iter(scores)), scores, count) if count else ()
        return Transcript(tuple(words), alternatives, best.match.slots)
