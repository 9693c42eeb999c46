"""Segments a recording as a stream does, and yields each utterance's final job."""

from collections.abc import Iterator

from kiku.decoder.models.framewise.final_pass import FramewiseFinalPass
from kiku.decoder.models.framewise.first_pass import FirstPassResult
from kiku.decoder.models.framewise.model import FramewiseModel
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.online_stream import OnlineStream
from kiku.decoder.pipeline.stream import DecodingStream
from kiku.decoder.pipeline.sync_runner import drain_stream
from kiku.dsp.resampling import Samples


def run_stream(decoder: DecodingStream, samples: Samples) -> Iterator[FinalJob]:
    decoder.partials = False
    decoder.push_samples(samples)
    decoder.close_input()
    return (output for output in drain_stream(decoder) if isinstance(output, FinalJob))


def generate_final_jobs(models: ModelSet, samples: Samples) -> Iterator[FinalJob]:
    return run_stream(OnlineStream(models, StreamOptions()), samples)


def get_framewise_model(models: ModelSet) -> FramewiseModel:
    assert isinstance(models.speech, FramewiseModel)
    return models.speech


def get_first_pass_result(job: FinalJob) -> FirstPassResult:
    assert isinstance(job.final_pass, FramewiseFinalPass)
    return job.final_pass.run_first_pass()
