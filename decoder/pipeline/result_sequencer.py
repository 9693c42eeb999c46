"""Orders, numbers, labels and redacts one stream's results, whose finals finish in any order."""

import dataclasses
import threading
from collections import deque
from collections.abc import Iterator

from kiku.decoder.hypothesis import Hypothesis
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.diarization import EmbeddedHypothesis, OnlineDiarizer
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.redactor import Redactor
from kiku.decoder.pipeline.speaker_clustering import WordEmbeddings


class ResultSequencer:
    """`run_job` may be called on any threads, and all other methods on one."""

    def __init__(self, options: StreamOptions, *, partials_overtake: bool = False) -> None:
        """With `partials_overtake`, a partial waits only for finals that may yet be dropped."""
        self.redactor = Redactor(options.redact)
        self._partials_overtake = partials_overtake
        self._diarizer = OnlineDiarizer(options)
        self._queue: deque[Hypothesis | FinalJob] = deque()
        self._unlabelled: deque[FinalJob] = deque()
        self._computed: dict[FinalJob, Hypothesis] = {}
        self._labelled: dict[FinalJob, Hypothesis] = {}
        self._labelling_lock = threading.Lock()
        self._open_partials: dict[int, Hypothesis] = {}
        self._dropped_count = 0

    @property
    def pending_jobs(self) -> list[FinalJob]:
        """Those whose finals have not been released, oldest first."""
        return [entry for entry in self._queue if isinstance(entry, FinalJob)]

    def add_result(self, entry: Hypothesis | FinalJob) -> None:
        self._queue.append(entry)
        if isinstance(entry, FinalJob):
            self._unlabelled.append(entry)

    def run_job(self, job: FinalJob) -> None:
        """Compute a final, then label the speakers of all finals whose predecessors are done."""
        self._computed[job] = job.compute_final()
        with self._labelling_lock:
            while self._unlabelled and (first := self._unlabelled[0]) in self._computed:
                self._labelled[first] = self._diarizer.label_hypothesis(
                    self._computed[first], first.word_embeddings
                )
                del self._computed[self._unlabelled.popleft()]

    def release_results(self) -> Iterator[EmbeddedHypothesis]:
        """Yield and remove the results that are ready. Dropped finals leave no gap in numbers."""
        index = 0
        while index < len(self._queue):
            entry = self._queue[index]
            if isinstance(entry, Hypothesis):
                del self._queue[index]
                self._open_partials[entry.utterance] = entry
                yield self._finish_result(entry)
            elif index == 0 and entry in self._labelled:
                self._queue.popleft()
                self._open_partials.pop(entry.utterance, None)
                final = self._labelled.pop(entry)
                if entry.is_droppable and final.is_empty:
                    self._dropped_count += 1
                else:
                    yield self._finish_result(final, entry.word_embeddings)
            elif self._partials_overtake and not entry.is_droppable:
                index += 1
            else:
                return

    def abort_utterances(
        self, audio_time: float, fallback: Hypothesis | None = None
    ) -> Iterator[EmbeddedHypothesis]:
        """Yield a final for each open utterance: the computed one, or else its last partial, or
        else its greedy words. `fallback` has those of the utterance that has no endpoint yet."""
        partials = {fallback.utterance: fallback} if fallback and fallback.words else {}
        partials |= self._open_partials | {
            entry.utterance: entry for entry in self._queue if isinstance(entry, Hypothesis)
        }
        jobs = {job.utterance: job for job in self.pending_jobs}
        self._queue.clear()
        for utterance in sorted({*jobs, *partials}):
            if job := jobs.get(utterance):
                job.cancelled = True
            if job and (final := self._computed.get(job) or self._labelled.get(job)):
                yield self._finish_result(final, job.word_embeddings)
            else:
                partial = partials.get(utterance)
                words = partial.words if partial else jobs[utterance].get_fallback_words()
                final = Hypothesis(
                    utterance=utterance, final=True, words=words, audio_time=audio_time
                )
                yield self._finish_result(final)

    def _finish_result(
        self, result: Hypothesis, embeddings: WordEmbeddings | None = None
    ) -> EmbeddedHypothesis:
        """Renumber and redact `result`. Every result leaves through here."""
        result = dataclasses.replace(result, utterance=result.utterance - self._dropped_count)
        return self.redactor.redact_result(result, embeddings)
