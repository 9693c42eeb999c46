"""Fits the probability that a pause ends a sentence, on recordings that no benchmark reports."""

from collections.abc import Iterator, Sequence

import numpy as np

from kiku.decoder.engine import Engine
from kiku.decoder.models.parakeet.confidence import FITTED_PATH
from kiku.decoder.models.parakeet.endpoint_model import EndpointFeatures
from kiku.decoder.models.parakeet.model import ParakeetModel
from kiku.decoder.options import FIXED_ENDPOINT_S, StreamOptions
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.online_stream import OnlineStream, advance_streams
from kiku.decoder.pipeline.stream import SpeculativeFinal
from kiku.dsp.energy_vad import EnergyVad
from kiku.dsp.filter_bank import FRAME_SAMPLES
from kiku.dsp.resampling import SAMPLE_RATE
from kiku.training.fitting.corpus import Clip, read_fitting_clips
from kiku.training.fitting.logistic import Examples, fit_logistic
from kiku.training.fitting.sentences import find_sentence_spans, find_turn_ends
from kiku.training.fitting.weight_storage import store_model

_SETS = ("calls", "interviews", "everyday", "accent")
_PAUSES_S = (0.35, 0.5, 0.7, 1.0, 1.4, 2.0)
_TOLERANCE_S = 0.25
_RIDGE = 3.0
# The references omit most fillers, and have few introductions or numbers that are read in groups.
_NOT_FITTED = ("filler", "run_of_digits", "introduction")
_PRIOR = {
    "bias": 0.0,
    "end_log_prob": 0.0,
    "stop": 0.0,
    "question": 0.0,
    "filler": -2.0,
    "number": 0.0,
    "run_of_digits": -1.3,
    "introduction": -0.7,
    "log_pause": 1.0,
}


def generate_examples(models: ModelSet, clip: Clip) -> Iterator[Examples]:
    """Yield an example for each length that a pause reached, labeled by whether its sentence
    ended."""
    decoder = OnlineStream(models, StreamOptions(endpoint_silence_s=FIXED_ENDPOINT_S))
    decoder.partials = False
    decoder.push_samples(clip.samples)
    decoder.close_input()
    outputs = []
    while decoder.has_work:
        [step] = advance_streams([decoder])
        assert not isinstance(step, Exception)
        outputs += step
    finals = [each.compute_final() for each in outputs if isinstance(each, FinalJob)]
    recognized = [word for final in finals for word in final.words]
    frames = clip.samples[: len(clip.samples) // FRAME_SAMPLES * FRAME_SAMPLES]
    active_times_s = (
        np.flatnonzero(EnergyVad().classify_frames(frames)[1]["has_sound"])
        * FRAME_SAMPLES
        / SAMPLE_RATE
    )
    # Its text has no punctuation, so only the ends of turns are known.
    is_call = clip.set == "calls"
    ends, spans = (
        (find_turn_ends(clip), []) if is_call else ([], find_sentence_spans(clip, recognized))
    )
    assert isinstance(models.speech, ParakeetModel)
    jobs = (each.job if isinstance(each, SpeculativeFinal) else each for each in outputs)
    for job in dict.fromkeys(each for each in jobs if isinstance(each, FinalJob)):
        endpoint = models.speech.get_endpoint_features(job.segment)
        if not (job.segment.ends_sentence and endpoint):
            continue
        if any(endpoint.values[name] for name in _NOT_FITTED):
            continue
        boundary_s = job.segment.end_s
        if not is_call or any(abs(end - endpoint.speech_end_s) < _TOLERANCE_S for end in ends):
            pause_length_s = (
                active_times_s[active_times_s > boundary_s].min(initial=np.inf)
                - endpoint.speech_end_s
            )
            is_sentence_end = not any(
                start < endpoint.speech_end_s < end - _TOLERANCE_S for start, end in spans
            )
            yield from _generate_pause_examples(
                endpoint, [t for t in _PAUSES_S if t <= pause_length_s], is_sentence_end
            )


def _generate_pause_examples(
    endpoint: EndpointFeatures, pauses_s: Sequence[float], is_sentence_end: bool
) -> Iterator[Examples]:
    for pause_s in pauses_s:
        features = endpoint.add_pause(pause_s)
        yield Examples({name: [value] for name, value in features.items()}, [is_sentence_end])


def main() -> None:
    models = Engine().get_models()
    examples = [
        each for clip in read_fitting_clips(_SETS) for each in generate_examples(models, clip)
    ]
    store_model("ending", fit_logistic(examples, _RIDGE, _PRIOR), FITTED_PATH)


if __name__ == "__main__":
    main()
