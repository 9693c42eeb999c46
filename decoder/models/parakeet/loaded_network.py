"""The loaded network, and its token vocabulary."""

from collections.abc import Sequence

import numpy as np

from kiku.decoder.models.neural.int8 import Floats
from kiku.decoder.models.parakeet.features import MAX_MELS_PER_FRAME
from kiku.decoder.models.parakeet.network.encoder import MELS_PER_FRAME, Encoder
from kiku.decoder.models.parakeet.network.transducer import ParakeetTransducer
from kiku.decoder.models.parakeet.network.weights import Weights
from kiku.decoder.models.parakeet.speaker_embedding import (
    DIMENSION_COUNT,
    LAYERS,
    get_encoder_signature,
    is_fitted_on,
    project_taps,
)
from kiku.decoder.models.parakeet.speech_detector import LAYER, SpeechDetector
from kiku.decoder.search.transducer.characters import WORD_START, build_token_characters
from kiku.dsp.mel import HOP_SAMPLES
from kiku.dsp.resampling import SAMPLE_RATE

FRAME_SAMPLES = MELS_PER_FRAME * HOP_SAMPLES
FRAME_S = FRAME_SAMPLES / SAMPLE_RATE


class Parakeet:
    def __init__(self, weights: Weights) -> None:
        self.encoder = Encoder(weights)
        self.is_fitted = is_fitted_on(get_encoder_signature(weights.encoder))
        """Whether the speech detector and the speaker embedding were fitted on this encoder."""
        self.speech_detector = SpeechDetector(self.encoder)
        self.tapped_layers = LAYERS if self.is_fitted else ()
        self.frame_type = np.dtype(
            [
                ("encoded", "f4", (len(weights.encoder.projection.bias),)),
                ("time_s", "f8"),
                ("levels_db", "f4", (MAX_MELS_PER_FRAME,)),  # for each 10 ms of the audio
                ("level_count", "i4"),
                ("speech_log_odds", "f4"),
                ("speaker_embedding", "f4", (DIMENSION_COUNT,)),
            ]
        )
        self.transducer = ParakeetTransducer(weights.decoder, len(weights.durations))
        self.vocabulary = [token.replace(WORD_START, " ") for token in weights.pieces]
        """A token that starts a word starts with a space."""
        self.token_characters = build_token_characters(self.vocabulary)
        is_control = [token.startswith("<") for token in self.vocabulary]
        self.text_only_bias = np.where(is_control, -np.inf, 0).astype(np.float32)
        """As a bias, it forbids tokens such as <unk>."""
        self.has_letters = [any(map(str.isalnum, token)) for token in self.vocabulary]
        self._token_ids = {token: token_id for token_id, token in enumerate(self.vocabulary)}
        self._max_token_length = max(map(len, self.vocabulary))

    def read_taps(self, taps: Floats | None) -> tuple[Floats | float, Floats | float]:
        """Return each frame's log odds of speech and speaker embedding, or zeros with no taps."""
        if taps is None or not self.is_fitted:
            return 0.0, 0.0
        return self.compute_speech_log_odds(taps), project_taps(taps)

    def compute_speech_log_odds(self, taps: Floats) -> Floats:
        return self.speech_detector.compute_log_odds(taps[LAYERS.index(LAYER)])

    def detokenize_text(self, tokens: Sequence[int]) -> str:
        return "".join(self.vocabulary[token] for token in tokens).strip()

    def tokenize_text(self, text: str) -> list[int]:
        """Tokenize by longest match. Characters that no token has are skipped."""
        text, start, tokens = f" {text}", 0, []
        while start < len(text):
            ends = range(min(start + self._max_token_length, len(text)), start, -1)
            end = next((end for end in ends if text[start:end] in self._token_ids), None)
            if end is not None:
                tokens.append(self._token_ids[text[start:end]])
            start = end or start + 1
        return tokens
