"""Okawa and Shirai's comparisons of multi-band models, on AN4 with added noise."""

import dataclasses
import hashlib
import sys
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.daemon_process import print_table
from benchmarks.hmm_models import (
    decode_streams,
    get_hmm_model,
    replace_settings,
    sort_by_speaker,
    train_model,
)
from benchmarks.memo import memoize_result
from benchmarks.report import format_ratio_with_interval, format_wer
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.models.hmm.band_selection import sample_speech_frames
from kiku.decoder.models.hmm.front_end import (
    SpeechMean,
    build_band_masks,
    classify_frames,
    compute_features,
)
from kiku.decoder.models.hmm.loading import load_hmm
from kiku.decoder.models.hmm.model import Candidate, Model
from kiku.decoder.models.hmm.tying import FIRST_PHONE_UNIT, STATES_PER_PHONE
from kiku.decoder.search.viterbi.mixtures import compute_log_normalisers
from kiku.dsp.cepstra import Bands, Features, compute_log_mels
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.fitting.corpus import Clip, add_noise, read_recordings, read_set
from kiku.training.hmm.options import AUTO_BANDS
from kiku.training.scoring import ErrorCounts, compute_wer, sum_counts

_FULL, _LC, _AUTO = "Full band", "LC 1100+2853", "Auto"
_PAPER_CONDITION = "low band, 10 dB"
_RATED_CLIPS = 10
Grid = dict[str, dict[str, list[ErrorCounts]]]
"""Keyed by condition, then by system."""


def synthesize_band_noise(low_hz: float, high_hz: float) -> Samples:
    spectrum = np.fft.rfft(np.random.default_rng(0).normal(size=60 * SAMPLE_RATE))
    hertz = np.linspace(0, SAMPLE_RATE / 2, len(spectrum))
    return np.fft.irfft(spectrum * ((low_hz <= hertz) & (hertz <= high_hz))).astype(np.float32)


def add_noise_to_clips(clips: Sequence[Clip], noise: Samples, snr_db: float) -> list[Clip]:
    """Mix each clip with the next segment of `noise`."""
    starts = np.cumsum([len(clip.samples) for clip in clips])
    return [
        add_noise(clip, noise.take(start + np.arange(len(clip.samples)), mode="wrap"), snr_db)
        for clip, start in zip(clips, starts, strict=True)
    ]


def generate_conditions(clips: list[Clip]) -> Iterator[tuple[str, list[Clip]]]:
    low, high = Bands.split_evenly(3).splits_hz
    noises = {
        "low band": synthesize_band_noise(0, low),
        "high band": synthesize_band_noise(high, SAMPLE_RATE),
        "white": synthesize_band_noise(0, SAMPLE_RATE),
        **read_recordings("noise"),
    }
    yield "clean", clips
    for name, noise in noises.items():
        for snr_db in (20, 10, 0):
            # Noise widens the beam, so the full set in every condition would be too slow.
            condition = f"{name}, {snr_db} dB"
            stride = 1 if condition == _PAPER_CONDITION else 2 if snr_db else 4
            yield condition, add_noise_to_clips(clips[::stride], noise, snr_db)


def load_systems() -> dict[str, FirstPass]:
    auto = load_hmm(train_model("an4-auto", "--bands", "auto"), None, None).first_pass
    combined = train_model("an4-lc", "--bands", "3", "--combine", "likelihoods")
    names = ["FC " + "+".join(map(str, bands.splits_hz)) for bands in AUTO_BANDS[1:]]
    return {
        **{name: replace_settings(auto, candidate=n) for n, name in enumerate([_FULL, *names])},
        _LC: load_hmm(combined, None, None).first_pass,
        _AUTO: auto,
    }


def decode_memoized(
    first_pass: FirstPass, clips: list[Clip]
) -> tuple[list[ErrorCounts], list[str | None]]:
    """Memoize `decode_streams`, so that an interrupted grid resumes."""
    model = get_hmm_model(first_pass)
    audio = hashlib.sha256(b"".join(clip.samples.tobytes() for clip in clips)).hexdigest()
    key = audio, model.tuning, model.emissions.mixtures.means
    return memoize_result(
        f"hmm-{len(model.candidates)}", key, lambda: decode_streams(first_pass, clips)
    )


def _marginalize_bands(candidate: Candidate) -> Iterator[Candidate]:
    """Yield the marginal of the diagonal mixtures for each band."""
    units = candidate.units
    weights = units.constants - compute_log_normalisers(units.precisions)
    for mask in build_band_masks(candidate.bands):
        precisions = units.precisions * mask
        constants = weights + compute_log_normalisers(precisions)
        yield dataclasses.replace(
            candidate, units=units._replace(precisions=precisions, constants=constants)
        )


def _compute_mutual_information(candidate: Candidate, frames: Features) -> float:
    """Return the paper's mutual information, with H(S) constant."""
    state_count = STATES_PER_PHONE * len(candidate.centre_bias)
    scores = candidate.score_units(frames, FIRST_PHONE_UNIT, state_count)
    log_posteriors = scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)
    return float(np.log(state_count) + (np.exp(log_posteriors) * log_posteriors).sum(1).mean())


def select_by_information(model: Model, clips: Sequence[Clip]) -> tuple[int, int]:
    """Return the indices of the candidates with the highest sum and mean of band information."""
    speech = []
    for clip in clips[:: len(clips) // _RATED_CLIPS]:
        mels = compute_log_mels(clip.samples)
        speech.append(
            (
                mels,
                SpeechMean(model.speech_mean).add_frames(mels[classify_frames(mels).speech]).mean,
            )
        )
    ratings = []
    for each in model.candidates:
        frames = np.concatenate(
            [compute_features(x, m, each.bands)[sample_speech_frames(x)] for x, m in speech]
        )
        ratings.append(
            [_compute_mutual_information(band, frames) for band in _marginalize_bands(each)]
        )
    return int(np.argmax([*map(np.sum, ratings)])), int(np.argmax([*map(np.mean, ratings)]))


def _print_choices(grid: Grid, choices: dict[str, list[str]], candidates: list[str]) -> None:
    """`choices` maps each selection rule to the system that it selects in each condition."""
    best = [min(compute_wer(condition[name]) for name in candidates) for condition in grid.values()]
    full = [each for condition in grid.values() for each in condition[_FULL]]
    rows = []
    for rule, names in choices.items():
        counts = [condition[name] for condition, name in zip(grid.values(), names, strict=True)]
        wer_gaps = 100 * (np.array([*map(compute_wer, counts)]) - best)
        ratio = format_ratio_with_interval(
            [each for condition in counts for each in condition], full
        )
        [(most_frequent, occurrence_count)] = Counter(names).most_common(1)
        rows.append(
            [
                rule,
                (wer_gaps <= 1).sum(),
                f"{wer_gaps.mean():.1f}",
                ratio,
                f"{most_frequent}: {occurrence_count}",
            ]
        )
    heading = ["", "Within a point", "Mean points behind", "Errors over the full band's", "Mode"]
    print_table(f"Choosing, against the best candidate in {len(grid)} conditions", heading, rows)


def main() -> None:
    first_passes = load_systems()
    candidates = [name for name in first_passes if name not in (_LC, _AUTO)]
    grid: Grid = {}
    rows, paper_choices = [], []
    for condition, clips in generate_conditions(sort_by_speaker(read_set("an4-test"))):
        results = {
            name: decode_memoized(first_pass, clips) for name, first_pass in first_passes.items()
        }
        grid[condition] = {name: counts for name, (counts, _) in results.items()}
        [(most_frequent, _)] = Counter(results[_AUTO][1]).most_common(1)
        rows.append(
            [
                condition,
                sum_counts(grid[condition][_FULL]).words,
                *map(format_wer, grid[condition].values()),
                most_frequent,
            ]
        )
        paper_choices.append(
            [
                candidates[n]
                for n in select_by_information(get_hmm_model(first_passes[_AUTO]), clips)
            ]
        )
        print(*rows[-1], file=sys.stderr)
    print_table(
        "WER % on an4-test", ["Noise", "Words", *first_passes, "Auto's most frequent choice"], rows
    )
    counts = grid[_PAPER_CONDITION]
    print_table(
        f"Errors over the full band's: {_PAPER_CONDITION}",
        ["", "Ratio"],
        (
            [name, format_ratio_with_interval(counts[name], counts[_FULL])]
            for name in list(first_passes)[1:]
        ),
    )
    choices = {
        "Auto": [_AUTO] * len(grid),
        "The paper's sum": [by_sum for by_sum, _ in paper_choices],
        "Its mean": [by_mean for _, by_mean in paper_choices],
        **{f"Always {name}": [name] * len(grid) for name in [*candidates, _LC]},
    }
    _print_choices(grid, choices, candidates)
