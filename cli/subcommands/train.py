"""`kiku train`: trains an HMM recognizer on transcribed recordings."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kiku.cli.support import options
from kiku.cli.support.output import format_json_line
from kiku.cli.support.progress import show_progress
from kiku.cli.support.terminal import print_notice
from kiku.training.hmm.options import AUTO_BANDS, Reporter, TrainingOptions

if TYPE_CHECKING:
    from kiku.dsp.cepstra import Bands

_DEFAULTS = TrainingOptions()
_PRONUNCIATIONS_PANEL, _NOISE_PANEL, _MODEL_PANEL = "Pronunciations", "Noise", "Model"
_COMBINATIONS = {"features": False, "fc": False, "likelihoods": True, "lc": True}


def _make_option(flag: str, panel: str, help: str, **settings: Any) -> Any:
    return typer.Option(flag, help=help, rich_help_panel=panel, **settings)


def train_hmm(
    data: Annotated[
        Path,
        typer.Argument(metavar="DATA_DIR", help="A Kaldi data directory, or a Common Voice TSV."),
    ],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The output directory.")],
    force: Annotated[bool, typer.Option("--force", help="Overwrite a model in DIR.")] = False,
    as_json: options.Json = False,
    dictionary: Annotated[
        Path | None,
        _make_option(
            "--dictionary",
            _PRONUNCIATIONS_PANEL,
            "A word and its phones on each line.",
            metavar="FILE",
        ),
    ] = None,
    letters: Annotated[
        bool,
        _make_option("--letters", _PRONUNCIATIONS_PANEL, "Use graphemes as phones, in any script."),
    ] = False,
    fillers: Annotated[
        Path | None,
        _make_option("--fillers", _PRONUNCIATIONS_PANEL, "The language's fillers.", metavar="FILE"),
    ] = None,
    bands: Annotated[
        str | None,
        _make_option(
            "--bands", _NOISE_PANEL, "1, 2 or 3; auto selects per stream.", metavar="N|auto"
        ),
    ] = None,
    splits: Annotated[
        str | None,
        _make_option("--splits", _NOISE_PANEL, "The band boundaries.", metavar="HZ[,HZ]"),
    ] = None,
    combine: Annotated[
        str,
        _make_option(
            "--combine", _NOISE_PANEL, "The bands' features or likelihoods.", metavar="WHAT"
        ),
    ] = "features",
    centres: Annotated[
        bool, _make_option("--centres", _MODEL_PANEL, "Train HMMs between phoneme centres.")
    ] = False,
    centre_weight: Annotated[
        float | None,
        _make_option(
            "--centre-weight",
            _MODEL_PANEL,
            f"Weight of the centre likelihood. Default: {_DEFAULTS.centre_weight:g}.",
            metavar="W",
        ),
    ] = None,
    context: Annotated[
        bool, _make_option("--context/--no-context", _MODEL_PANEL, "Use context-dependent phones.")
    ] = True,
    gaussians: Annotated[
        int,
        _make_option(
            "--gaussians", _MODEL_PANEL, "The maximum per state.", metavar="N", min=1, max=128
        ),
    ] = _DEFAULTS.max_gaussians,
    held_out: Annotated[
        float,
        _make_option(
            "--held-out", _MODEL_PANEL, "The fraction held out for testing.", metavar="SHARE"
        ),
    ] = _DEFAULTS.held_out_fraction,
) -> None:
    """Train an HMM recognizer, to run with --model DIR. Run it again to resume."""
    if combine.lower() not in _COMBINATIONS:
        raise typer.BadParameter(f"--combine takes features or likelihoods, not {combine!r}")
    if not 0 <= held_out <= 0.5:
        raise typer.BadParameter("--held-out takes a fraction from 0 to 0.5")
    if centre_weight is not None and not (centres and 0 <= centre_weight <= 100):
        raise typer.BadParameter("--centre-weight needs --centres, and a number from 0 to 100")
    if centres and not context:
        raise typer.BadParameter("--centres models pairs of phones, so omit --no-context")
    training_options = TrainingOptions(
        dictionary=dictionary,
        letters=letters,
        fillers=fillers,
        bands=_parse_band_candidates(bands, splits),
        combine_likelihoods=_COMBINATIONS[combine.lower()],
        between_centres=centres,
        centre_weight=_DEFAULTS.centre_weight if centre_weight is None else centre_weight,
        context=context,
        max_gaussians=gaussians,
        held_out_fraction=held_out,
    )
    from kiku.training.hmm.trainer import train_model

    report = train_model(
        data, out, training_options, Reporter(print_notice, show_progress), force=force
    )
    sys.stdout.write(format_json_line(report) if as_json else _format_summary(report, out))


def _parse_band_candidates(band_count: str | None, splits: str | None) -> tuple[Bands, ...]:
    from kiku.dsp.cepstra import Bands

    if band_count not in (None, "1", "2", "3", "auto"):
        raise typer.BadParameter(f"--bands takes 1, 2, 3 or auto, not {band_count!r}")
    if splits is None:
        return AUTO_BANDS if band_count == "auto" else (Bands.split_evenly(int(band_count or 1)),)
    try:
        split_frequencies_hz = [int(frequency) for frequency in splits.split(",")]
    except ValueError:
        raise typer.BadParameter("--splits takes integers in Hz, as in 1100,2850") from None
    try:
        bands = Bands.split_at_frequencies(*split_frequencies_hz)
    except ValueError as error:
        raise typer.BadParameter(f"--splits: {error}") from None
    if band_count == "auto":
        return tuple(dict.fromkeys([*AUTO_BANDS, bands]))
    if band_count and int(band_count) != bands.count:
        raise typer.BadParameter(f"--splits makes {bands.count} bands, but --bands is {band_count}")
    return (bands,)


def _format_summary(report: dict[str, Any], out: Path) -> str:
    lines = [
        f"trained on {report['utterances']} utterances, {report['seconds'] / 60:.1f} minutes; "
        f"skipped {len(report['skipped'])}",
        f"{report['phones']} phones, {report['states']} states, {report['gaussians']} Gaussians: "
        + ", ".join(report["candidates"]),
    ]
    if report["guessed"]:
        lines.append(
            f"predicted the pronunciation of {len(report['guessed'])} words; see report.json"
        )
    if held_out := report["held_out"]:
        low, high = held_out["interval_percent"]
        lines.append(
            f"held-out WER {held_out['wer_percent']:.1f}% (95% interval {low:.1f} to "
            f"{high:.1f}) on "
            f"{held_out['words']} words, {held_out['unknown_words']} of them not in the "
            "training text"
        )
    else:
        lines.append("no held-out WER: nothing was held out")
    return "\n".join([*lines, f"try it: kiku transcribe --model {out} FILE", ""])
