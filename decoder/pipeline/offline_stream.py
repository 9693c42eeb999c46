"""Decodes a recording in windows, which are encoded once each and in parallel.

Their words then give the utterances. Positions are VAD frames from the start of the stream.
"""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np

from kiku.decoder.models.interface import FRAME_S, EncodedWindow, SpeechModel
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline import endpointer
from kiku.decoder.pipeline.audio_buffer import POST_ROLL, PRE_ROLL, count_frames
from kiku.decoder.pipeline.endpointer import Pause, UtteranceState
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.stream import MAX_THREADS, DecodingStream, Marker, Output
from kiku.dsp.filter_bank import FRAME_SAMPLES
from kiku.dsp.moving_window import compute_moving_mean

MAX_WINDOW = count_frames(30.0)
_CUT_RANGE = count_frames(10.0), count_frames(24.0)
"""For a window that is not the last. Attention makes a longer one cost more for each second."""
_SOUND_MARGIN = count_frames(1.0)
"""Only silence this far from any sound is skipped, since the energy VAD can miss quiet speech."""
_POLL_INTERVAL_S = 0.1
"""A step waits this long for a window, and then returns to take more audio."""


class _Window(NamedTuple):
    base: SpeechModel
    end: int
    encoded: Future[EncodedWindow]


def can_decode_offline(models: ModelSet) -> bool:
    """Return whether windows suit `models`. Commands, grammars and answers move endpoints."""
    return models.speech.supports_windows and not (models.commands or models.expectation)


class OfflineStream(DecodingStream):
    """It has no partials, and keeps up to `thread_count` threads busy, also between its steps."""

    def __init__(self, models: ModelSet, options: StreamOptions) -> None:
        super().__init__(models, options)
        self._switches: deque[tuple[int, ModelSet]] = deque()
        """Models, each with the position from which it applies."""
        self._windows: deque[_Window] = deque()
        self._pool: ThreadPoolExecutor | None = None
        self._window_start = self._encoded_end = self._utterance_start = 0
        self._words: list[tuple[int, int]] = []
        """Those after `_utterance_start`."""
        self._sentence_ends: list[int] = []

    def set_models(self, models: ModelSet) -> None:
        super().set_models(models)
        self._switches.append((self._pushed_count // FRAME_SAMPLES, models))

    @property
    def position(self) -> int:
        return self._buffer.end

    @property
    def decoded_s(self) -> float:
        return min(self._encoded_end * FRAME_S, self.audio_time)

    @property
    def is_idle(self) -> bool:
        return self._utterance_start == self.position

    @property
    def has_slow_steps(self) -> bool:
        return True

    def cancel_work(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)

    def run_step(self) -> list[Output]:
        has_capacity = len(self._windows) < 2 * self.thread_count - 1
        if not (has_capacity and self._read_input()) and self._windows:
            wait([self._windows[0].encoded], _POLL_INTERVAL_S)
        while self._windows and self._windows[0].encoded.done():
            self._append_window(self._windows.popleft())
        self.requires_unbatched_step = self._has_full_window
        return self._pop_outputs()

    @property
    def has_work(self) -> bool:
        return self.needs_step or bool(self._windows)

    @property
    def _has_full_window(self) -> bool:
        return self._buffer.end - self._window_start > MAX_WINDOW

    def _read_input(self) -> bool:
        """Start a window, or consume audio or a marker. Return whether one of those was done."""
        buffer, head = self._buffer, self._queue[0] if self._queue else None
        if head is Marker.CLOSE:
            buffer.add_samples(np.zeros(0, np.float32), buffer.start, is_last=True)
        if self._has_full_window or (isinstance(head, Marker) and self._window_start < buffer.end):
            self._start_window()
        elif isinstance(head, Marker) and not self._windows:
            self._emit_utterances(is_last=True)
            self._pop_marker()
        elif head is None or isinstance(head, Marker):
            return False
        else:
            buffer.add_samples(self._pop_samples(), self._utterance_start)
            self._required_count = (buffer.end + 1) * FRAME_SAMPLES
        return True

    def _start_window(self) -> None:
        start, end = self._window_start, self._buffer.end
        if self._has_full_window:
            end = self._select_cut(*(start + length for length in _CUT_RANGE))
        model = self._models.speech
        for position, models in tuple(self._switches):
            if position <= start + POST_ROLL:
                model = models.speech
            elif position < end and models.speech.base is model.base:
                model = model.base  # It suits the languages of both.
            elif position < end:
                end = self._select_cut(position - POST_ROLL, min(position + POST_ROLL, end))
        segment = self._buffer.create_segment(start, end, _SOUND_MARGIN)
        self._window_start = end
        if self.thread_count == 1 or (end == self._buffer.end and not self._windows):
            encoded: Future[EncodedWindow] = Future()
            thread_count = min(self.thread_count, MAX_THREADS)
            encoded.set_result(model.encode_window(segment, thread_count))
        else:
            self._pool = self._pool or ThreadPoolExecutor(self.thread_count, "kiku-window")
            encoded = self._pool.submit(model.encode_window, segment)
        self._windows.append(_Window(model.base, end, encoded))

    def _select_cut(self, first: int, last: int) -> int:
        """Return the middle of the quietest interval between the positions."""
        levels = self._buffer.get_decisions(first, last)["level_db"]
        return first + int(compute_moving_mean(levels, 2 * POST_ROLL, "edge").argmin())

    def _append_window(self, window: _Window) -> None:
        while window.base is not self._models.speech.base:
            self._emit_utterances(is_last=True)
            self._switch_models(self._switches.popleft()[1])
        encoded = window.encoded.result()
        self._context = self._models.speech.append_window(self._context, encoded)
        self._words += [(count_frames(start), count_frames(end)) for start, end in encoded.words]
        self._sentence_ends = [end for end in self._sentence_ends if end > self._utterance_start]
        self._sentence_ends += map(count_frames, encoded.sentence_ends_s)
        self._encoded_end = window.end
        self._emit_utterances()

    def _emit_utterances(self, is_last: bool = False) -> None:
        """Emit those whose end is known, which with `is_last` is all."""
        while self._words:
            self._apply_switches(self._words[0][0])
            start = max(self._words[0][0] - PRE_ROLL, self._utterance_start)
            count, endpoint = self._find_endpoint(start, is_last)
            if not count:
                return
            words, self._words = self._words[:count], self._words[count:]
            end = min(words[-1][1] + _SOUND_MARGIN, self._encoded_end)
            if self._words:
                end = min(end, (words[-1][1] + self._words[0][0]) // 2)
            time_s = min((endpoint or end) * FRAME_S, self.audio_time)
            self._start_speech(words[0][0] * FRAME_S, min(words[0][0] * FRAME_S, time_s))
            if endpoint:
                self._end_speech(words[-1][1] * FRAME_S, time_s)
            self._emit_segment(start, max(end, start + 1), time_s, ends_sentence=bool(endpoint))
        start, end = self._utterance_start, self._encoded_end
        self._apply_switches(start)
        if start < end and self._models.speech.base.supports_windows:
            # The final pass may yet find words here, or an unknown language.
            self._emit_segment(start, end, self.decoded_s, ends_sentence=True)
        self._utterance_start = end

    def _apply_switches(self, position: int) -> None:
        """Use the models that apply at `position`. Another base waits for its first window."""
        while self._switches and self._switches[0][0] <= position:
            if self._switches[0][1].speech.base is not self._models.speech.base:
                return
            self._models = self._switches.popleft()[1]

    def _find_endpoint(self, start: int, is_last: bool) -> tuple[int, int | None]:
        """Return the number of words of the utterance at `start`, or 0 if it may continue, and
        its endpoint, or None at a forced split."""
        words, options = self._words, self.options
        limit = start + count_frames(options.longest_utterance_s)
        following = [*(word[0] for word in words[1:]), self._encoded_end]
        for index, ((_, speech_end), position) in enumerate(zip(words, following, strict=True)):
            if speech_end > limit and index:
                split = self._select_split(start, limit)
                return max(sum(word[0] < split for word in words[:index]), 1), None
            if position - speech_end >= endpointer.get_min_pause(options):
                segment = self._create_segment(start, min(speech_end + POST_ROLL, position), True)
                prediction = self._models.speech.predict_endpoint(segment)
                pause = Pause(speech_end, prediction and count_frames(prediction.time_s), False)
                state = UtteranceState(start, speech_end + POST_ROLL, speech_end)
                if (endpoint := endpointer.get_endpoint(state, pause, options)) <= position:
                    return index + 1, max(endpoint, speech_end + 1)
        return len(words) * is_last, self._encoded_end

    def _select_split(self, start: int, limit: int) -> int:
        """Return the latest sentence end after the first third, or else the widest late gap."""
        if ends := [end for end in self._sentence_ends if (2 * start + limit) / 3 < end <= limit]:
            return ends[-1]
        first = endpointer.get_split_window_start(UtteranceState(start, limit, limit))
        return endpointer.select_split(self._words, first, limit)

    def _emit_segment(self, start: int, end: int, time_s: float, *, ends_sentence: bool) -> None:
        job = FinalJob(self._models, self._create_segment(start, end, ends_sentence), self.options)
        job.is_droppable = True
        self._emit_job(job, time_s)
        self._utterance_start = min(end, self._encoded_end)
