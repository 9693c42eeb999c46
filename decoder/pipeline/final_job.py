"""The work that turns one segment into its final."""

import contextlib
import functools

import numpy as np

from kiku.decoder.custom.answers.utterance import Answer
from kiku.decoder.hypothesis import Hypothesis, Word
from kiku.decoder.models.interface import Cancelled, Segment, Transcript
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.speaker_clustering import WordEmbeddings
from kiku.dsp.resampling import Samples


class FinalJob:
    """It holds all of its input, so any thread may run it, in any order with other jobs."""

    def __init__(self, models: ModelSet, segment: Segment, options: StreamOptions) -> None:
        self.segment = segment
        self.final_pass = models.speech.create_final_pass(segment, options.alternatives)
        self.cancelled = False
        self.utterance = 0
        self.audio_time = 0.0
        self.is_droppable = False
        """Whether an empty final is not worth publishing, as for a click."""
        self.previous_samples: Samples = np.zeros(0, np.float32)
        """The end of the stream's earlier speech, for the language of a short utterance."""
        self.word_embeddings: WordEmbeddings | None = None
        """Set by `compute_final`, if the stream labels speakers and the final has words."""
        self._model, self._commands = models.speech, models.commands
        self._fallback, self._options = models.fallback, options
        self._expectation = models.expectation

    def get_fallback_words(self) -> tuple[Word, ...]:
        words = self._model.get_fallback_words(self.segment.context)
        return tuple(word for word in words if word.start < self.segment.end_s)

    def prefetch_transcript(self) -> None:
        """Run the final pass ahead of the endpoint. A slow one stops if the job is cancelled."""
        with contextlib.suppress(Cancelled):
            self._check_cancelled()
            self.final_pass.compute_transcript(self._check_cancelled)

    def find_answer(self) -> Answer:
        """Under `expect`, run the final pass and parse its words."""
        if not self._expectation:
            return Answer()
        transcript = self.final_pass.compute_transcript(self._check_cancelled)
        return self._expectation.parse_answer(transcript.words, transcript.language)

    def run_fast_part(self) -> bool:
        """Run the final pass unless it is slow. Return whether `compute_final` has slow work."""
        return self._model.has_slow_steps or self._needs_fallback

    def compute_final(self) -> Hypothesis:
        transcript, command = self._compute_transcript(), self._command
        embeddings = transcript.speaker_embeddings
        if self._options.has_diarization and transcript.words:
            if embeddings is None:
                embeddings = self._model.embed_words(self.segment, transcript.words)
            if embeddings is not None:
                self.word_embeddings = WordEmbeddings(transcript.words, embeddings)
        return Hypothesis(
            utterance=self.utterance,
            final=True,
            words=transcript.words,
            audio_time=self.audio_time,
            alternatives=transcript.alternatives,
            slots=dict(transcript.slots),
            command=command,
            rejected=transcript.rejected and command is None,
            language=transcript.language,
            unknown_language=transcript.unknown_language,
            value=self.find_answer().value,
        )

    @functools.cached_property
    def _command(self) -> str | None:
        return self._commands.match_command(self.segment.samples) if self._commands else None

    @functools.cached_property
    def _needs_fallback(self) -> bool:
        transcript = self.final_pass.compute_transcript(self._check_cancelled)
        return bool(self._fallback and self._fallback.is_needed(transcript) and not self._command)

    def _compute_transcript(self) -> Transcript:
        transcript = self.final_pass.compute_transcript(self._check_cancelled)
        if not (self._fallback and self._needs_fallback):
            return transcript
        return self._fallback.revise_transcript(
            transcript,
            self.segment,
            self.previous_samples,
            self._options.alternatives,
            self._check_cancelled,
        )

    def _check_cancelled(self) -> None:
        if self.cancelled:
            raise Cancelled
