"""Decides when an utterance ends, as pure functions. Positions are VAD frames."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

from kiku.decoder.custom.answers.utterance import Answer
from kiku.decoder.options import FIXED_ENDPOINT_S, StreamOptions
from kiku.decoder.pipeline.audio_buffer import POST_ROLL, PRE_ROLL, count_frames

_MAX_CHUNK = count_frames(5.28)
"""A longer chunk delays its stream's partials, and its final, for longer."""
_INCOMPLETE_MATCH_TIMEOUT = count_frames(1.5)
"""Added to the silence timeout inside a sentence of a grammar."""
_INCOMPLETE_ANSWER_TIMEOUT = count_frames(3.25)
"""A pause of 3 s, and the time that it takes to detect the speech after it."""
_MAX_ANSWER, _MAX_UNCHUNKED_ANSWER = count_frames(60.0), count_frames(28.0)
"""They replace `longest_utterance_s` inside an expected answer. Whisper's window is 30 s."""


class Action(enum.Enum):
    ENCODE_CHUNK = enum.auto()
    ANALYZE_PAUSE = enum.auto()
    END = enum.auto()
    END_IN_SENTENCE = enum.auto()
    SPLIT = enum.auto()


class Pause(NamedTuple):
    """The model's analysis of the words before a pause."""

    speech_end: int
    predicted_endpoint: int | None
    is_incomplete_match: bool
    answer: Answer = Answer()


class UtteranceState(NamedTuple):
    start: int
    position: int
    speech_end: int
    chunk_end: int | None = None
    """None if the model is not chunked."""
    pause: Pause | None = None
    """The latest that was analyzed."""
    expects_answer: bool = False


def get_min_pause(options: StreamOptions) -> int:
    """Return the silence after which a pause is analyzed."""
    return min(POST_ROLL, count_frames(options.endpoint_silence_s or FIXED_ENDPOINT_S))


def select_action(state: UtteranceState, options: StreamOptions) -> Action | None:
    fixed_timeout = count_frames(options.endpoint_silence_s or FIXED_ENDPOINT_S)
    length, max_length = state.position - state.start, count_frames(options.longest_utterance_s)
    max_answer = _MAX_UNCHUNKED_ANSWER if state.chunk_end is None else _MAX_ANSWER
    if state.position - state.speech_end < get_min_pause(options):
        # Only a pause shows whether the speech is an answer.
        if length >= (max_answer if state.expects_answer else max_length):
            return Action.SPLIT
        has_chunk = state.chunk_end is not None and state.position - state.chunk_end >= _MAX_CHUNK
        return Action.ENCODE_CHUNK if has_chunk else None
    if state.pause is None or state.pause.speech_end != state.speech_end:
        return Action.ANALYZE_PAUSE
    if state.position >= (endpoint := get_endpoint(state, state.pause, options)):
        return Action.END
    if length >= (max_length if state.pause.answer == Answer() else max_answer):
        return Action.END_IN_SENTENCE if endpoint > state.speech_end + fixed_timeout else Action.END
    return None


def get_endpoint(state: UtteranceState, pause: Pause, options: StreamOptions) -> int:
    """Return the position at which `pause` ends the utterance."""
    timeout = count_frames(options.endpoint_silence_s or FIXED_ENDPOINT_S)
    if pause.answer.is_incomplete:
        return pause.speech_end + max(timeout, _INCOMPLETE_ANSWER_TIMEOUT)
    if pause.predicted_endpoint is not None and options.endpoint_silence_s is None:
        if value := pause.answer.value:
            latest = pause.speech_end + timeout  # The endpoint model may wait for more digits.
            # An inserted digit completes a number early, and only the next one shows that.
            return latest if value.isdecimal() else min(pause.predicted_endpoint, latest)
        return pause.predicted_endpoint
    if state.position - state.start >= count_frames(options.longest_utterance_s * 2 / 3):
        timeout = min(timeout, POST_ROLL)  # Any pause is a better boundary than a forced split.
    return pause.speech_end + timeout + _INCOMPLETE_MATCH_TIMEOUT * pause.is_incomplete_match


def get_split_window_start(state: UtteranceState) -> int:
    """A forced split falls in the last third of the utterance, or in more of a short one."""
    length = state.position - state.start
    return state.position - max(length // 3, min(count_frames(3.0), length * 2 // 3))


def select_split(words: Sequence[tuple[int, int]], start: int, end: int) -> int:
    """Return a position in the widest gap between `words`. Ties go to the latest.

    Words at the edges of the window from `start` to `end` may be truncated or missing, so a gap
    counts only `PRE_ROLL` inside them.
    """
    first, last = start + PRE_ROLL, end - PRE_ROLL
    ends, starts = [first, *(word[1] for word in words)], [*(word[0] for word in words), last]
    gaps = [(max(low, first), min(high, last)) for low, high in zip(ends, starts, strict=True)]
    low, high = max(reversed(gaps), key=lambda gap: gap[1] - gap[0])
    if high < low and (word_starts := [word[0] for word in words if start <= word[0] < end]):
        return word_starts[-1]  # One word covers all that counts.
    return min(max((low + high) // 2, high - PRE_ROLL), end - 1)
