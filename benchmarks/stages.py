"""The CPU time of a live `balanced` stream, by stage."""

import time
from collections import Counter
from typing import Any

import numpy as np

from benchmarks.daemon_process import print_table
from benchmarks.live import read_sentences
from benchmarks.sets import create_parser
from kiku.decoder import Recognizer
from kiku.decoder.models.parakeet.final_pass import ParakeetFinalPass
from kiku.decoder.models.parakeet.model import ParakeetModel
from kiku.decoder.models.parakeet.network.encoder import Encoder
from kiku.decoder.models.parakeet.speech_detector import SpeechDetector
from kiku.decoder.models.parakeet.streaming_decoder import ParakeetStreamingDecoder
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.online_stream import OnlineStream, advance_streams
from kiku.decoder.pipeline.stream import SpeculativeFinal
from kiku.dsp.energy_vad import EnergyVad
from kiku.dsp.resampling import SAMPLE_RATE

_CHUNK_SAMPLES = 1280
_STAGES = {
    "Energy gate": (EnergyVad, "classify_frames"),
    "Speech detector": (SpeechDetector, "classify_frames"),
    "Partials: log-mel and cache": (ParakeetModel, "encode_step"),
    "Partials: encoder": (Encoder, "encode_step"),
    "Partials: search": (ParakeetStreamingDecoder, "compute_partial"),
    "Partials: search after a chunk": (ParakeetStreamingDecoder, "resync_from_chunk"),
    "Chunks: encoder": (Encoder, "encode_chunk"),
    "Chunks: log-mel and greedy search": (ParakeetModel, "encode_chunk"),
    "Finals: search": (ParakeetFinalPass, "compute_transcript"),
}
_OTHER_STAGE = "All else"


class StageProfiler:
    """Attributes CPU time to the innermost running stage."""

    def __init__(self) -> None:
        self.elapsed_ns: Counter[str] = Counter()
        self._stage_stack = [_OTHER_STAGE]
        self._last_time_ns = time.process_time_ns()

    def record_elapsed(self) -> None:
        now = time.process_time_ns()
        self.elapsed_ns[self._stage_stack[-1]] += now - self._last_time_ns
        self._last_time_ns = now

    def instrument_method(self, stage: str, owner: type, name: str) -> None:
        method = getattr(owner, name)

        def call_method(*arguments: Any, **keywords: Any) -> Any:
            self.record_elapsed()
            self._stage_stack.append(stage)
            try:
                return method(*arguments, **keywords)
            finally:
                self.record_elapsed()
                self._stage_stack.pop()

        setattr(owner, name, call_method)


def main() -> None:
    parser = create_parser(__doc__, profiles=())
    parser.add_argument("--every", type=int, default=1, help="use every Nth sentence")
    arguments = parser.parse_args()
    recordings = read_sentences(arguments.every)[: 1 if arguments.trial else None]
    audio, recognizer = np.concatenate(recordings), Recognizer("balanced")
    list(recognizer.transcribe(recordings[0], partials=True))  # loads the kernels and the weights
    decoder = OnlineStream(recognizer._models, StreamOptions())
    profiler = StageProfiler()
    for stage, method in _STAGES.items():
        profiler.instrument_method(stage, *method)
    prefetched: list[FinalJob] = []
    for start in range(0, len(audio), _CHUNK_SAMPLES):
        decoder.push_samples(audio[start : start + _CHUNK_SAMPLES])
        while decoder.has_work:
            [outputs] = advance_streams([decoder])
            assert not isinstance(outputs, Exception)
            for output in outputs:
                if isinstance(output, SpeculativeFinal):  # An idle daemon starts it at once.
                    prefetched.append(output.job)
                    output.job.prefetch_transcript()
                elif isinstance(output, FinalJob):
                    output.compute_final()
    profiler.record_elapsed()
    elapsed_ns, audio_s = profiler.elapsed_ns, len(audio) / SAMPLE_RATE
    cancelled_count = sum(job.cancelled for job in prefetched)
    print_table(
        f"{audio_s:.0f} s of speech; {cancelled_count} of {len(prefetched)} prefetches "
        "were cancelled",
        ["Stage", "CPU ms a second of audio", "Share"],
        [
            [
                name,
                f"{elapsed_ns[name] / 1e6 / audio_s:.1f}",
                f"{100 * elapsed_ns[name] / elapsed_ns.total():.0f} %",
            ]
            for name in (*_STAGES, _OTHER_STAGE)
        ],
    )


if __name__ == "__main__":
    main()
