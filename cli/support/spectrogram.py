"""Draws an alignment on its recording's spectrogram."""

import logging
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view

from kiku.decoder.custom.atomic_files import add_path_to_errors
from kiku.decoder.models.interface import AlignedWord
from kiku.dsp.resampling import SAMPLE_RATE, Samples

ROW_DURATION_S = 5
MAX_ROW_COUNT = 24
_WINDOW_SAMPLES = 128  # short, to show formants and not harmonics
_HOP_SAMPLES = 32
_RANGE_DB = 55
_NYQUIST_KHZ = SAMPLE_RATE / 2000
_WORD_COLOUR, _CENTRE_COLOUR = "#1f5fa8", "#d1410c"


def draw_alignment(samples: Samples, words: Sequence[AlignedWord], path: Path) -> None:
    samples = samples[: MAX_ROW_COUNT * ROW_DURATION_S * SAMPLE_RATE]
    duration_s = len(samples) / SAMPLE_RATE
    padded = np.pad(np.diff(samples, prepend=0), _WINDOW_SAMPLES // 2)
    frames = sliding_window_view(padded, _WINDOW_SAMPLES)[::_HOP_SAMPLES]
    spectrum = np.fft.rfft(frames * np.hanning(_WINDOW_SAMPLES), 2 * _WINDOW_SAMPLES)
    decibels = 20 * np.log10(np.abs(spectrum.T) + 1e-6)
    row_count = math.ceil(duration_s / ROW_DURATION_S)
    figure = Figure(figsize=(14, 2.8 * row_count), layout="constrained")
    for row, axes in enumerate(figure.subplots(row_count, squeeze=False)[:, 0]):
        start, end = row * ROW_DURATION_S, min((row + 1) * ROW_DURATION_S, duration_s)
        columns = slice(
            *(round(time * SAMPLE_RATE / _HOP_SAMPLES) for time in (start, end + 0.002))
        )
        axes.imshow(
            decibels[:, columns],
            cmap="Greys",
            vmin=decibels.max() - _RANGE_DB,
            vmax=decibels.max(),
            origin="lower",
            aspect="auto",
            extent=(start, end, 0, _NYQUIST_KHZ),
        )
        _draw_labels(axes, [word for word in words if word.end > start and word.start < end])
        axes.set(xlim=(start, start + ROW_DURATION_S if row else end), ylim=(0, _NYQUIST_KHZ + 2.2))
        axes.set(ylabel="kHz", yticks=range(0, 9, 2))
    axes.set_xlabel("seconds")
    with add_path_to_errors(path), warnings.catch_warnings(record=True) as caught_warnings:
        warnings.simplefilter("always")
        figure.savefig(path, dpi=110)
    if any("Glyph" in str(warning.message) for warning in caught_warnings):
        logging.getLogger("kiku").warning("the plot's font lacks some letters; try an .svg file")


def _draw_labels(axes: Axes, words: Sequence[AlignedWord]) -> None:
    def draw_label(text: str, time: float, height: float, colour: str, font_size: int) -> None:
        style = {"ha": "center", "va": "center", "clip_on": True, "parse_math": False}
        axes.text(time, _NYQUIST_KHZ + height, text, style, color=colour, fontsize=font_size)

    for word in words:
        axes.vlines([word.start, word.end], 0, _NYQUIST_KHZ + 2.2, _WORD_COLOUR, linewidth=1)
        draw_label(word.word, (word.start + word.end) / 2, 1.6, _WORD_COLOUR, 10)
        for phone in word.phones:
            axes.vlines(phone.start, 0, _NYQUIST_KHZ + 1, _WORD_COLOUR, "dotted", linewidth=0.6)
            axes.plot(phone.centre, _NYQUIST_KHZ - 0.2, "v", color=_CENTRE_COLOUR, markersize=5)
            draw_label(phone.phone, (phone.start + phone.end) / 2, 0.5, "black", 7)
