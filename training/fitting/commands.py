"""Fits the three constants of command rejection, on data that the benchmarks do not use.

Each trial enrolls one phrase, and tests it against its other takes and against other phrases. A
logistic regression finds the threshold at which misses and false accepts balance. The maximum
threshold is the one that accepts 1 % of short sentences as a keyword.
"""

import argparse
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.custom.commands.features import Spectrogram, analyze_speech
from kiku.decoder.custom.commands.matcher import Matcher
from kiku.decoder.custom.commands.rejection import compute_clipped_mean
from kiku.decoder.custom.commands.settings import ASSIGNMENTS, Settings
from kiku.dsp.resampling import Samples
from kiku.training.fitting import command_takes
from kiku.training.fitting.corpus import read_recordings, read_set
from kiku.training.fitting.logistic import fit_weights

FeaturesByPhrase = dict[str, list[Spectrogram]]
Trial = tuple[bool, float, float, float]
"""Whether it is the enrolled phrase; its DTW distance; 1; the distance among the takes."""

_TAKE_COUNTS = (2, 5)
_IMPOSTOR_FRACTION = 0.2
# Relative to a false accept of the same speaker's other words, the hardest case.
_MISS_COST = 1.5


def extract_take_features(
    takes: command_takes.Takes, augment: Callable[[Samples], Samples] = np.asarray
) -> FeaturesByPhrase:
    return {
        phrase: [sound for samples in each if (sound := analyze_speech(augment(samples)))]
        for phrase, each in takes.items()
    }


def _generate_conditions(
    rng: np.random.Generator,
) -> Iterator[tuple[str, FeaturesByPhrase, FeaturesByPhrase]]:
    digits = command_takes.read_digit_speakers()[command_takes.FITTING_SPEAKER]
    noises = list(read_recordings("noise").values())
    clean = extract_take_features(digits)
    yield "digits", clean, clean
    backwards = {phrase: takes[::-1] for phrase, takes in clean.items()}
    yield "digits", backwards, backwards
    noisy = extract_take_features(
        digits, lambda x: command_takes.pad_and_add_noise(x, noises[rng.integers(4)], 15, rng)
    )
    yield "in noise", clean, noisy
    yield (
        "microphone",
        clean,
        extract_take_features(digits, lambda x: command_takes.simulate_microphone(x, rng)),
    )
    few = {phrase: digits[phrase][:10] for phrase in ("one", "three", "five", "nine")}
    pairs = extract_take_features(command_takes.splice_pairs(few, 12))
    yield "pairs", pairs, pairs
    keywords = extract_take_features(command_takes.read_keywords(fitting=True))
    yield "keywords", keywords, keywords
    for speaker in map(extract_take_features, command_takes.read_an4_speakers()):
        yield "an4", speaker, speaker


def generate_trials(
    enrolled: FeaturesByPhrase,
    probes: FeaturesByPhrase,
    count: int,
    settings: Settings,
    rng: np.random.Generator,
) -> Iterator[Trial]:
    for phrase, takes in enrolled.items():
        if len(takes) <= count:
            continue
        matcher = Matcher({phrase: takes[:count]}, settings)
        enrollment_distance = compute_clipped_mean(matcher.templates[0].held_out_costs)
        for probe_phrase, sounds in probes.items():
            for sound in sounds[count:] if probe_phrase == phrase else sounds:
                if probe_phrase == phrase or rng.random() < _IMPOSTOR_FRACTION:
                    nearest = matcher.find_nearest(sound)
                    yield (
                        probe_phrase == phrase,
                        nearest.cost if nearest else np.inf,
                        1,
                        enrollment_distance,
                    )


def fit_threshold(groups: list[NDArray[np.float64]]) -> NDArray[np.float64]:
    """Return the threshold's constants, giving each of `groups` the same weight."""
    table = np.concatenate(groups)
    weights = np.concatenate(
        [np.where(g[:, 0], _MISS_COST / g[:, 0].sum(), 1 / (1 - g[:, 0]).sum()) for g in groups]
    )
    matched = np.isfinite(table[:, 1])
    labels, inputs, weights = table[matched, 0], table[matched, 1:], weights[matched]
    slopes = fit_weights(inputs, labels, sample_weights=weights)
    return np.asarray(slopes[1:] / -slopes[0])


def _find_max_threshold(settings: Settings) -> tuple[float, float]:
    """Return the maximum threshold, and the fraction of keywords that it accepts."""
    keywords = extract_take_features(command_takes.read_keywords(fitting=True))
    clips = [*read_set("accent-train", 20), *read_set("an4-train", 12)]
    sentences = [sound for clip in clips if (sound := analyze_speech(clip.samples))]
    impostor_distances, target_distances = [], []
    for enrolled, new in itertools.permutations((slice(5), slice(5, None))):
        matcher = Matcher({word: takes[enrolled] for word, takes in keywords.items()}, settings)
        impostor_distances += [
            found.cost if found else np.inf for found in map(matcher.find_nearest, sentences)
        ]
        for word, takes in keywords.items():
            for found in map(matcher.find_nearest, takes[new]):
                target_distances.append(
                    found.cost if found and found.template.name == word else np.inf
                )
    threshold = float(np.quantile(impostor_distances, 0.01, method="lower"))
    return threshold, float(np.mean(np.array(target_distances) <= threshold))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assignment", choices=ASSIGNMENTS, default=Settings().assignment)
    settings = Settings(assignment=parser.parse_args().assignment)
    rng = np.random.default_rng(0)
    trials: dict[tuple[str, int], list[Trial]] = defaultdict(list)
    for name, enrolled, probes in _generate_conditions(rng):
        for count in _TAKE_COUNTS:
            trials[name, count] += generate_trials(enrolled, probes, count, settings, rng)
    groups = {key: np.array(each) for key, each in trials.items()}
    constants = fit_threshold(list(groups.values()))
    print("threshold = {:.2f} + {:.2f} × enrollment distance".format(*constants))
    print(
        "max threshold = {:.2f}, which accepts {:.0%} of keywords".format(
            *_find_max_threshold(settings)
        )
    )
    for (name, count), group in groups.items():
        accepted, true = group[:, 1] <= group[:, 2:] @ constants, group[:, 0] > 0
        print(
            f"{name}, {count} takes: {1 - accepted[true].mean():.1%} of {true.sum()} missed, "
            f"{accepted[~true].mean():.1%} of {(~true).sum()} others accepted, "
            f"enrollment distance {group[:, 3].mean():.2f}"
        )


if __name__ == "__main__":
    main()
