"""Plots WER against CPU time, from the last runs of `live` and `files`."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.daemon_process import print_table
from benchmarks.report import count_block_errors, format_wer_with_interval, load_results
from benchmarks.sets import create_parser, sample_clips, truncate_for_trial
from benchmarks.systems import transcribe_clips
from kiku.training.scoring import compute_wer

PLOT = Path(__file__).parents[1] / "docs" / "wer-against-cpu.png"
# Fewer recordings than `accuracy` has, since PocketSphinx is slow.
_STRIDES = {
    "read": 8,
    "everyday": 8,
    "accent": 8,
    "spontaneous": 2,
    "calls": 2,
    "meetings": 2,
}


def main() -> None:
    parser = create_parser(__doc__, profiles=())
    parser.add_argument("--out", type=Path, default=PLOT)
    parser.add_argument("--whisper", action="store_true", help="from `files --whisper`")
    arguments = parser.parse_args()
    live_cpu, clips = (
        load_results("live"),
        truncate_for_trial(arguments.trial, sample_clips(_STRIDES)),
    )
    cpu = live_cpu | (load_results("whisper") if arguments.whisper else {}) | load_results("files")
    errors = {name: count_block_errors(clips, transcribe_clips(name, clips)) for name in cpu}
    rows = [[name, format_wer_with_interval(errors[name]), f"{cpu[name]:.3f}"] for name in cpu]
    print_table(f"The plot, on {len(clips)} recordings", ["", "WER %", "Share of a core"], rows)
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, share in cpu.items():
        is_live, point = name in live_cpu, (100 * share, 100 * compute_wer(errors[name]))
        color = "#c2410c" if name.startswith("kiku") else "#475569"
        axes.plot(*point, "o", color=color, markersize=8, fillstyle="full" if is_live else "none")
        axes.annotate(name, point, (8, 0), textcoords="offset points", va="center", color=color)
    axes.set(xlim=(0, 135 * max(cpu.values())), ylim=(0, None))
    axes.set_xlabel("CPU for one stream, % of a core (hollow: a file, no partials)")
    axes.set_ylabel("Word error rate, %")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.2)
    figure.savefig(arguments.out, dpi=110)


if __name__ == "__main__":
    main()
