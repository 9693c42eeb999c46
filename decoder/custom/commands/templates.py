"""Estimates the templates of a set of commands from their takes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kiku.decoder.custom.commands.assignment import assign_frames
from kiku.decoder.custom.commands.features import (
    Spectrogram,
    compute_log_spectra,
    compute_template_features,
)
from kiku.decoder.custom.commands.gaussians import (
    Gaussians,
    Regularization,
    RunningMoments,
    compute_pooled_covariance,
    estimate_covariances,
    factorize_covariance,
    stack_frames,
)
from kiku.decoder.custom.commands.rejection import compute_held_out_costs
from kiku.decoder.custom.commands.settings import Settings
from kiku.dsp.cepstra import Bands, Features


class Template(NamedTuple):
    name: str
    means: Features
    """Shaped (frames, stacked features)."""
    gaussians: Gaussians
    power: Features
    """The mean power spectra, from which the effect of noise on `means` is computed."""
    clean_features: Features
    """The features of `power` with no extra noise."""
    held_out_costs: list[float]

    def adapt_means(self, extra_noise: Features, bands: Bands, order: int) -> Features:
        if not extra_noise.any():
            return self.means
        shift = (
            compute_template_features(np.log(self.power + extra_noise), bands) - self.clean_features
        )
        return self.means + stack_frames(shift, order)


class _AlignedTakes(NamedTuple):
    takes: Features
    """Shaped (takes, frames, stacked features)."""
    power: Features
    held_out_costs: list[float]


def estimate_templates(
    commands: Mapping[str, Sequence[Spectrogram]],
    noise: Features,
    settings: Settings,
    regularization: Regularization,
) -> list[Template]:
    bands = Bands.split_evenly(settings.bands)
    assigned = {name: _align_takes(takes, noise, settings) for name, takes in commands.items()}
    pooled = compute_pooled_covariance([aligned.takes for aligned in assigned.values()])
    templates = []
    for name, (takes, power, held_out_costs) in assigned.items():
        moments = RunningMoments(takes)
        gaussians = factorize_covariance(
            estimate_covariances(moments, pooled, regularization), settings.order
        )
        means, clean_features = (
            moments.mean.astype(np.float32),
            compute_template_features(np.log(power), bands),
        )
        templates.append(Template(name, means, gaussians, power, clean_features, held_out_costs))
    return templates


def _align_takes(
    takes: Sequence[Spectrogram], noise: Features, settings: Settings
) -> _AlignedTakes:
    spectra = [compute_log_spectra(take.trim_to_speech(), noise) for take in takes]
    take_features = [
        compute_template_features(spectrum, Bands.split_evenly(settings.bands))
        for spectrum in spectra
    ]
    frames = assign_frames(take_features, settings.assignment)

    def select_frames(arrays: list[Features]) -> Features:
        return np.array([array[indices] for array, indices in zip(arrays, frames, strict=True)])

    return _AlignedTakes(
        select_frames([stack_frames(features, settings.order) for features in take_features]),
        np.exp(select_frames(spectra).mean(0)),
        compute_held_out_costs(take_features, select_frames(take_features)),
    )
