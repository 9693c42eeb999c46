"""The streaming decoder, which computes partials by decoding the open utterance repeatedly."""

import dataclasses
import itertools
import time

import numpy as np

from kiku.decoder.hypothesis import Word
from kiku.decoder.models.interface import Partial, StreamingDecoder, skip_cancellation_check
from kiku.decoder.models.whisper.decoding import Task, UtteranceDecoder
from kiku.decoder.models.whisper.network import TokenScorer
from kiku.decoder.models.whisper.search import TokenHypothesis, find_restart_index, run_beam_search
from kiku.dsp.filter_bank import FRAME_SAMPLES
from kiku.dsp.resampling import SAMPLE_RATE, Samples

_MIN_STEP_S = 1.2
_STEP_FRACTION = 0.25  # of the utterance's duration so far
_MAX_DUTY_CYCLE = 0.5  # the maximum duty cycle, which leaves a core free for the final pass


def _round_down_to_frames(seconds: float) -> int:
    return int(seconds * SAMPLE_RATE) // FRAME_SAMPLES * FRAME_SAMPLES


class WhisperStreamingDecoder(StreamingDecoder):
    """Words on which two consecutive decodings agree become stable, and prefix later decodings."""

    def __init__(self, task: Task, start_s: float, starts_sentence: bool) -> None:
        self.step_samples = _round_down_to_frames(_MIN_STEP_S)
        self._task = task
        self._start_s = start_s
        self._starts_sentence = starts_sentence
        self._samples = np.zeros(0, np.float32)
        self._previous = self._forced_prefix = TokenHypothesis(0.0)
        self._last_partial = Partial((), 0, False)

    def compute_partial(self, encoded: Samples) -> Partial:
        start_time = time.monotonic()
        self._samples = np.concatenate([self._samples, encoded])
        token_scorer = TokenScorer(self._task.whisper, self._samples)
        decoder = UtteranceDecoder(self._task, token_scorer, self._starts_sentence)
        if decoder.may_be_speech:
            self._last_partial = self._build_partial(decoder, self._decode_continuation(decoder))
        duty_cycle_step_s = (time.monotonic() - start_time) / _MAX_DUTY_CYCLE
        proportional_step_s = _STEP_FRACTION * len(self._samples) / SAMPLE_RATE
        self.step_samples = _round_down_to_frames(
            max(_MIN_STEP_S, proportional_step_s, duty_cycle_step_s)
        )
        return self._last_partial

    def _decode_continuation(self, decoder: UtteranceDecoder) -> TokenHypothesis:
        forced_prefix = self._forced_prefix
        continuation = run_beam_search(
            decoder.token_scorer, decoder.prefix + forced_prefix.tokens, 1, skip_cancellation_check
        )[0]
        tokens, log_probs = (
            forced_prefix.tokens + continuation.tokens,
            forced_prefix.log_probs + continuation.log_probs,
        )
        end = max(find_restart_index(tokens) or len(tokens), len(forced_prefix.tokens))
        return TokenHypothesis(0.0, tokens[:end], log_probs[:end])

    def _build_partial(self, decoder: UtteranceDecoder, hypothesis: TokenHypothesis) -> Partial:
        stable = self._last_partial.words[: self._last_partial.stable_count]
        words = stable + _get_unstable_words(
            stable, decoder.build_timed_words(hypothesis, self._start_s)
        )
        pairs = zip(self._previous.tokens, hypothesis.tokens, strict=False)
        agreed_count = sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))
        self._previous = hypothesis
        # The word after the stable ones is forced too, or a new token could extend the last of
        # them.
        agreed = [
            word
            for word in decoder.split_token_words(hypothesis.tokens)
            if word.end <= agreed_count
        ]
        if not (is_speech := decoder.is_speech(hypothesis)) or len(agreed) - 1 <= len(stable):
            return Partial(words, len(stable), is_speech, decoder.language)
        end = agreed[-1].end
        self._forced_prefix = TokenHypothesis(
            0.0, hypothesis.tokens[:end], hypothesis.log_probs[:end]
        )
        return Partial(words, len(agreed) - 1, is_speech, decoder.language)


def _get_unstable_words(stable: tuple[Word, ...], words: tuple[Word, ...]) -> tuple[Word, ...]:
    """Return the `words` after `stable`, clamped to its end time from an earlier decoding."""
    earliest = stable[-1].end if stable else 0.0
    return tuple(
        dataclasses.replace(word, start=max(word.start, earliest), end=max(word.end, earliest))
        for word in words[len(stable) :]
    )
