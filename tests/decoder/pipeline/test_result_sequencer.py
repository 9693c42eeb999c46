import random
from types import SimpleNamespace

import numpy as np
import pytest

from kiku.decoder.hypothesis import Hypothesis, Word
from kiku.decoder.models.interface import Segment, Transcript
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.result_sequencer import ResultSequencer


def create_job(utterance, text):
    """Return a job. With no `text`, it is short and has no partial, as for a click."""
    transcript = Transcript((Word(text, 0, 1, 1),) if text else ())
    final_pass = SimpleNamespace(compute_transcript=lambda check: transcript)
    model = SimpleNamespace(create_final_pass=lambda *_: final_pass)
    job = FinalJob(ModelSet(model), Segment(0, np.zeros(320), np.zeros(1, bool)), StreamOptions())
    job.utterance, job.is_droppable = utterance, not text
    return job


def create_partial(utterance, text):
    return Hypothesis(utterance=utterance, final=False, words=(Word(text, 0, 1, 1),), audio_time=0)


def summarize_results(results):
    return [(result.utterance, result.final, result.text) for result, _ in results]


@pytest.mark.parametrize("seed", range(20))
def test_results_are_ordered_and_numbered_without_gaps_whenever_finals_finish(seed):
    rng, sequencer = random.Random(seed), ResultSequencer(StreamOptions())
    texts = [rng.choice(["", f"word{index}"]) for index in range(10)]
    jobs = [create_job(index, text) for index, text in enumerate(texts)]
    for job, text in zip(jobs, texts, strict=True):
        if text:
            sequencer.add_result(create_partial(job.utterance, text))
        sequencer.add_result(job)
    results = []
    for job in rng.sample(jobs, len(jobs)):
        sequencer.run_job(job)
        results += summarize_results(sequencer.release_results())
    kept = enumerate(filter(None, texts))
    assert results == [(index, final, text) for index, text in kept for final in (False, True)]


def test_partial_overtakes_a_final_unless_that_may_be_dropped():
    sequencer = ResultSequencer(StreamOptions(), partials_overtake=True)
    slow, click = create_job(0, "slow"), create_job(2, "")
    for entry in (
        slow,
        create_partial(1, "one"),
        create_job(1, "one"),
        click,
        create_partial(3, "x"),
    ):
        sequencer.add_result(entry)
    assert summarize_results(sequencer.release_results()) == [(1, False, "one")]
    for job in sequencer.pending_jobs:
        sequencer.run_job(job)
    assert summarize_results(sequencer.release_results()) == [
        (0, True, "slow"),
        (1, True, "one"),
        (2, False, "x"),
    ]


def test_abort_keeps_computed_finals_and_promotes_the_last_partials():
    sequencer = ResultSequencer(StreamOptions(), partials_overtake=True)
    unfinished, computed = create_job(0, "never"), create_job(1, "done")
    for entry in (create_partial(0, "guess"), unfinished, computed, create_partial(2, "open")):
        sequencer.add_result(entry)
    sequencer.run_job(computed)
    assert len(summarize_results(sequencer.release_results())) == 2
    assert summarize_results(sequencer.abort_utterances(5.0)) == [
        (0, True, "guess"),
        (1, True, "done"),
        (2, True, "open"),
    ]
    assert unfinished.cancelled and not sequencer.pending_jobs


def test_partials_finals_and_fallback_finals_are_redacted():
    sequencer = ResultSequencer(StreamOptions(redact=("pci",)), partials_overtake=True)
    released, unfinished, computed = (create_job(index, "4532") for index in range(3))
    for entry in (released, create_partial(1, "0151"), unfinished, computed):
        sequencer.add_result(entry)
    for job in (released, computed):
        sequencer.run_job(job)
    results = [
        *sequencer.release_results(),
        *sequencer.abort_utterances(5.0, create_partial(3, "0366")),
    ]
    assert [result.text for result, _ in results] == ["[REDACTED]"] * 5
