"""`kiku align`: forced alignment of a transcript with audio."""

import importlib.util
import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kiku.cli.support import options
from kiku.cli.support.output import format_json_line
from kiku.cli.support.progress import show_progress
from kiku.cli.support.terminal import print_notice
from kiku.cli.support.textgrid import format_textgrid
from kiku.decoder.errors import ModelError
from kiku.decoder.text.files import read_text
from kiku.decoder.text.transcripts import tokenize_transcript
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import SAMPLE_RATE

if TYPE_CHECKING:
    from kiku.decoder.models.interface import AlignedWord

ALIGNMENT_VERSION = 1
_IMAGE_SUFFIXES = (".png", ".svg", ".pdf")
_FILE_NAME_PATTERN = re.compile(r".*\.(txt|lab|text|md)|[./~]\S*/\S+", re.IGNORECASE)


def align_transcript(
    audio: Annotated[Path, typer.Argument(metavar="AUDIO", help="An audio or video file.")],
    text: Annotated[str, typer.Argument(metavar="TEXT", help="The transcript, or its file.")],
    profile: options.Profile = None,
    model: options.Model = None,
    language: options.Language = None,
    format: Annotated[
        str, typer.Option("--format", metavar="NAME", help="textgrid, for Praat, or json.")
    ] = "textgrid",
    plot: Annotated[
        Path | None,
        typer.Option("--plot", metavar="FILE", help="Draw it on a spectrogram: png, svg or pdf."),
    ] = None,
) -> None:
    """Force-align a transcript. A model from kiku train adds phones and their centres."""
    if format.lower() not in ("textgrid", "json"):
        raise typer.BadParameter(f"--format takes textgrid or json, not {format!r}")
    if plot and plot.suffix.lower() not in _IMAGE_SUFFIXES:
        raise typer.BadParameter(
            f"--plot takes a file name that ends in {', '.join(_IMAGE_SUFFIXES)}"
        )
    if plot and not importlib.util.find_spec("matplotlib"):
        raise ModelError("--plot needs matplotlib: install kiku[plot]")

    is_file = os.access(text, os.F_OK) and not Path(text).is_dir()
    if is_file or _FILE_NAME_PATTERN.fullmatch(text):
        text = read_text(Path(text))
    if not (words := tokenize_transcript(text)):
        raise ModelError("the text has no words to align")
    samples = read_audio(audio, on_warning=print_notice)
    duration_s = len(samples) / SAMPLE_RATE
    engine = options.load_engine(profile, model, language=language)
    with show_progress(str(audio), duration_s) as advance:
        aligned, has_low_confidence = engine.get_models().speech.align_words(
            samples, words, advance
        )
    if has_low_confidence:
        print_notice("the text fits the audio badly, so the times may be wrong")
    format_alignment = _format_json if format.lower() == "json" else format_textgrid
    sys.stdout.write(format_alignment(aligned, duration_s))
    if plot:
        from kiku.cli.support.spectrogram import MAX_ROW_COUNT, ROW_DURATION_S, draw_alignment

        if duration_s > MAX_ROW_COUNT * ROW_DURATION_S:
            print_notice(f"the plot shows only the first {MAX_ROW_COUNT * ROW_DURATION_S} s")
        plot.parent.mkdir(parents=True, exist_ok=True)
        draw_alignment(samples, aligned, plot)


def _format_json(words: list[AlignedWord], duration_s: float) -> str:
    word_maps = [{**w._asdict(), "phones": [phone._asdict() for phone in w.phones]} for w in words]
    return format_json_line({"v": ALIGNMENT_VERSION, "duration": duration_s, "words": word_maps})
