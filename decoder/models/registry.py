"""Loads the models, and warms them up.

Each family is imported lazily, so that only its own libraries use memory.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kiku.decoder.models.cache import release_memory
from kiku.decoder.models.interface import Segment, SpeechModel
from kiku.decoder.models.libraries import require_wav2vec2_libraries
from kiku.decoder.models.model_selection import Family, ModelChoice
from kiku.decoder.models.trigrams import load_arpa
from kiku.decoder.models.whisper.cache_path import WhisperVariant
from kiku.dsp.energy_vad import EnergyVad
from kiku.dsp.filter_bank import FRAME_SAMPLES
from kiku.dsp.resampling import SAMPLE_RATE

if TYPE_CHECKING:
    from kiku.decoder.models.whisper.model import WhisperModel


def load_model(
    choice: ModelChoice, lm: Path | None, fillers: Path | None, language: str, keep_downloads: bool
) -> SpeechModel:
    # Load the user's file first, so that an error in it is reported before a long download.
    language_model = load_arpa(lm) if lm else None
    family, name, profile = choice
    model: SpeechModel
    if family is Family.PARAKEET:
        from kiku.decoder.models.parakeet.loading import load_parakeet

        model = load_parakeet(name, profile, language_model, fillers, language, keep_downloads)
        if keep_downloads:
            _download_checkpoint(name, "tokenizer.json")
    elif family is Family.WAV2VEC2:
        require_wav2vec2_libraries(name)
        from kiku.decoder.models.wav2vec2.loading import load_wav2vec2

        model = load_wav2vec2(name, language_model, fillers, keep_downloads)
        if keep_downloads:
            _download_checkpoint(name, "vocab.json")
    else:
        from kiku.decoder.models.hmm.loading import load_hmm

        model = load_hmm(Path(name), language_model, fillers)
    return model


def load_whisper_model(variant: WhisperVariant, keep_downloads: bool) -> WhisperModel:
    from kiku.decoder.models.whisper.model import load_whisper

    model = load_whisper(variant, keep_downloads)
    if keep_downloads:
        _download_checkpoint(variant.name, "tokenizer.json", "generation_config.json")
    release_memory()
    return model


def _download_checkpoint(name: str, *extra_filenames: str) -> None:
    """Download the original checkpoint files, which an earlier conversion may have deleted."""
    from kiku.decoder.models.neural.checkpoint import Checkpoint

    for filename in ("config.json", "model.safetensors", *extra_filenames):
        Checkpoint(name).require_file(filename)


def warm_up_model(model: SpeechModel) -> None:
    """Compile or load every kernel now, rather than during the first utterance."""
    noise = np.random.default_rng(0).normal(0, 0.01, 2 * SAMPLE_RATE).astype(np.float32)
    EnergyVad().classify_frames(noise[:FRAME_SAMPLES])
    decoder = model.create_streaming_decoder(Segment(0, noise[:0], np.zeros(0, bool)))
    assert decoder is not None
    decoder.compute_partial(model.encode_step([decoder], [noise[: decoder.step_samples]])[0])
    release_memory()
