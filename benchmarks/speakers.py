"""Word-level diarization accuracy, offline and live, and its CPU cost."""

import argparse
import itertools
import time
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks import product
from benchmarks.conditions import synthesize_background_noise
from benchmarks.daemon_process import print_table
from benchmarks.sets import create_parser
from kiku.decoder import Recognizer
from kiku.decoder.options import DEFAULT_PROFILE
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.data_directory import read_data_directory
from kiku.training.fitting.augmentation import simulate_telephone
from kiku.training.fitting.corpus import CORPORA, Clip, read_held_out_clips
from kiku.training.fitting.diarization_reference import (
    CONVERSATION_SETS,
    Conversation,
    decode_conversation,
    decode_utterances,
    mark_correct_labels,
    predict_labels,
)

_SINGLE_SPEAKER_SETS = ("read", "accent", "spontaneous", "digits")
_TELEPHONE_SETS = ("interviews", "long")
"""The wideband sets of two speakers, which are also measured over a telephone line."""
_MODES = ("file", "live")
_MAX_MONOLOGUE_CLIPS, _PAUSE_S = 12, 1.0
_TRIAL_S = 15
_TIMING_COUNT = 3


def _sample_clips(clips: Sequence[Clip], arguments: argparse.Namespace) -> Sequence[Clip]:
    count, max_s = (1, _TRIAL_S) if arguments.trial else (None, arguments.max_seconds)
    return [
        clip._replace(samples=clip.samples[: max_s and max_s * SAMPLE_RATE])
        for clip in clips[:count]
    ]


def _format_row(conversations: Sequence[Conversation], *, live: bool) -> list[object]:
    counts = [len(set(each.reference)) for each in conversations]
    row: list[object] = [sum(len(each.reference) for each in conversations), _format_counts(counts)]
    for is_count_known in (False, True):
        labels = [
            predict_labels(each.utterances, count if is_count_known else "auto", live=live)
            for each, count in zip(conversations, counts, strict=True)
        ]
        correct = list(
            map(
                mark_correct_labels, (each.reference for each in conversations), labels, strict=True
            )
        )
        worst = min(each.mean() for each in correct)
        if not is_count_known:
            row.append(_format_counts([max(each) + 1 for each in labels]))
        row.append(f"{100 * np.concatenate(correct).mean():.1f} ({100 * worst:.0f})")
    return row


def _format_counts(counts: Sequence[int]) -> str:
    return " ".join(map(str, counts))


def report_conversations(arguments: argparse.Namespace) -> None:
    rows, models = [], product.load_models(DEFAULT_PROFILE)
    for name in arguments.sets:
        clips = _sample_clips(read_held_out_clips(sets=[name]), arguments)
        groups = {f"`{name}`": clips}
        if name in _TELEPHONE_SETS:
            groups[f"`{name}`, 8 kHz μ-law"] = [
                clip._replace(samples=simulate_telephone(clip.samples)) for clip in clips
            ]
        for (label, group), mode in itertools.product(groups.items(), arguments.modes):
            live = mode == "live"
            conversations = [decode_conversation(clip, models, live=live) for clip in group]
            rows.append([label, mode, *_format_row(conversations, live=live)])
    print_table(
        "Words with the correct speaker, % (in the worst recording)",
        ["", "Mode", "Words", "Speakers", "Found", "`auto`", "Given N"],
        rows,
    )


def _generate_monologues(name: str) -> Iterator[Clip]:
    """Yield one clip per speaker, joined from that speaker's recordings."""
    speakers = {each.id: each.speaker for each in read_data_directory(CORPORA / name)}
    by_speaker: dict[str, list[Samples]] = {}
    for clip in read_held_out_clips(sets=[name]):
        by_speaker.setdefault(speakers[clip.id], []).append(clip.samples)
    for speaker, recordings in by_speaker.items():
        selected = recordings[:: -(-len(recordings) // _MAX_MONOLOGUE_CLIPS)]
        parts = [
            part
            for recording in selected
            for part in (recording, synthesize_background_noise(recording, _PAUSE_S))
        ]
        yield Clip(name, speaker, "", np.concatenate(parts))


def report_single_speaker(arguments: argparse.Namespace) -> None:
    rows, models = [], product.load_models(DEFAULT_PROFILE)
    for name in _SINGLE_SPEAKER_SETS:
        clips = _sample_clips(list(_generate_monologues(name)), arguments)
        rows.append([f"`{name}`", len(clips)])
        for live in (False, True):
            utterances = [decode_utterances(clip.samples, models, live=live) for clip in clips]
            counts = [np.bincount(predict_labels(each, "auto", live=live)) for each in utterances]
            share = sum(map(max, counts)) / sum(map(sum, counts))
            rows[-1] += [sum(len(each) > 1 for each in counts), f"{100 * share:.1f}"]
    heading = ["", "Speakers", "File: split", "Words kept, %", "Live: split", "Words kept, %"]
    print_table("One speaker, with `auto`", heading, rows)


def report_cost(arguments: argparse.Namespace) -> None:
    recognizer, [clip] = (
        Recognizer(),
        _sample_clips(read_held_out_clips(sets=["calls"])[:1], arguments),
    )

    def measure_cpu_s(live: bool, speakers: str) -> float:
        start_time = time.process_time()
        if live:
            stream = recognizer.stream(partials=False, speakers=speakers)
            stream.feed(clip.samples)
            stream.finish()
        else:
            list(recognizer.transcribe(clip.samples, speakers=speakers))
        return time.process_time() - start_time

    measure_cpu_s(True, "auto")  # warm-up
    rows = []
    for name, live in (("File", False), ("Live, without partials", True)):
        ratios = [
            measure_cpu_s(live, "auto") / measure_cpu_s(live, "off") for _ in range(_TIMING_COUNT)
        ]
        rows.append([name, *(f"{each:.2f}" for each in np.quantile(ratios, [0.5, 0, 1]))])
    print_table(
        "CPU with speakers, as a ratio to without", ["", "Median", "Minimum", "Maximum"], rows
    )


def main() -> None:
    parts = {
        "cost": report_cost,
        "conversations": report_conversations,
        "one_speaker": report_single_speaker,
    }
    parser = create_parser(__doc__, profiles=())
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--sets", nargs="+", choices=CONVERSATION_SETS, default=CONVERSATION_SETS)
    parser.add_argument("--modes", nargs="+", choices=_MODES, default=_MODES)
    parser.add_argument("--max-seconds", type=int, help="use only the start of each recording")
    arguments = parser.parse_args()
    for name, part in parts.items():
        if name in arguments.parts:
            part(arguments)


if __name__ == "__main__":
    main()
