"""Encodes an utterance chunk by chunk. Each chunk attends to the cached frames before it.

A chunk's last frames lack right context, so the next chunk encodes them again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kiku.decoder.models.interface import Segment
from kiku.decoder.models.parakeet.config import TOKEN_JITTER, Config
from kiku.decoder.models.parakeet.encoder_output import EncoderOutput, create_frames
from kiku.decoder.models.parakeet.features import (
    Features,
    compute_compression_rates,
    compute_features,
    resample_features,
)
from kiku.decoder.models.parakeet.language_id import LanguageTracker
from kiku.decoder.models.parakeet.left_context import EncoderPass, LeftContext
from kiku.decoder.models.parakeet.loaded_network import FRAME_S, Parakeet
from kiku.decoder.models.parakeet.speech_detector import find_possible_speech
from kiku.decoder.search.transducer.scorers import Scorers
from kiku.dsp.filter_bank import FRAME_SAMPLES
from kiku.dsp.mel import HOP_SAMPLES, normalize_features
from kiku.dsp.moving_window import compute_moving_max
from kiku.dsp.resampling import SAMPLE_RATE, Samples

_MIN_COMPRESSED_S, _MIN_COMPRESSED_CHUNK_S = 8.0, 2.5
"""Without and with left context. Shorter audio has little cost to save, and too little context to
make up for compression."""
_MAX_REENCODED_WORD = 20
"""In frames. A word that starts further from a chunk's end has ended before its right context."""


class StreamContext(NamedTuple):
    left: LeftContext | None
    """None offline, where `output` reaches past the utterance."""
    output: EncoderOutput
    """Of the open utterance."""
    language: LanguageTracker
    """After the utterances before it."""
    ends_in_pause: bool = False


def create_left_context(network: Parakeet, config: Config) -> LeftContext:
    return LeftContext(network.encoder.create_cache(config.left_context))


def encode_features(network: Parakeet, features: Features, thread_count: int = 1) -> EncoderOutput:
    """Encode with no context, and with no tokens."""
    mel, layers = normalize_features(features.mel), network.tapped_layers
    encoded, taps = network.encoder.encode_with_layers(mel, layers, thread_count)
    return EncoderOutput(network, create_frames(network, features, encoded, taps))


def _encode_near_speech(network: Parakeet, features: Features, thread_count: int) -> EncoderOutput:
    """As `encode_features`, but frames that are surely not speech stop at the detector's layer."""
    encoded, taps, indices = network.encoder.encode_selected(
        normalize_features(features.mel),
        network.tapped_layers,
        lambda taps: find_possible_speech(network.compute_speech_log_odds(taps)),
        thread_count,
    )
    return EncoderOutput(network, create_frames(network, features, encoded, taps)[indices])


def encode_isolated(network: Parakeet, samples: Samples, start_s: float = 0.0) -> EncoderOutput:
    """As `encode_features`, with no pause compression."""
    return encode_features(network, compute_features(samples, start_s))


def select_chunk_boundary(
    left: LeftContext, output: EncoderOutput, start_s: float, right_context: int, min_length: int
) -> float:
    """Return the time, at or after `start_s`, from which the pending frames are encoded again.

    It leaves at least `right_context` frames, and lies as far from a token as `TOKEN_JITTER` more
    allow. Nothing is kept if fewer than `min_length` frames are pending.
    """
    earliest, pending_count = left.count_frames_before(start_s), left.cache.pending_count
    if not (pending_count and len(output.frames)):
        return start_s
    latest = max(pending_count - right_context if pending_count >= min_length else 0, earliest)
    counts = np.arange(latest, max(latest - TOKEN_JITTER, earliest) - 1, -1)
    times = left.pending_times_s[counts]
    token_times = output.frames["time_s"][output.tokens["frame"]] + FRAME_S / 2
    distances = np.abs(token_times - times[:, None]).min(axis=1, initial=2 * FRAME_S)
    return float(times[distances.round(3).argmax()])


class ChunkedEncoder(NamedTuple):
    network: Parakeet
    scorers: Scorers
    """For the greedy tokens."""
    config: Config
    thread_count: int

    def encode_chunk(self, segment: Segment, context: StreamContext) -> StreamContext:
        """Extend `context` to the end of `segment`."""
        config, left, output = self.config, context.left, context.output
        assert left is not None
        boundary_s = select_chunk_boundary(
            left,
            output,
            segment.start_s,
            self._count_right_context(left, context),
            config.min_chunk if left.cache.committed_count else config.min_first_chunk,
        )
        features = _crop_features(segment, boundary_s)
        min_s = _MIN_COMPRESSED_CHUNK_S if left.cache.committed_count else _MIN_COMPRESSED_S
        is_long = segment.end_s - segment.start_s >= min_s
        rate = compute_compression_rates(features, config.max_speed) if is_long else 1.0
        first = output.find_frame(boundary_s)
        left, chunk = self._encode_and_decode(
            left.prepare_pass(features, rate, config.right_context_in_lower_layers),
            output.crop_frames(first).prompt,
        )
        output = output.merge_output(chunk, boundary_s)
        end = len(output.frames) - (0 if segment.ends_sentence else config.right_context_in_pause)
        left, output = self._retry_deletions(
            segment, find_deletions(output, first, end), left, output
        )
        return StreamContext(left, output, context.language, segment.ends_sentence)

    def encode_window(self, segment: Segment) -> EncoderOutput:
        features = _crop_features(segment, segment.start_s)
        if is_long := segment.end_s - segment.start_s >= _MIN_COMPRESSED_S:
            is_silent = segment.in_pause.repeat(FRAME_SAMPLES // HOP_SAMPLES)
            rates = compute_compression_rates(features, self.config.max_speed, is_silent)
            features = resample_features(features, rates)
        encode = _encode_near_speech if is_long and self.network.is_fitted else encode_features
        output = encode(self.network, features, self.thread_count)
        output = output.decode_greedily(self.scorers)
        spans = find_deletions(output, 0, len(output.frames))
        return self._retry_deletions(segment, spans, None, output)[1]

    def _count_right_context(self, left: LeftContext, context: StreamContext) -> int:
        """After a pause, it covers the last word, whose end alone would be decoded as a repeat."""
        config, output = self.config, context.output
        if not context.ends_in_pause:
            return config.right_context
        count = 0
        for word in output.words[-1:]:
            start = left.count_frames_before(float(output.frames["time_s"][word.frame]))
            count = left.cache.pending_count - start + 1
        return max(min(count, _MAX_REENCODED_WORD), config.right_context_in_pause)

    def _encode_and_decode(
        self, encoder_pass: EncoderPass, prompt: Sequence[int]
    ) -> tuple[LeftContext, EncoderOutput]:
        network = self.network
        left, features, encoder_input = encoder_pass
        encoded, taps = network.encoder.encode_chunk(
            left.cache, encoder_input, network.tapped_layers, self.thread_count
        )
        frames = create_frames(network, features, encoded, taps)
        return left, EncoderOutput(network, frames, prompt).decode_greedily(self.scorers)

    def _retry_deletions(
        self,
        segment: Segment,
        spans: Sequence[tuple[float, float]],
        left: LeftContext | None,
        output: EncoderOutput,
    ) -> tuple[LeftContext | None, EncoderOutput]:
        """Encode each span again with no context or compression, and use its frames if they have
        a confident word, or the only words. After one speaker or language, the model can emit only
        blanks for another."""
        for start_s, end_s in spans:
            start_s = max(start_s, segment.start_s)
            empty = create_left_context(self.network, self.config)
            retried_left, retried = self._encode_and_decode(
                empty.prepare_pass(_crop_features(segment, start_s, end_s)), ()
            )
            if retried.find_confident_words() if output.words else retried.words:
                merged = output.merge_output(retried, start_s)
                if end_s + FRAME_S > segment.end_s:  # The next chunk continues this speaker.
                    return retried_left, merged
                output = merged.merge_output(output, end_s)
        return left, output


def _crop_features(segment: Segment, start_s: float, end_s: float | None = None) -> Features:
    times_s = start_s, end_s or segment.end_s
    start, end = (round((each - segment.start_s) * SAMPLE_RATE) for each in times_s)
    return compute_features(segment.samples[:end], start_s, start)


def find_deletions(output: EncoderOutput, start: int, end: int) -> list[tuple[float, float]]:
    """Return the spans between words that have over `TOKEN_JITTER` frames of undecoded speech.

    Only the frames from `start` to `end` count as such speech.
    """
    times = output.frames["time_s"]
    in_word = np.zeros(len(times), bool)
    for word in output.words:
        in_word[word.frame : word.last_frame + TOKEN_JITTER] = True
    is_deleted = (output.frames["speech_log_odds"] > 0) & ~compute_moving_max(in_word, 3)
    is_deleted[:start] = is_deleted[max(end, 0) :] = False
    edges = np.flatnonzero(np.diff(in_word, prepend=True, append=True))
    return [
        (float(times[first]), output.get_end_s(last - 1))
        for first, last in edges.reshape(-1, 2)
        if is_deleted[first:last].sum() > TOKEN_JITTER * in_word.any()
    ]
