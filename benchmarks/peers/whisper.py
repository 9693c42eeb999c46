"""faster-whisper: int8, greedy, on one thread by default.

As a program, it takes a model size and a 16 kHz mono file, and prints the text.
"""

import subprocess
import sys
from functools import cached_property
from pathlib import Path
from typing import Any

import soundfile

from benchmarks.memo import build_directory, memoize_result
from benchmarks.peers.downloads import download_checkpoint
from benchmarks.peers.windows import SAMPLE_RATE, Samples

SIZES = ("small", "large-v3-turbo")
_WINDOW_SAMPLES = 30 * SAMPLE_RATE


class FasterWhisper:
    def __init__(self, size: str, language: str = "en", thread_count: int = 1) -> None:
        self.size = size
        self.language = language
        self.thread_count = thread_count
        self.name = f"faster-whisper {size}"

    @cached_property
    def _model(self) -> Any:
        from faster_whisper import WhisperModel

        directory = str(build_directory(f"faster-whisper-{self.size}", self._convert_model))
        return WhisperModel(directory, "cpu", compute_type="int8", cpu_threads=self.thread_count)

    def _convert_model(self, directory: Path) -> None:
        repository, features = f"openai/whisper-{self.size}", "preprocessor_config.json"
        source = download_checkpoint(repository, features, "generation_config.json")
        command = [sys.executable, "-m", "ctranslate2.converters.transformers", "--model", source]
        options = ["--quantization", "int8", "--force", "--copy_files", "tokenizer.json", features]
        subprocess.run([*command, "--output_dir", directory, *options], check=True)

    def transcribe_samples(self, samples: Samples) -> str:
        """Return the text. Above 30 s, use the VAD and temperature fallback, to avoid loops."""
        options = {"vad_filter": True} if len(samples) > _WINDOW_SAMPLES else {"temperature": 0}
        segments, _ = self._model.transcribe(samples, self.language, beam_size=1, **options)
        return "".join(segment.text for segment in segments)

    def transcribe_memoized(self, samples: Samples) -> str:
        key = samples, self.language
        return memoize_result(
            f"faster-whisper-{self.size}", key, lambda: self.transcribe_samples(samples)
        )


if __name__ == "__main__":
    print(
        FasterWhisper(sys.argv[1]).transcribe_samples(
            soundfile.read(sys.argv[2], dtype="float32")[0]
        )
    )
