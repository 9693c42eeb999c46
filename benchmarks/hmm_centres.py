"""Okawa and Shirai's comparison of phone HMMs with HMMs between phoneme centres, on AN4."""

import json
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.daemon_process import print_table
from benchmarks.hmm_models import decode_streams, replace_settings, sort_by_speaker, train_model
from benchmarks.report import format_wer_with_interval
from kiku.decoder.models.hmm.file_names import REPORT
from kiku.decoder.models.hmm.loading import load_hmm
from kiku.training.fitting.corpus import read_set

PLOT = Path(__file__).parents[1] / "docs" / "centre-convergence.png"
_WEIGHTS = (0.0, 1.0, 5.0, 10.0, 20.0)


def draw_convergence(directory: Path) -> None:
    report = json.loads((directory / REPORT).read_text())
    figure = Figure(figsize=(7, 2.8), layout="constrained")
    curves = {
        "Mean centre log likelihood": report["centre_likelihoods"],
        "Centres moved, %": [100 * share for share in report["centres_moved"]],
    }
    for axes, (label, values) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        rounds = range(1, len(values) + 1)
        axes.plot(rounds, values, "o-", color="#c2410c")
        axes.set(xlabel="Round", ylabel=label, xticks=rounds)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.2)
    axes.set_ylim(bottom=0)
    figure.savefig(PLOT, dpi=110)


def main() -> None:
    clips = sort_by_speaker(read_set("an4-test"))
    columns = []
    for suffix, flags in (("-1", ["--gaussians", "1"]), ("", [])):
        context_free_model = train_model(f"an4-plain{suffix}", "--no-context", *flags)
        center_model = train_model(f"an4-centres{suffix}", "--centres", *flags)
        weighted = load_hmm(center_model, None, None).first_pass
        systems = {
            "Phone HMMs, no context": load_hmm(context_free_model, None, None).first_pass,
            "Phone HMMs, tied contexts": load_hmm(
                train_model(f"an4{suffix}", *flags), None, None
            ).first_pass,
            **{
                f"Between centres, w_c = {w:g}": replace_settings(weighted, centre_weight=w)
                for w in _WEIGHTS
            },
        }
        columns.append(
            [format_wer_with_interval(decode_streams(each, clips)[0]) for each in systems.values()]
        )
    heading = ["", "One Gaussian", "Up to 16"]
    print_table("WER % on an4-test", heading, zip(systems, *columns, strict=True))
    draw_convergence(center_model)
