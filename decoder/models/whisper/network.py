"""Whisper's encoder and decoder, which give next-token probabilities and cross-attention."""

import functools
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.cache import create_corruption_error, get_or_build_cached, load_arrays
from kiku.decoder.models.neural.runtime import MASKED, AttentionCache, OnnxSession, TransformerShape
from kiku.decoder.models.whisper.cache_path import WhisperVariant, get_whisper_directory_name
from kiku.decoder.models.whisper.vocabulary import Tokens, Vocabulary
from kiku.dsp.mel import HOP_SAMPLES, compute_whisper_log_mel
from kiku.dsp.resampling import SAMPLE_RATE, Samples

FRAME_SAMPLES = 2 * HOP_SAMPLES
FULL_WINDOW_S = 30.0
MAX_POSITIONS = 448

# Whisper was trained on 30 s windows. Shorter ones work, but it loops without trailing silence.
_MIN_WINDOW_S, _PADDING_S = 10, 2
_TARGET_RMS = 0.06  # RMS; much quieter audio is misrecognized
_CACHE_GROWTH = 64
_MAX_TOKENS_PER_CALL = 48  # each token outputs a row of vocabulary size


def _convert_checkpoint(variant: WhisperVariant, directory: Path, keep_downloads: bool) -> None:
    from kiku.decoder.models.neural.downloads import drop_downloads
    from kiku.decoder.models.whisper.conversion import convert_whisper

    convert_whisper(variant, directory)
    if not keep_downloads:
        drop_downloads(variant.name)


class Whisper:
    def __init__(self, variant: WhisperVariant, keep_downloads: bool) -> None:
        self.variant = variant
        directory = get_or_build_cached(
            get_whisper_directory_name(variant),
            lambda directory: _convert_checkpoint(variant, directory, keep_downloads),
        )
        try:
            metadata = json.loads((directory / "model.json").read_text())
            self.shape = TransformerShape(*metadata["shape"])
            self.suppressed = np.array(metadata["suppress_tokens"])
            """Tokens of non-speech annotations, such as brackets and music notes."""
            self.alignment_heads: list[list[int]] = metadata["alignment_heads"]
            """The layer and index of each cross-attention head that tracks the audio position."""
            self.vocabulary = Vocabulary(directory)
        except Exception as error:  # the tokenizers library raises plain exceptions
            raise create_corruption_error(directory) from error
        [self.embeddings] = load_arrays(directory, ("embeddings",))
        self.encoder = OnnxSession(directory / "encoder.onnx")
        self.decoder = OnnxSession(directory / "decoder.onnx")


class TokenScorer:
    """Scores token sequences against one utterance. Each shared prefix is computed once."""

    def __init__(self, whisper: Whisper, samples: Samples, window_s: float | None = None) -> None:
        self.whisper, self.samples = whisper, samples
        window_s = window_s or max(len(samples) / SAMPLE_RATE + _PADDING_S, _MIN_WINDOW_S)
        length = int(min(window_s, FULL_WINDOW_S) * SAMPLE_RATE) // FRAME_SAMPLES * FRAME_SAMPLES
        self.frame_count = -(-min(len(samples), length) // FRAME_SAMPLES)
        """Excludes the window's padding."""
        mel = compute_whisper_log_mel(
            samples * np.float32(_TARGET_RMS / (samples.std() + 1e-9)),
            length,
            whisper.variant.mel_band_count,
        )
        names = whisper.shape.get_cache_names("audio_")
        self._audio = dict(
            zip(names, whisper.encoder.compute_outputs(names, {"mel": mel[None]}), strict=True)
        )
        self._cache = AttentionCache(whisper.shape, _CACHE_GROWTH)
        self._slots: dict[Tokens, list[int]] = {(): []}
        """Maps each computed token sequence to the cache slots of its tokens."""
        self._cross_attention: list[NDArray[np.float32]] = []
        """Indexed by cache slot."""

    @functools.cached_property
    def first_log_probs(self) -> NDArray[np.float32]:
        """Those of the first token, which is a language or the no-speech token."""
        return np.asarray(self.score_next_tokens([(self.whisper.vocabulary.start,)])[0])

    def score_next_tokens(self, texts: Sequence[Tokens]) -> NDArray[np.float32]:
        """Return the next-token log probabilities after each of `texts`."""
        prefixes = (text[:n] for text in texts for n in range(1, len(text)))
        uncached = list(dict.fromkeys(each for each in prefixes if each not in self._slots))
        while len(uncached) + len(texts) > _MAX_TOKENS_PER_CALL and uncached:
            self._run_decoder(uncached[:_MAX_TOKENS_PER_CALL])
            del uncached[:_MAX_TOKENS_PER_CALL]
        return self._run_decoder([*uncached, *texts])[len(uncached) :]

    def get_cross_attention(self, text: Tokens) -> NDArray[np.float32]:
        """Return the cross-attention with which each token of `text` predicted its successor.

        The shape is (tokens, heads, frames). `text` must have been scored.
        """
        return np.array([self._cross_attention[slot] for slot in self._slots[text]])

    def _run_decoder(self, texts: Sequence[Tokens]) -> NDArray[np.float32]:
        """Run the last token of each text, whose prefix must be cached or earlier in `texts`."""
        whisper, cache, first_slot = self.whisper, self._cache, len(self._cross_attention)
        if first_slot + len(texts) > cache.slot_count:
            cache.grow_slots(first_slot + len(texts) + _CACHE_GROWTH)
        mask = np.full((len(texts), cache.slot_count + len(texts)), MASKED)
        for index, text in enumerate(texts):
            slots = np.array([*self._slots[text[:-1]], first_slot + index])
            mask[
                index, np.where(slots < first_slot, slots, slots - first_slot + cache.slot_count)
            ] = 0
            self._slots[text] = slots.tolist()
        inputs = {
            "embedded": whisper.embeddings[[text[-1] for text in texts]].astype(np.float32)[None],
            "positions": np.array([len(text) - 1 for text in texts]),
            "mask": mask,
            **self._audio,
            **dict(zip(whisper.shape.get_cache_names(), cache.get_arrays(), strict=True)),
        }
        new_cache_names = whisper.shape.get_cache_names("new_")
        names = [
            "log_probs",
            *new_cache_names,
            *{f"gaze_{layer}" for layer, _ in whisper.alignment_heads},
        ]
        outputs = dict(zip(names, whisper.decoder.compute_outputs(names, inputs), strict=True))
        cache.store_positions(
            [outputs[name] for name in new_cache_names], 0, first_slot, len(texts)
        )
        heads = [outputs[f"gaze_{layer}"][0, head] for layer, head in whisper.alignment_heads]
        self._cross_attention += list(
            np.stack([head[:, : self.frame_count] for head in heads], axis=1)
        )
        return np.asarray(outputs["log_probs"][0])
