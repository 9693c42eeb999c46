"""Synthetic speech from espeak-ng, and from Piper voices with espeak-ng's phonemes."""

import functools
import io
import json
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import soxr
from huggingface_hub import hf_hub_download, try_to_load_from_cache

from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import SAMPLE_RATE, Samples

PIPER_VOICES = ("en_US-ljspeech-medium", "en_US-john-medium")
_PIPER_REPOSITORY = "rhasspy/piper-voices"
_ESPEAK_WORDS_PER_MINUTE = 160


def synthesize_speech(text: str, voice: str) -> Samples:
    """`voice` is one of `PIPER_VOICES`, or an espeak-ng voice such as "de+f3"."""
    if voice not in PIPER_VOICES:
        wav = _run_espeak(text, "--stdout", "-v", voice, "-s", str(_ESPEAK_WORDS_PER_MINUTE))
        return read_audio(io.BytesIO(wav))
    session, config = _load_piper_voice(voice)
    clauses = _run_espeak(text, "-q", "--ipa", "-v", config["espeak"]["voice"]).decode()
    symbols = f"^{', '.join(clauses.strip().splitlines())}."
    id_map = config["phoneme_id_map"]
    ids = [i for symbol in symbols if symbol in id_map for i in id_map[symbol] + id_map["_"]]
    inputs = {
        "input": np.array([ids + id_map["$"]]),
        "input_lengths": np.array([len(ids) + 1]),
        "scales": np.array([0, 1, 0], np.float32),  # no noise, so that the audio is reproducible
    }
    samples = session.run(None, inputs)[0].ravel()
    return np.asarray(soxr.resample(samples, config["audio"]["sample_rate"], SAMPLE_RATE))


def _run_espeak(text: str, *arguments: str) -> bytes:
    return subprocess.check_output(["espeak-ng", *arguments], input=text.encode())


@functools.cache
def _load_piper_voice(voice: str) -> tuple[onnxruntime.InferenceSession, dict[str, Any]]:
    stem = f"{voice[:2]}/{voice.replace('-', '/')}/{voice}.onnx"
    model_path, config_path = (
        str(
            try_to_load_from_cache(_PIPER_REPOSITORY, name)
            or hf_hub_download(_PIPER_REPOSITORY, name)
        )
        for name in (stem, f"{stem}.json")
    )
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model_path, options)
    return session, json.loads(Path(config_path).read_text())
