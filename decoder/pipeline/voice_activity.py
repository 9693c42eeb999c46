"""Tracks where the speech of a live stream starts and ends.

Positions are VAD frames from the start of the stream. The energy VAD only decides when the
model's speech classifier runs: on new sound, at an endpoint, and periodically in continuous sound.
"""

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.interface import SpeechClassifier
from kiku.decoder.pipeline.audio_buffer import POST_ROLL, PRE_ROLL, AudioBuffer, count_frames
from kiku.dsp.filter_bank import SILENT_DB
from kiku.dsp.moving_window import compute_moving_max

_WINDOW = count_frames(1.28)
_POLL_INTERVAL = count_frames(0.2)
"""Between classifications of new sound. It is also the precision of their results."""
_BACKGROUND_POLL_INTERVAL = 3 * _POLL_INTERVAL
"""For sound that is no louder than the non-speech before it, such as music."""
_LEVEL_DROP_DB, _LEVEL_DROP_TIMEOUT = 8.0, count_frames(0.8)
"""Sound that stays this far below the utterance's peak for this long is classified again."""
_NEGLIGIBLE_DB = 35.0
"""Sound this far below that peak delays a pause only if the classifier finds speech in it."""
_MAX_UNCLASSIFIED = 3 * _LEVEL_DROP_TIMEOUT


class VoiceActivityTracker:
    def __init__(self, buffer: AudioBuffer, max_lookback: int = 0) -> None:
        """An utterance includes up to `max_lookback` frames of the sound that leads into its
        speech, since the classifier can miss speech that is weaker than its background."""
        self._max_lookback = max_lookback
        self.classifier: SpeechClassifier | None = None
        self.classifies_all = False
        """If not, only sound that is far below the open utterance's peak is classified."""
        self.position = 0
        self.start: int | None = None
        """Of the open utterance."""
        self.onset = self.speech_end = 0
        """The start and the latest end of the speech in the open utterance."""
        self._buffer = buffer
        self._previous_end = 0
        self._sound_end = self._peak_end = self._classified_end = 0
        self._next_poll: int | None = None
        self._peak_db = SILENT_DB
        self._background_db = np.nan
        """The peak level of the latest classified non-speech. NaN fails all comparisons."""

    @property
    def first_needed(self) -> int:
        """The earliest position that a present or later utterance can include."""
        first_needed = self.position - _WINDOW - self._max_lookback - PRE_ROLL
        return first_needed if self.start is None else min(first_needed, self.start)

    @property
    def is_idle(self) -> bool:
        """True if no utterance is open and no sound awaits classification."""
        return self.start is None and self._next_poll is None

    def skip_silence(self) -> None:
        """While idle, move to the next frame with sound. It never runs the classifier."""
        if self.is_idle:
            upcoming = self._buffer.get_decisions(self.position, self._buffer.end)
            has_sound = upcoming["has_sound"] | (upcoming["is_warm_up"] & self.classifies_all)
            self.position += int(np.argmax(np.append(has_sound, True)))

    def advance_frame(self) -> None:
        """Consume one frame."""
        decision = self._buffer.get_decisions(self.position, self.position + 1)
        has_sound, is_warm_up, level_db = decision.item()
        self.position += 1
        is_in_speech = self.start is not None and self.position - self.speech_end <= POST_ROLL
        # Far above its background, sound inside an utterance is most likely speech.
        is_clean = self._peak_db - self._background_db > 3 * _LEVEL_DROP_DB
        is_near_peak = level_db > self._peak_db - _LEVEL_DROP_DB * (2 if is_clean else 1)
        is_trusted = not self.classifier or (is_near_peak and (is_clean or not self.classifies_all))
        is_audible = level_db > self._peak_db - _NEGLIGIBLE_DB
        if has_sound and ((is_in_speech and is_audible) or is_trusted):
            if is_clean and not is_in_speech:
                self._next_poll = None
                # A classification that is due waits for enough of this sound.
                earliest = self.position + _POLL_INTERVAL - _MAX_UNCLASSIFIED
                self._classified_end = max(self._classified_end, earliest)
            self._mark_speech(self.position - 1, self.position)
            self._peak_db = max(self._peak_db, level_db)
            self._peak_end = self.position if is_near_peak else self._peak_end
        elif (has_sound or (is_warm_up and self.classifies_all)) and not is_in_speech:
            self._sound_end = self.position
            self._schedule_poll(level_db)
        deadline = max(self._peak_end, self._classified_end) + _LEVEL_DROP_TIMEOUT
        if self.classifies_all:
            deadline = min(deadline, self._classified_end + _MAX_UNCLASSIFIED)
        if (is_in_speech and self.position >= deadline) or self.position == self._next_poll:
            self._classify_window()

    def postpone_classification(self, word_end: int) -> None:
        """A word that was recognized up to `word_end` replaces a periodic classification."""
        self._classified_end = max(self._classified_end, min(word_end, self.position - 1))

    def resolve_pause(self) -> None:
        """Before an endpoint, look for quiet speech that is pending or that the VAD has missed."""
        if self.classifies_all or self._next_poll:
            self._classify_window()

    def _classify_window(self) -> None:
        """Correct `speech_end` in either direction from the classifier's view of the window."""
        self._next_poll = None
        if not self.classifier or self._classified_end == self.position:
            return
        self._classified_end, start = self.position, max(self.position - _WINDOW, 0)
        samples = self._buffer.get_samples(start, self.position)
        is_speech = self.classifier(samples)
        if self.classifies_all:
            self._observe_background(start, is_speech)
        speech = start + np.flatnonzero(is_speech)
        is_open = self.start is not None
        new_speech = speech[
            speech >= (self.speech_end + _POLL_INTERVAL if is_open else self._previous_end)
        ]
        if len(new_speech):
            self._mark_speech(int(new_speech[0]), int(new_speech[-1]) + 1)
        elif is_open:
            latest = max(int(speech.max(initial=start)) + _POLL_INTERVAL, self.onset)
            self.speech_end = min(self.speech_end, latest)
        if not len(new_speech) and self.position - self._sound_end < _POLL_INTERVAL:
            recent = self._buffer.get_decisions(self.position - _POLL_INTERVAL, self.position)
            self._schedule_poll(recent["level_db"].max(initial=SILENT_DB))

    def _schedule_poll(self, level_db: float) -> None:
        delay = _BACKGROUND_POLL_INTERVAL if level_db <= self._background_db else _POLL_INTERVAL
        self._next_poll = min(self._next_poll or self.position + delay, self.position + delay)

    def _observe_background(self, start: int, is_speech: NDArray[np.bool_]) -> None:
        is_background = ~compute_moving_max(is_speech, 2 * _POLL_INTERVAL + 1)
        is_background[-2 * _POLL_INTERVAL :] = False  # It may be a word's undetected start.
        decisions = self._buffer.get_decisions(start, self.position)
        if np.isnan(self._background_db):  # Fluent speech may have no pause that is long enough.
            is_background |= ~(decisions["has_sound"] | decisions["is_warm_up"])
        if is_background.sum() >= _POLL_INTERVAL:
            self._background_db = decisions["level_db"][is_background].max()

    def flush_pending(self) -> None:
        """Resolve sound that was too short for a decision."""
        if self._next_poll:
            self._classify_window()
        elif not (self.classifies_all or self.speech_end) and self._is_warm_up(self.position - 1):
            self._mark_speech(self.position - 1, self.position)

    def close_utterance(self, end: int, is_split: bool = False) -> None:
        """With `is_split`, speech continues, and the next utterance starts at `end`."""
        self.start = end if is_split else None
        self._previous_end, self._peak_db = end, SILENT_DB
        self._next_poll = self._next_poll if self.classifies_all else None

    def _mark_speech(self, start: int, end: int) -> None:
        self.speech_end = end
        if self.start is None:
            self.onset, first = (
                max(start, self._previous_end),
                self._find_sound_start(start) - PRE_ROLL,
            )
            if self._is_warm_up(start):  # The VAD cannot tell where this speech began.
                earliest = max(self.position - _WINDOW, self._buffer.start)
                is_warm_up = self._buffer.get_decisions(earliest, self._buffer.end)["is_warm_up"]
                first = min(first, earliest + int(is_warm_up.argmax()))
            self.start = max(first, self._previous_end)

    def _find_sound_start(self, end: int) -> int:
        """Return the start of the sound before `end` that has no gap of `_LEVEL_DROP_TIMEOUT`."""
        first = min(max(end - self._max_lookback, self._previous_end), end)
        has_sound = self._buffer.get_decisions(first, end)["has_sound"]
        frames = np.append(first + np.flatnonzero(has_sound), end)
        starts = frames[np.diff(frames, prepend=-np.inf) >= _LEVEL_DROP_TIMEOUT]
        return int(starts[-1])

    def _is_warm_up(self, position: int) -> bool:
        return bool(self._buffer.get_decisions(position, position + 1)["is_warm_up"].any())
