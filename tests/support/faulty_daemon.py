"""kiku with a real decoder that a test can block, by flag files in the daemon's directory."""

import os
import sys
import time
from pathlib import Path

FAULTY_KIKU = (sys.executable, "-P", __file__)
FAILING_OPTIONS = {"alternatives": 7}
"""A stream with these options fails in a step once it has had 2 s of audio."""


def _is_flag_set(flag_name):
    return (Path(os.environ["KIKU_RUNTIME_DIR"]).parent / flag_name).exists()


def _wrap_with_barrier(flag_name, function):
    def wait_and_call(*arguments, **options):
        while _is_flag_set(flag_name):
            time.sleep(0.02)
        return function(*arguments, **options)

    return wait_and_call


def _install_faults():
    from kiku.decoder import engine
    from kiku.decoder.models.language_fallback import WhisperFallback
    from kiku.decoder.pipeline import online_stream
    from kiku.decoder.pipeline.final_job import FinalJob

    advance, prepare = online_stream.advance_streams, online_stream.OnlineStream._run_to_step

    def fail_or_prepare(stream, *others):
        if stream.options.alternatives == FAILING_OPTIONS["alternatives"] and stream.audio_time > 2:
            raise RuntimeError("poisoned")
        return prepare(stream, *others)

    def log_and_advance(streams):
        print(f"batch of {len(streams)}", flush=True)
        return advance(streams)

    online_stream.OnlineStream._run_to_step = fail_or_prepare
    online_stream.advance_streams = _wrap_with_barrier("hold-steps", log_and_advance)
    for name in ("prefetch_transcript", "compute_final"):
        setattr(FinalJob, name, _wrap_with_barrier("hold-finals", getattr(FinalJob, name)))
    WhisperFallback.revise_transcript = _wrap_with_barrier(
        "hold-fallback", WhisperFallback.revise_transcript
    )
    engine.load_model = _wrap_with_barrier("hold-loading", engine.load_model)


if __name__ == "__main__":
    from kiku.cli.main import main

    _install_faults()
    main()
