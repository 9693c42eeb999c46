"""Energy VAD: classifies each frame against an adaptive model of the background noise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kiku.dsp.filter_bank import (
    BAND_COUNT,
    FRAME_SAMPLES,
    SILENT_DB,
    FilterBank,
    create_filter_bank,
    filter_frame,
)
from kiku.dsp.jit import compile_inline
from kiku.dsp.noise_model import (
    NoiseModel,
    compute_speech_log_odds,
    create_noise_model,
    reset_noise_model,
    track_noise_floor,
    update_noise_model,
)
from kiku.dsp.resampling import Samples

FRAME_DECISION = np.dtype(
    [
        ("has_sound", "?"),
        ("is_warm_up", "?"),  # the noise model is not yet reliable: the stream may start mid-word
        ("level_db", "f4"),  # in dB
    ]
)
_RUN_LENGTHS = np.dtype(
    [("above_threshold", "i8"), ("below_threshold", "i8"), ("since_speech", "i8")]
)
_BURST = np.dtype(  # statistics of the frames since the noise model was last reset
    [
        ("max_level", "f8"),
        ("level_sum", "f8"),
        ("frame_count", "i8"),
        ("zero_frame_count", "i8"),  # consecutive frames of digital silence
        ("previous_was_steady", "?"),
    ]
)
# Hysteresis: the onset threshold exceeds the hangover one, since speech is weak between peaks.
_ONSET_LOG_ODDS, _ONSET_FRAMES = 1.5, 3  # a click is shorter
_SUSTAIN_LOG_ODDS, _SUSTAIN_FRAMES = 0.3, 2
_HANGOVER_FRAMES = 40
_NOISE_UPDATE_DELAY_FRAMES = 5
_DECAY_FRAMES = 15  # a word's decay must not update the noise model
_WARM_UP_FRAMES = 50
_INITIAL_SPEECH_DROP_DB = 7.0
_MAX_STEADY_PEAK_DB = 5.0  # a word's peak exceeds its mean level by more than background noise does
_MAX_DROPOUT_FRAMES = 15
_FIXED_NOISE_DB = -60.0


@compile_inline
def _has_zero_edge(frame: Samples) -> bool:
    """Return whether `frame` starts or ends in zeros: a dropout may have lowered its level."""
    last = len(frame) - 1
    return bool(frame[0] == frame[1] == 0 or frame[last] == frame[last - 1] == 0)


@compile_inline
def _is_possible_word(bursts: NDArray[Any]) -> bool:
    """Classify a short burst that ends in digital silence, and record whether it was steady.

    Consecutive steady bursts are background noise between dropouts.
    """
    burst = bursts[0]
    is_steady = burst.frame_count * (burst.max_level - _MAX_STEADY_PEAK_DB) < burst.level_sum
    is_noise = is_steady and burst.previous_was_steady
    burst.previous_was_steady = is_steady
    return not is_noise


@compile_inline
def _classify_frames(
    bank: FilterBank,
    model: NoiseModel,
    run_lengths: NDArray[Any],
    bursts: NDArray[Any],
    is_adaptive: bool,
    frames: Samples,
    levels: NDArray[np.float64],
    decisions: NDArray[Any],
) -> None:
    run, burst = run_lengths[0], bursts[0]
    for index in range(len(frames)):
        decision = decisions[index]
        has_dropout = _has_zero_edge(frames[index])
        filter_frame(bank, frames[index], levels)
        decision.level_db = SILENT_DB
        for level in levels:
            decision.level_db = max(decision.level_db, level)
        run.since_speech += 1
        if decision.level_db <= SILENT_DB:  # digital silence carries no noise estimate
            burst.zero_frame_count += 1
            if burst.zero_frame_count > _MAX_DROPOUT_FRAMES:
                burst.previous_was_steady = False
            if _ONSET_FRAMES <= model.counts[0] < _WARM_UP_FRAMES and _is_possible_word(bursts):
                # A short word from a noise-gated source, which initialized the noise model.
                decision.has_sound = decision.is_warm_up = True
                model.counts[0] = model.counts[1] = 0
            run.above_threshold = run.below_threshold = 0
            continue
        updates_model = is_adaptive and not (has_dropout and burst.previous_was_steady)
        if updates_model and model.counts[0] == 0:
            reset_noise_model(model, levels)
            burst.max_level, burst.level_sum, burst.frame_count = SILENT_DB, 0.0, 0
        burst.zero_frame_count = 0
        in_hangover = run.since_speech <= _HANGOVER_FRAMES
        is_above_threshold = compute_speech_log_odds(model, levels) > (
            _SUSTAIN_LOG_ODDS if in_hangover else _ONSET_LOG_ODDS
        )
        run.above_threshold, run.below_threshold = (
            (run.above_threshold + 1, 0) if is_above_threshold else (0, run.below_threshold + 1)
        )
        decision.has_sound = run.above_threshold >= (
            _SUSTAIN_FRAMES if in_hangover else _ONSET_FRAMES
        )
        if decision.has_sound:
            run.since_speech = 0
        decision.is_warm_up = is_adaptive and model.counts[0] < _WARM_UP_FRAMES
        if not has_dropout:
            burst.max_level = max(burst.max_level, decision.level_db)
            burst.level_sum += decision.level_db
            burst.frame_count += 1
        if updates_model:
            level_drop_db = track_noise_floor(model, levels)
            decision.has_sound |= decision.is_warm_up and level_drop_db > _INITIAL_SPEECH_DROP_DB
            if (
                run.below_threshold > _NOISE_UPDATE_DELAY_FRAMES
                and run.since_speech > _DECAY_FRAMES
            ):
                update_noise_model(model, levels)


class EnergyVad:
    def __init__(self, *, reestimate_pauses: bool = True) -> None:
        self._bank = create_filter_bank()
        self._model = create_noise_model()
        self._model.mean[:] = _FIXED_NOISE_DB
        self._is_adaptive = reestimate_pauses
        self._run_lengths = np.zeros(1, _RUN_LENGTHS)
        self._run_lengths["since_speech"] = _HANGOVER_FRAMES
        self._bursts = np.zeros(1, _BURST)

    def classify_frames(self, samples: Samples) -> tuple[Samples, NDArray[Any]]:
        """Return `samples` without DC offset, and a `FRAME_DECISION` for each frame.

        The length of `samples` must be a multiple of `FRAME_SAMPLES`.
        """
        frames = np.array(samples, np.float32).reshape(-1, FRAME_SAMPLES)
        decisions = np.zeros(len(frames), FRAME_DECISION)
        _classify_frames(
            self._bank,
            self._model,
            self._run_lengths,
            self._bursts,
            self._is_adaptive,
            frames,
            np.zeros(BAND_COUNT),
            decisions,
        )
        return frames.reshape(-1), decisions
