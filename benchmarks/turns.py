"""The latency of `speech_start` and of endpoints in audio time, and the rate of false endpoints."""

import dataclasses
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks import product
from benchmarks.conditions import pad_with_background
from benchmarks.daemon_process import CHUNK_S, print_table
from benchmarks.memo import RESULTS_DIRECTORY
from benchmarks.report import format_median_ms_with_interval, format_proportion_with_interval
from benchmarks.sets import create_parser, truncate_for_trial
from kiku.decoder.models.parakeet.model import ParakeetModel
from kiku.decoder.options import DEFAULT_PROFILE, FIXED_ENDPOINT_S, StreamOptions
from kiku.decoder.pipeline.final_job import FinalJob
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.online_stream import OnlineStream, advance_streams
from kiku.decoder.pipeline.stream import SpeechEvent
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.fitting.corpus import Clip, read_held_out_clips
from kiku.training.fitting.sentences import Span, find_sentence_spans, find_turn_ends, read_turns

_FIXED_S = (0.3, 0.5, FIXED_ENDPOINT_S, 1.2)
_LOG_ODDS_OFFSETS = (-1.35, -0.35, 0.65)
"""Offsets from the default endpoint log odds."""
_SENTENCE_SETS = ("everyday", "interviews")
_TOLERANCE_S = 0.25
"""Of the reference's times."""


class EndpointRule(NamedTuple):
    silence_s: float | None = None
    log_odds_offset: float = 0.0

    @property
    def name(self) -> str:
        if self.silence_s:
            return f"fixed, {self.silence_s} s"
        return (
            f"by the words, odds {self.log_odds_offset:+}"
            if self.log_odds_offset
            else "the default"
        )


class StreamEvents(NamedTuple):
    starts_s: list[float]
    """The seconds of audio sent at each `speech_start`."""
    jobs: list[FinalJob]


def decode_with_rule(rule: EndpointRule, samples: Samples) -> StreamEvents:
    model = product.load_models(DEFAULT_PROFILE).speech
    assert isinstance(model, ParakeetModel)
    odds = model.text.config.endpoint_log_odds + rule.log_odds_offset
    config = dataclasses.replace(model.text.config, endpoint_log_odds=odds)
    model = dataclasses.replace(model, text=dataclasses.replace(model.text, config=config))
    decoder = OnlineStream(ModelSet(model), StreamOptions(endpoint_silence_s=rule.silence_s))
    decoder.partials = False
    events, size = StreamEvents([], []), round(CHUNK_S * SAMPLE_RATE)
    for sent_count in range(size, len(samples) + 2 * size, size):
        decoder.push_samples(samples[sent_count - size : sent_count])
        if sent_count >= len(samples) + size:
            decoder.close_input()
        while decoder.has_work:
            [outputs] = advance_streams([decoder])
            assert not isinstance(outputs, Exception)
            for output in outputs:
                if isinstance(output, SpeechEvent) and output.end is None:
                    events.starts_s.append(sent_count / SAMPLE_RATE)
                elif isinstance(output, FinalJob):
                    events.jobs.append(output)
    return events


def measure_turns(rule: EndpointRule, calls: list[Clip]) -> tuple[list[float], list[bool]]:
    """Return the time from each turn's end to the next endpoint, and whether each turn has one
    inside it. A turn is all that one speaker says before the other speaks."""
    latencies, cut_flags = [], []
    for call in calls:
        jobs = decode_with_rule(rule, call.samples).jobs
        endpoints = np.array([job.audio_time for job in jobs if job.segment.ends_sentence])
        latencies += [
            endpoints[endpoints > end].min(initial=call.duration_s) - end
            for end in find_turn_ends(call)
        ]
        boundaries = np.array([job.segment.end_s for job in jobs if job.segment.ends_sentence])
        for _, group in itertools.groupby(read_turns(call), lambda turn: turn.speaker):
            parts = list(group)
            start, end = parts[0].start + _TOLERANCE_S, parts[-1].end - _TOLERANCE_S
            cut_flags.append(bool(((start < boundaries) & (boundaries < end)).any()))
    return latencies, cut_flags


def report_turns(is_trial: bool) -> None:
    calls, rows = truncate_for_trial(is_trial, read_held_out_clips(sets=["calls"])), []
    for rule in (EndpointRule(), EndpointRule(FIXED_ENDPOINT_S)):
        latencies, cut_flags = measure_turns(rule, calls)
        wait, cuts = (
            format_median_ms_with_interval(latencies),
            format_proportion_with_interval(cut_flags),
        )
        rows.append([rule.name, wait, cuts])
    header = ["Endpoint", "Median wait, ms", "Turns cut"]
    print_table(f"Waits after {len(latencies)} turns of `calls`", header, rows)


def find_split_sentences(rule: EndpointRule, clip: Clip, sentences: list[Span]) -> list[bool]:
    boundaries = [job.segment.end_s for job in decode_with_rule(rule, clip.samples).jobs]
    # Word ends are imprecise, so a boundary within 0.1 s of a sentence's end does not count.
    return [
        any(start < boundary < end - 0.1 for boundary in boundaries) for start, end in sentences
    ]


def decode_sentence_spans(clip: Clip) -> list[Span]:
    jobs = decode_with_rule(EndpointRule(FIXED_ENDPOINT_S), clip.samples).jobs
    return find_sentence_spans(clip, [word for job in jobs for word in job.compute_final().words])


def report_endpoints(is_trial: bool, output_path: Path) -> None:
    calls = truncate_for_trial(is_trial, read_held_out_clips(sets=["calls"]))
    clips = {
        name: truncate_for_trial(is_trial, read_held_out_clips(sets=[name]))
        for name in _SENTENCE_SETS
    }
    sentences = {clip.id: decode_sentence_spans(clip) for each in clips.values() for clip in each}
    fixed = [EndpointRule(silence_s) for silence_s in _FIXED_S]
    by_words = [EndpointRule(log_odds_offset=odds) for odds in sorted((0.0, *_LOG_ODDS_OFFSETS))]
    rows, points = [], {}
    for rule in (*fixed, *by_words):
        latencies, _ = measure_turns(rule, calls)
        split_flags = [
            [flag for clip in each for flag in find_split_sentences(rule, clip, sentences[clip.id])]
            for each in clips.values()
        ]
        rows.append(
            [
                rule.name,
                format_median_ms_with_interval(latencies),
                *map(format_proportion_with_interval, split_flags),
            ]
        )
        points[rule] = (
            1000 * float(np.median(latencies)),
            100 * float(np.concatenate(split_flags).mean()),
        )
    header = ["Endpoint", "Median wait on `calls`, ms", *(f"`{name}`" for name in clips)]
    print_table(f"Waits after {len(latencies)} turns, and sentences cut in two", header, rows)
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for rules, label, color in (
        (fixed, "fixed", "#475569"),
        (by_words, "by the words", "#c2410c"),
    ):
        axes.plot(*zip(*map(points.get, rules), strict=True), "o-", color=color, label=label)
    for rule in (*fixed, EndpointRule()):
        axes.annotate(rule.name, points[rule], (6, 6), textcoords="offset points")
    axes.set(xlim=(0, None), ylim=(0, None), ylabel="Sentences cut in two, %")
    axes.set_xlabel("Median wait from a turn's last word to its endpoint, ms")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    output_path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output_path, dpi=110)


def compute_start_latencies(clip: Clip) -> list[float]:
    """Return the time from each utterance's first word to its `speech_start`."""
    events, delays, last_end = decode_with_rule(EndpointRule(), clip.samples), [], 0.0
    for job in events.jobs:
        starts = [
            start_s for start_s in events.starts_s if last_end < start_s <= job.audio_time + CHUNK_S
        ]
        if job.segment.starts_sentence and (words := job.compute_final().words):
            delays.append(max(min(starts, default=job.audio_time) - words[0].start, 0.0))
        last_end = job.audio_time
    return delays


def report_speech_starts(is_trial: bool) -> None:
    groups = {
        "`calls`": read_held_out_clips(sets=["calls"]),
        "`answers`, after 1 s of background noise": list(
            map(pad_with_background, read_held_out_clips(sets=["answers"]))
        ),
    }
    rows = []
    for name, clips in groups.items():
        delays = [
            delay
            for clip in truncate_for_trial(is_trial, clips)
            for delay in compute_start_latencies(clip)
        ]
        rows.append([name, len(delays), format_median_ms_with_interval(delays)])
    print_table("From a first word to `speech_start`", ["", "Utterances", "Median, ms"], rows)


def main() -> None:
    parser = create_parser(__doc__, profiles=())
    parser.add_argument("--out", type=Path, default=RESULTS_DIRECTORY / "turns.png")
    parser.add_argument("--turns-only", action="store_true", help="only the table of turns")
    arguments = parser.parse_args()
    report_turns(arguments.trial)
    if not arguments.turns_only:
        report_speech_starts(arguments.trial)
        report_endpoints(arguments.trial, arguments.out)


if __name__ == "__main__":
    main()
