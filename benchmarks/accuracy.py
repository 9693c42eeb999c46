"""Word error rates of files and of live finals beside the peers, on held-out recordings.

The peers' texts are memoized, so an interrupted run resumes.
"""

import itertools

from benchmarks.conditions import create_hard_conditions
from benchmarks.daemon_process import print_table
from benchmarks.peers import onnx_parakeet, released
from benchmarks.report import (
    Blocks,
    add_pooled_group,
    count_block_errors,
    count_errors_by_set,
    format_difference_with_interval,
    format_ratio_with_interval,
    format_wer_with_interval,
)
from benchmarks.sets import ENGLISH_SETS, create_parser, load_clips_to_degrade, truncate_for_trial
from benchmarks.systems import GREEDY, MODES, WHISPERS, format_system_name, transcribe_clips
from kiku.training.fitting.corpus import Clip, read_held_out_clips
from kiku.training.scoring import sum_counts

_PEERS = {
    "greedy": GREEDY,
    "release": released.NAME,
    "onnx-asr": onnx_parakeet.NAME,
    **{f"whisper-{size}": peer.name for size, peer in WHISPERS.items()},
}
_PARTS = ("clean", "hard")


def print_comparison(title: str, errors: dict[str, dict[str, Blocks]]) -> None:
    """`errors` is keyed by system, then by set or condition."""
    kiku_names = [name for name in errors if name not in _PEERS.values()]
    print_table(
        f"{title}: WER %",
        ["", "Words", *errors],
        [
            [
                key,
                sum_counts(blocks).words,
                *(format_wer_with_interval(each[key]) for each in errors.values()),
            ]
            for key, blocks in errors[kiku_names[0]].items()
        ],
    )
    pairs = [(a, b) for a, b in itertools.combinations(errors, 2) if a in kiku_names]
    print_table(
        f"{title}: ratio of pooled errors (95 % bootstrap interval)",
        ["", "Baseline", "Ratio"],
        [
            [a, b, format_ratio_with_interval(errors[a]["Pooled"], errors[b]["Pooled"])]
            for a, b in pairs
        ],
    )
    if released.NAME not in errors:
        return
    print_table(
        f"{title}: points of WER above the {released.NAME}",
        ["", *kiku_names],
        [
            [
                key,
                *(
                    format_difference_with_interval(errors[name][key], blocks)
                    for name in kiku_names
                ),
            ]
            for key, blocks in errors[released.NAME].items()
        ],
    )


def report_clean(names: list[str], clips: list[Clip]) -> None:
    errors = {
        name: add_pooled_group(count_errors_by_set(clips, transcribe_clips(name, clips)))
        for name in names
    }
    print_comparison(f"As recorded, {sum(clip.duration_s for clip in clips):.0f} s", errors)


def report_hard(names: list[str], selection: slice) -> None:
    """`selection` applies after mixing, so that a clip has the same noise in every sample."""
    all_clips = load_clips_to_degrade()
    conditions = {key: clips[selection] for key, clips in create_hard_conditions(all_clips).items()}
    originals, errors = all_clips[selection], {}
    for name in names:
        blocks = {
            key: count_block_errors(clips, transcribe_clips(name, clips))
            for key, clips in conditions.items()
        }
        errors[name] = add_pooled_group(blocks)
        errors[name]["(as recorded)"] = count_block_errors(
            originals, transcribe_clips(name, originals)
        )
    duration_s = sum(clip.duration_s for clip in originals)
    print_comparison(f"Hard conditions, {duration_s:.0f} s each", errors)


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument("--peers", nargs="*", choices=_PEERS, default=["greedy", "release"])
    parser.add_argument("--sets", nargs="+", choices=ENGLISH_SETS, default=ENGLISH_SETS)
    parser.add_argument("--every", type=int, default=1, help="use every Nth recording")
    arguments = parser.parse_args()
    systems = itertools.product(arguments.profiles, arguments.modes)
    names = [*itertools.starmap(format_system_name, systems), *map(_PEERS.get, arguments.peers)]
    if "clean" in arguments.parts:
        clips = read_held_out_clips(arguments.every, arguments.sets)
        report_clean(names, truncate_for_trial(arguments.trial, clips))
    if "hard" in arguments.parts:
        report_hard(names, slice(0, 1 if arguments.trial else None, arguments.every))


if __name__ == "__main__":
    main()
