"""The encoder's cache between passes over a live stream, with the features of its frames."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.neural.int8 import Floats
from kiku.decoder.models.parakeet.features import MEL_S, Features, resample_features
from kiku.decoder.models.parakeet.network.encoder import MELS_PER_FRAME, EncoderCache
from kiku.dsp.mel import MEL_BAND_COUNT, normalize_features


class EncoderPass(NamedTuple):
    """A chunk or a step that is ready to be encoded."""

    left: LeftContext
    """Its frames are this context's pending ones."""
    features: Features
    encoder_input: Floats


class LeftContext(NamedTuple):
    cache: EncoderCache
    mel: Floats = np.zeros((0, MEL_BAND_COUNT), np.float32)
    """Not normalized. It ends with the cache's pending frames."""
    pending_times_s: NDArray[np.float64] = np.zeros(1)
    """The start of each pending frame, and then their end."""

    def count_frames_before(self, time_s: float) -> int:
        return int(np.searchsorted(self.pending_times_s[:-1], time_s - MEL_S / 2))

    def commit_frames(
        self, count: int, new_count: int = 0, midway_count: int = 0, *, in_place: bool = False
    ) -> LeftContext:
        """Keep `count` pending frames, in a cache with capacity for `new_count` more.

        `in_place` saves a copy, for a caller that is the only holder of the cache.
        """
        cache = self.cache
        end = len(self.mel) - (cache.pending_count - count) * MELS_PER_FRAME
        if in_place:
            cache.commit_frames(count, midway_count)
        else:
            cache = cache.copy_and_commit(count, new_count, midway_count)
        return LeftContext(
            cache, self.mel[max(end - cache.context_count * MELS_PER_FRAME, 0) : end].copy()
        )

    def prepare_pass(
        self,
        features: Features,
        rate: float | NDArray[np.floating] = 1.0,
        lower_right_context: int = 1,
        *,
        in_place: bool = False,
    ) -> EncoderPass:
        """Commit the frames before uncompressed `features`, and resample those at `rate`.

        Of the other pending frames, only the last `lower_right_context` pass the lower layers
        again, unless no frame is committed.
        """
        count = self.count_frames_before(features.start_s)
        can_reuse = count + self.cache.committed_count > 0
        # After a forced split, a pass can end before the pending frames do.
        overlap_count = self.count_frames_before(features.frame_times_s[-1]) - count
        midway_count = max(overlap_count - lower_right_context, 0) * can_reuse
        # The reused frames keep their durations.
        durations_s = np.diff(self.pending_times_s[count : count + midway_count + 1])
        mel_counts = np.rint(durations_s / MEL_S).astype(int)
        rates = np.full(len(features.mel), rate)
        rates[: mel_counts.sum()] = np.repeat(MELS_PER_FRAME / mel_counts, mel_counts)
        features = resample_features(features, rates)
        new_count = len(features.frame_edges) - 1
        cache, past_mel, _ = self.commit_frames(count, new_count, midway_count, in_place=in_place)
        joined = np.concatenate([past_mel, features.mel])
        # The subsampling also reads the frame before the first new one.
        encoder_input = normalize_features(joined)[max(len(past_mel) - MELS_PER_FRAME, 0) :]
        padded = np.pad(joined, ((0, -len(features.mel) % MELS_PER_FRAME), (0, 0)), "edge")
        left = LeftContext(cache, padded, features.frame_times_s)
        return EncoderPass(left, features, encoder_input)
