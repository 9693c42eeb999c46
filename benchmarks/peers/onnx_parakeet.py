"""onnx-asr with kiku's Parakeet weights: 8-bit onnxruntime, greedy, on one thread.

As a program, it prints the text of a 16 kHz mono file. Only the export imports kiku.
"""

import functools
import sys
from pathlib import Path
from typing import Any

import soundfile

from benchmarks.memo import build_directory
from benchmarks.peers.windows import Samples, split_into_windows

NAME = "onnx-asr"


def _export_model(directory: Path) -> None:
    from benchmarks.peers.onnx_export import export_parakeet

    export_parakeet(directory)


@functools.cache
def _load_model() -> Any:
    import onnx_asr
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    directory = build_directory("onnx-asr-parakeet", _export_model)
    return onnx_asr.load_model(path=directory, sess_options=options)


def transcribe_recording(samples: Samples) -> str:
    return " ".join(map(_load_model().recognize, split_into_windows(samples)))


if __name__ == "__main__":
    print(transcribe_recording(soundfile.read(sys.argv[1], dtype="float32")[0]))
