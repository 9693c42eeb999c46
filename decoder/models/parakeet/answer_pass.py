"""The final pass under `expect`, which prefers an answer but leaves other speech unbiased."""

import dataclasses

from kiku.decoder.custom.answers.utterance import Answer
from kiku.decoder.models.interface import Segment, Transcript
from kiku.decoder.models.parakeet.chunked_encoder import ChunkedEncoder
from kiku.decoder.models.parakeet.final_pass import ParakeetFinalPass


class AnswerFinalPass(ParakeetFinalPass):
    def _decode_transcript(self) -> Transcript:
        expectation = self._text.expectation
        assert expectation is not None
        biased = self._decode_biased(self._segment)
        if expectation.has_extra_digits(biased.words, biased.language):
            retried = self._decode_biased(self._encode_again())
            if expectation.parse_answer(retried.words, retried.language).value:
                return retried
        is_answer = expectation.parse_answer(biased.words, biased.language) != Answer()
        return biased if is_answer else super()._decode_transcript()

    def _decode_biased(self, segment: Segment) -> Transcript:
        text = dataclasses.replace(self._text, biases_answer=True)
        return ParakeetFinalPass(text, segment, self._alternative_count).compute_transcript()

    def _encode_again(self) -> Segment:
        """Return the segment encoded in one piece, since two chunks can both have one digit."""
        text, segment = self._text, self._segment
        encoder = ChunkedEncoder(self.output.network, text.greedy_scorers, text.config, 1)
        context = segment.context._replace(output=encoder.encode_window(segment))
        return dataclasses.replace(segment, context=context)
