"""Computes partials from short encoder steps, which continue from the last chunk's cache."""

import numpy as np

from kiku.decoder.hypothesis import Word
from kiku.decoder.models.interface import Partial, Segment, StreamingDecoder
from kiku.decoder.models.neural.int8 import Floats
from kiku.decoder.models.parakeet.chunked_encoder import (
    StreamContext,
    select_chunk_boundary,
)
from kiku.decoder.models.parakeet.confidence import predict_confidences
from kiku.decoder.models.parakeet.config import TOKEN_JITTER
from kiku.decoder.models.parakeet.detokenize import detokenize_words
from kiku.decoder.models.parakeet.encoder_output import EncoderOutput, create_frames
from kiku.decoder.models.parakeet.features import Features, compute_features
from kiku.decoder.models.parakeet.language_id import LanguageTracker
from kiku.decoder.models.parakeet.network.encoder import EncoderCache
from kiku.decoder.models.parakeet.text_decoder import TextDecoder
from kiku.decoder.search.transducer.search import Path
from kiku.dsp.resampling import SAMPLE_RATE, Samples

_MIN_LAST_WORD_LOG_PROB = -1.0
"""The model guesses an ending where the audio stops. A less likely last word is withheld."""


class ParakeetStreamingDecoder(StreamingDecoder):
    """Each partial is the stable words, plus those of the frames after them.

    Only a chunk makes words stable, so the errors of steps do not last.
    """

    def __init__(self, text: TextDecoder, segment: Segment, context: StreamContext) -> None:
        self._text, self._config = text, text.config
        self.step_samples = round(text.config.step_s * SAMPLE_RATE)
        self._start_s, self._starts_sentence = segment.start_s, segment.starts_sentence
        self._samples = segment.samples
        assert context.left is not None
        self._left = context.left
        self._language = self._format_language = context.language
        self._unstable = context.output
        self._stable_words: list[Word] = []
        self._stable_tokens: list[int] = []
        self._stable_end_s = segment.start_s
        self._step_features: Features
        self._owns_cache = False

    def prepare_step(self, block: Samples) -> tuple[EncoderCache, Floats]:
        """Return the arguments of `Encoder.encode_step`."""
        config, left = self._config, self._left
        self._samples = np.concatenate([self._samples, block])
        min_length = 0 if left.cache.committed_count else config.stable_after
        start_s = select_chunk_boundary(
            left, self._unstable, self._start_s, config.step_right_context, min_length
        )
        start = round((start_s - self._start_s) * SAMPLE_RATE)
        self._left, self._step_features, encoder_input = left.prepare_pass(
            compute_features(self._samples, start_s, start),
            1 / config.step_speed,
            config.step_right_context_in_lower_layers,
            in_place=self._owns_cache,
        )
        self._owns_cache = True
        return self._left.cache, encoder_input

    def compute_partial(self, encoded: Floats) -> Partial:
        unstable, start_s = self._unstable, self._step_features.start_s
        frames = create_frames(unstable.network, self._step_features, encoded)
        prompt = unstable.crop_frames(unstable.find_frame(start_s)).prompt
        step = EncoderOutput(unstable.network, frames, prompt).decode_greedily(
            self._text.greedy_scorers
        )
        self._unstable = unstable.merge_output(step, max(start_s, self._stable_end_s))
        return self._create_partial(is_truncated=True, is_chunk=False)

    def resync_from_chunk(self, segment: Segment) -> Partial:
        context: StreamContext = segment.context
        assert context.left is not None
        self._samples, self._left, self._owns_cache = segment.samples, context.left, False
        self._unstable = (
            self._unstable.merge_output(context.output, self._stable_end_s)
            if self._stable_words
            else context.output
        )
        partial = self._create_partial(is_truncated=not segment.ends_sentence, is_chunk=True)
        return partial._replace(is_speech=partial.is_speech and context.output.has_speech)

    def _search_paths(self, language: LanguageTracker, is_chunk: bool) -> list[Path]:
        """A step keeps its greedy tokens, unless a customization or the language excludes them."""
        text, output = self._text, self._unstable
        scorers = text.select_scorers(language, output)
        is_excluded = np.isinf(scorers.token_bias[output.tokens["token"]]).any()
        if not (is_chunk or text.customization or is_excluded):
            return [Path(output.tokens, 0.0, 0.0)]
        search = output.run_search(
            scorers,
            text.partial_beam,
            starts_sentence=self._starts_sentence,
            prefix=self._stable_tokens,
        )
        return search.get_partial_paths(text.partial_beam.max_active_paths)

    def _create_partial(self, *, is_truncated: bool, is_chunk: bool) -> Partial:
        text, output, stable = self._text, self._unstable, self._stable_words
        language = output.observe_language(self._language)
        paths = self._search_paths(language, is_chunk)
        nbest = [(detokenize_words(output.network, path.emissions), path.score) for path in paths]
        words = nbest[0][0]
        timed = output.create_words(words, predict_confidences(nbest))
        # A word is closed only by the start of the next.
        horizon = len(output.frames) - self._config.stable_after if is_chunk else 0
        count = sum(word.frame < horizon for word in words[1:])
        while count and words[count].frame <= words[count - 1].last_frame:
            count -= 1
        all_words = stable + timed
        if not stable:  # It must not change once a word is stable.
            self._format_language = language
        if count:
            decoded, frame = output.replace_tokens(paths[0]), words[count].frame
            self._unstable = decoded.crop_frames(frame)._replace(
                tokens=output.crop_frames(frame).tokens
            )
            self._stable_end_s = float(output.frames["time_s"][frame])
            self._language = output.crop_frames(0, frame).observe_language(self._language)
            self._stable_words = stable + timed[:count]
            self._stable_tokens += decoded.crop_frames(0, frame).tokens["token"].tolist()
        for index in range(len(words) - 1, count - 1, -1) if is_truncated else ():
            is_at_end = words[index].frame >= len(output.frames) - 2 * TOKEN_JITTER
            if is_at_end and sum(words[index].log_probs) < _MIN_LAST_WORD_LOG_PROB:
                del all_words[len(stable) + index :]
        formatted, stable_count = text.format_partial(
            all_words, len(self._stable_words), self._format_language
        )
        return Partial(formatted, stable_count, bool(formatted))
