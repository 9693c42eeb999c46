"""Enrolled commands: accuracy, rejection, and Takara, Kyuna and Hachimine's comparison.

A speaker's first 5 samples are enrolled, and the rest are tested. All parts but `table` use the
command store and `Recognizer(commands_only=True)`, with its endpointing and rejection.
"""

import argparse
import itertools
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import soxr

from benchmarks.conditions import synthesize_sounds
from kiku.decoder import Recognizer
from kiku.decoder.custom.commands.dtw import compute_squared_distances
from kiku.decoder.custom.commands.features import Spectrogram, analyze_speech
from kiku.decoder.custom.commands.gaussians import Regularization
from kiku.decoder.custom.commands.matcher import Matcher
from kiku.decoder.custom.commands.settings import ASSIGNMENTS, BAND_COUNTS, Settings
from kiku.decoder.custom.commands.store import edit_store
from kiku.decoder.custom.commands.templates import Template
from kiku.dsp.cepstra import Features
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.fitting import command_takes as material
from kiku.training.fitting.command_takes import Takes
from kiku.training.fitting.corpus import read_recordings, read_set
from kiku.training.scoring import ErrorCounts, compute_wer_interval
from kiku.training.templates.enrollment import add_takes, extract_takes

AudioTransform = Callable[[Samples], Samples]
_ENROLLMENT_COUNT = 5
_DEFAULTS = Settings()
_MIN_REGULARIZATION = Regularization(
    shrinkage_takes=0.1, smoothing_frames=0, diagonal_loading=0.0
)  # barely invertible


def format_proportion(outcomes: Iterable[bool]) -> str:
    counts = [ErrorCounts(words=1, substitutions=int(each)) for each in outcomes]
    low, high = compute_wer_interval(counts)
    count = sum(each.errors for each in counts)
    interval = f"{100 * low:.1f}–{100 * high:.1f}"
    return f"{100 * count / len(counts):.1f} % ({interval}), {count}/{len(counts)}"


class CommandTester:
    def __init__(
        self,
        samples_by_phrase: Takes,
        count: int = _ENROLLMENT_COUNT,
        settings: Settings = _DEFAULTS,
    ) -> None:
        self._samples_by_phrase = samples_by_phrase
        with tempfile.TemporaryDirectory() as directory:
            with edit_store(Path(directory)) as store:
                store.settings = settings
                for phrase, each in samples_by_phrase.items():
                    add_takes(
                        store, phrase, [t for x in each[:count] for t in extract_takes(x, phrase)]
                    )
            start_time = time.process_time()
            self._recognizer = Recognizer(commands=directory, commands_only=True)
            self.load_s = time.process_time() - start_time

    def recognize_commands(self, samples: Samples) -> list[str]:
        return [final.command for final in self._recognizer.transcribe(samples) if final.command]

    def check_test_samples(self, transform: AudioTransform = np.asarray) -> list[bool]:
        return [
            self.recognize_commands(transform(samples)) == [phrase]
            for phrase, recordings in self._samples_by_phrase.items()
            for samples in recordings[_ENROLLMENT_COUNT:]
        ]

    def check_acceptance(self, others: Iterable[Samples]) -> list[bool]:
        return [bool(self.recognize_commands(samples)) for samples in others]


def _load_held_out_speakers() -> list[Takes]:
    speakers = material.read_digit_speakers().items()
    return [
        samples_by_phrase
        for name, samples_by_phrase in speakers
        if name != material.FITTING_SPEAKER
    ]


def _create_noise_transform(noises: Sequence[Samples], snr_db: float) -> AudioTransform:
    """Return a transform that pads by 1 s on each side, and adds `noises` in rotation."""
    rng, noise_cycle = np.random.default_rng(0), itertools.cycle(noises)

    def add_noise(samples: Samples) -> Samples:
        padded = np.pad(samples, SAMPLE_RATE)
        return padded + material.draw_noise(samples, len(padded), next(noise_cycle), snr_db, rng)

    return add_noise


def _limit_bandwidth(samples: Samples) -> Samples:
    return np.asarray(soxr.resample(soxr.resample(samples, SAMPLE_RATE, 8000), 8000, SAMPLE_RATE))


def _split_recordings(recordings: Iterable[Samples], length_s: float) -> list[Samples]:
    size = round(length_s * SAMPLE_RATE)
    return [
        x[start : start + size] for x in recordings for start in range(0, len(x) - size + 1, size)
    ]


def _print_row(label: str, outcomes: Iterable[Iterable[bool]]) -> None:
    print(f"{label}: {format_proportion(itertools.chain.from_iterable(outcomes))}", flush=True)


def report_accuracy() -> None:
    speakers, rng = _load_held_out_speakers(), np.random.default_rng(0)
    testers = [CommandTester(samples_by_phrase) for samples_by_phrase in speakers]
    noises = list(read_recordings("noise").values())
    _print_row("digits, 5 takes", (each.check_test_samples() for each in testers))
    _print_row(
        "the fitting speaker",
        [
            CommandTester(
                material.read_digit_speakers()[material.FITTING_SPEAKER]
            ).check_test_samples()
        ],
    )
    for count in (2, 1):
        _print_row(
            f"digits, {count} takes",
            (
                CommandTester(samples_by_phrase, count).check_test_samples()
                for samples_by_phrase in speakers
            ),
        )
    _print_row(
        "one digit alone",
        (CommandTester({d: t[d]}).check_test_samples() for t in speakers for d in t),
    )
    transforms: dict[str, AudioTransform] = {
        "between digital zeros, 40 dB quieter": lambda x: np.pad(x / 100, SAMPLE_RATE),
        "another microphone": lambda x: material.simulate_microphone(x, rng),
        **{f"noise at {db} dB": _create_noise_transform(noises, db) for db in (30, 20, 10)},
    }
    for label, transform in transforms.items():
        _print_row(f"digits, {label}", (each.check_test_samples(transform) for each in testers))
    phrase_testers = [
        CommandTester(_splice_phrases(samples_by_phrase)) for samples_by_phrase in speakers
    ]
    start_time = time.process_time()
    outcomes = [each.check_test_samples() for each in phrase_testers]
    utterance_ms = 1000 * (time.process_time() - start_time) / sum(map(len, outcomes))
    _print_row(
        f"50 phrases (CPU: load {phrase_testers[0].load_s:.1f} s, utterance {utterance_ms:.0f} ms)",
        outcomes,
    )
    keywords = CommandTester(material.read_keywords(fitting=False))
    _print_row("keywords", [keywords.check_test_samples()])
    _print_row("keywords, resampled to 8 kHz", [keywords.check_test_samples(_limit_bandwidth)])


def _splice_phrases(digits: Takes) -> Takes:
    return material.splice_pairs(
        {digit: samples_by_phrase[:8] for digit, samples_by_phrase in digits.items()}, 50
    )


def report_rejection() -> None:
    speakers = _load_held_out_speakers()
    read = [clip.samples for clip in read_set("read")]
    others = {
        "read": read,
        "0.6 s segments of read": _split_recordings(read, 0.6)[::3],
        "sounds": list(read_recordings("sounds").values()),
        "synthetic sounds": list(synthesize_sounds().values()),
        "5 s segments of noise": _split_recordings(read_recordings("noise").values(), 5),
    }
    tester_groups = {
        "digits": [CommandTester(samples_by_phrase) for samples_by_phrase in speakers],
        "50 phrases": [CommandTester(_splice_phrases(speakers[0]))],
        "keywords": [CommandTester(material.read_keywords(fitting=False))],
    }
    for (name, testers), (kind, audio) in itertools.product(tester_groups.items(), others.items()):
        _print_row(f"{name} accept {kind}", (each.check_acceptance(audio) for each in testers))
    for size, count in ((1, 5), (1, 2), (5, 5)):
        _report_other_words(speakers, size, count, _DEFAULTS)
    _report_other_words([material.read_keywords(fitting=False)], 1, _ENROLLMENT_COUNT, _DEFAULTS)


def _report_other_words(speakers: list[Takes], size: int, count: int, settings: Settings) -> None:
    correct, accepted = [], []
    for samples_by_phrase in speakers:
        for start in range(0, len(samples_by_phrase), size):
            chosen = list(samples_by_phrase)[start : start + size]
            tester = CommandTester(
                {phrase: samples_by_phrase[phrase] for phrase in chosen}, count, settings
            )
            rest = [
                x
                for p in samples_by_phrase
                if p not in chosen
                for x in samples_by_phrase[p][_ENROLLMENT_COUNT::4]
            ]
            correct.append(tester.check_test_samples())
            accepted.append(tester.check_acceptance(rest))
    label = (
        f"{size} of {len(speakers[0])} enrolled, {count} takes, strictness {settings.strictness}"
    )
    _print_row(f"{label}: correct", correct)
    _print_row(f"{label}: other words accepted", accepted)


def report_strictness() -> None:
    for step in (-2, 2, 4):
        _report_other_words(
            _load_held_out_speakers(), 5, _ENROLLMENT_COUNT, Settings(strictness=step)
        )


def report_bands() -> None:
    white = np.random.default_rng(0).normal(size=10 * SAMPLE_RATE)
    hertz = np.fft.rfftfreq(len(white), 1 / SAMPLE_RATE)
    transforms: dict[str, Callable[[], AudioTransform]] = {"clean": lambda: np.asarray}
    for name, passband in (("below 700 Hz", hertz < 700), ("2 to 4 kHz", abs(hertz - 3000) < 1000)):
        noise = np.fft.irfft(np.fft.rfft(white) * passband).astype(np.float32)
        transforms[f"noise {name} at 10 dB"] = lambda noise=noise: _create_noise_transform(
            [noise], 10
        )  # type: ignore[misc]
    speakers = _load_held_out_speakers()
    for count in BAND_COUNTS:
        testers = [
            CommandTester(samples_by_phrase, settings=Settings(bands=count))
            for samples_by_phrase in speakers
        ]
        for label, transform in transforms.items():
            _print_row(
                f"{count} bands, {label}",
                (each.check_test_samples(transform()) for each in testers),
            )


class _Euclidean(Matcher):
    def _frame_distances(self, frames: Features, template: Template, means: Features) -> Features:
        return np.sqrt(compute_squared_distances(frames, means))


def report_paper_table() -> None:
    """Print the accuracy without rejection, on the enrollment samples and on new ones."""

    def find_sounds(samples_by_phrase: Takes) -> dict[str, list[Spectrogram]]:
        return {
            p: [s for x in each if (s := analyze_speech(x))]
            for p, each in samples_by_phrase.items()
        }

    first, second = map(find_sounds, _load_held_out_speakers())
    keywords = find_sounds(material.read_keywords(fitting=False))
    tasks = {
        "digits": [(first, first), (second, second)],
        "digits, the other speaker": [(first, second), (second, first)],
        "keywords": [(keywords, keywords)],
    }
    rows = [("Euclidean", _Euclidean, 0, Regularization())] + [
        (f"order {order}{label}", Matcher, order, regularization)
        for label, regularization in ((", bare", _MIN_REGULARIZATION), ("", Regularization()))
        for order in (0, 1)
    ]
    for assignment, (label, kind, order, regularization) in itertools.product(ASSIGNMENTS, rows):
        settings = Settings(order=order, assignment=assignment)
        for task, pairs in tasks.items():
            training_outcomes, test_outcomes = [], []
            for enrolled, tested in pairs:
                matcher = kind(
                    {p: each[:_ENROLLMENT_COUNT] for p, each in enrolled.items()},
                    settings,
                    regularization,
                )
                for phrase in enrolled:
                    if enrolled is tested:
                        training_outcomes += [
                            _is_nearest(matcher, x, phrase)
                            for x in enrolled[phrase][:_ENROLLMENT_COUNT]
                        ]
                    test_outcomes += [
                        _is_nearest(matcher, x, phrase) for x in tested[phrase][_ENROLLMENT_COUNT:]
                    ]
            training = (
                f"training {format_proportion(training_outcomes)}; " if training_outcomes else ""
            )
            print(
                f"{assignment}, {label}, {task}: {training}new {format_proportion(test_outcomes)}",
                flush=True,
            )


def _is_nearest(matcher: Matcher, sound: Spectrogram, phrase: str) -> bool:
    nearest = matcher.find_nearest(sound)
    return nearest is not None and nearest.template.name == phrase


def main() -> None:
    parts = {
        "accuracy": report_accuracy,
        "rejection": report_rejection,
        "strictness": report_strictness,
        "bands": report_bands,
        "table": report_paper_table,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    main()
