"""kiku for accuracy runs: the real recognizer, with wav2vec2's outputs memoized."""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks.memo import memoize_result
from kiku.decoder import Hypothesis, Recognizer
from kiku.decoder.custom.customization import Customization
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.models.model_names import get_network_directory_name
from kiku.decoder.options import FAST_MODEL
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.search.viterbi.ctc import Alphabet
from kiku.decoder.search.viterbi.ctc_topology import CtcTopology
from kiku.dsp.cpu_count import count_usable_cpus
from kiku.dsp.resampling import Samples
from kiku.training.fitting.decoding import generate_final_jobs, get_framewise_model


@functools.cache
def load_recognizer(profile: str) -> Recognizer:
    recognizer = Recognizer(profile)
    if profile != "fast":
        return recognizer
    acoustic: Any = get_first_pass(recognizer).acoustic
    rescore, kind = acoustic.score_utterance, get_network_directory_name(FAST_MODEL)
    acoustic.score_utterance = lambda samples, *_: memoize_result(
        kind, (samples,), lambda: rescore(samples)
    )
    return recognizer


def get_first_pass(recognizer: Recognizer) -> FirstPass:
    found = get_framewise_model(ModelSet(recognizer._engine.model)).first_pass
    assert found is not None
    return found


def get_alphabet() -> Alphabet:
    topology = get_first_pass(load_recognizer("fast")).topology
    assert isinstance(topology, CtcTopology)
    return topology.alphabet


def load_models(profile: str, language: str | None = None) -> ModelSet:
    return load_recognizer(profile)._engine.get_models(Customization(language=language))


def create_final_jobs(
    profile: str, samples: Samples, language: str | None = None
) -> Iterator[FinalJob]:
    return generate_final_jobs(load_models(profile, language), samples)


def decode_finals(profile: str, samples: Samples, language: str | None = None) -> list[Hypothesis]:
    return [job.compute_final() for job in create_final_jobs(profile, samples, language)]


def transcribe_online(profile: str, samples: Samples, language: str | None = None) -> str:
    return transcribe_with_models(load_models(profile, language), samples)


def transcribe_offline(profile: str, samples: Samples) -> str:
    return " ".join(final.text for final in load_recognizer(profile).transcribe(samples))


def transcribe_with_models(models: ModelSet, samples: Samples) -> str:
    return " ".join(job.compute_final().text for job in generate_final_jobs(models, samples))


def map_in_parallel[Item, Result](
    function: Callable[[Item], Result], items: Sequence[Item]
) -> list[Result]:
    first = [function(item) for item in items[:1]]  # serially, since it may load a model
    with ThreadPoolExecutor(count_usable_cpus()) as pool:
        return [*first, *pool.map(function, items[1:])]
