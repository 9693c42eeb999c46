"""Finds the template nearest to an utterance, and the utterance's match cost."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kiku.decoder.custom.commands.dtw import can_align, find_dtw_path
from kiku.decoder.custom.commands.features import (
    Spectrogram,
    compute_log_spectra,
    compute_template_features,
)
from kiku.decoder.custom.commands.gaussians import (
    Regularization,
    compute_frame_distances,
    stack_frames,
)
from kiku.decoder.custom.commands.rejection import compute_match_cost, compute_threshold
from kiku.decoder.custom.commands.settings import Settings
from kiku.decoder.custom.commands.templates import Template, estimate_templates
from kiku.dsp.cepstra import Bands, Features

_NEGLIGIBLE_NOISE = 1e-4  # far below the spectral floor
_REGULARIZATION = Regularization()


class TemplateMatch(NamedTuple):
    template: Template
    cost: float
    threshold: float

    @property
    def is_accepted(self) -> bool:
        return self.cost <= self.threshold


class Matcher:
    """Immutable, and so thread-safe. `commands` must not be empty."""

    def __init__(
        self,
        commands: Mapping[str, Sequence[Spectrogram]],
        settings: Settings,
        regularization: Regularization = _REGULARIZATION,
    ) -> None:
        self._settings = settings
        self._bands = Bands.split_evenly(settings.bands)
        self._noise = np.median([take.noise for takes in commands.values() for take in takes], 0)
        self.templates = estimate_templates(commands, self._noise, settings, regularization)

    def find_nearest(
        self, spectrogram: Spectrogram, *, excluded_name: str | None = None
    ) -> TemplateMatch | None:
        """Return the best match; None if no template's length allows a DTW path."""
        speech = spectrogram.trim_to_speech()
        candidates = [
            template
            for template in self.templates
            if template.name != excluded_name and can_align(len(speech), len(template.means))
        ]
        if not candidates:
            return None
        # Both sides get the per-filter maximum of their two noise spectra.
        extra_noise = np.maximum(spectrogram.noise - self._noise, 0)
        extra_noise *= extra_noise.sum() > _NEGLIGIBLE_NOISE
        features = compute_template_features(
            compute_log_spectra(speech, self._noise + extra_noise), self._bands
        )
        frames = stack_frames(features, self._settings.order)
        adapted = [
            (t, t.adapt_means(extra_noise, self._bands, self._settings.order)) for t in candidates
        ]
        template, means = min(
            adapted, key=lambda candidate: self._compute_distance(frames, *candidate)
        )
        threshold = compute_threshold(template.held_out_costs, self._settings.strictness)
        return TemplateMatch(
            template, compute_match_cost(features, means[:, : features.shape[1]]), threshold
        )

    def _compute_distance(self, frames: Features, template: Template, means: Features) -> float:
        path = find_dtw_path(self._compute_frame_distances(frames, template, means))
        return path.distance if path else np.inf

    def _compute_frame_distances(
        self, frames: Features, template: Template, means: Features
    ) -> Features:
        return compute_frame_distances(frames, means, template.gaussians)
