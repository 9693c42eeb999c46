"""Trains the models that the HMM benchmarks compare, and decodes with them."""

import dataclasses
import itertools
import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.memo import RESULTS_DIRECTORY
from benchmarks.processes import KIKU_COMMAND, measure_command
from benchmarks.report import count_clip_errors
from kiku.decoder import Stream
from kiku.decoder.lm.fillers import Filler
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.models.framewise.model import FramewiseModel
from kiku.decoder.models.hmm.acoustic import HmmAcoustic
from kiku.decoder.models.hmm.loading import build_first_pass
from kiku.decoder.models.hmm.model import Model
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.online_stream import OnlineStream
from kiku.training.fitting.corpus import CORPORA, Clip
from kiku.training.scoring import ErrorCounts

MODELS_DIRECTORY = RESULTS_DIRECTORY / "hmm"
"""Delete this directory to retrain."""
_COST_FILENAME = "cost.json"


def train_model(name: str, *flags: str, corpus: str = "an4-train") -> Path:
    """Run `kiku train` unless its output exists, and store its cost, including start-up."""
    directory = MODELS_DIRECTORY / name
    if not (directory / _COST_FILENAME).exists():
        shutil.rmtree(directory, ignore_errors=True)
        command = [*KIKU_COMMAND, "train", str(CORPORA / corpus), "--out", str(directory), *flags]
        usage = measure_command(command)
        cost = usage.wall_s, usage.cpu_s, usage.peak_mb
        (directory / _COST_FILENAME).write_text(json.dumps(cost))
    return directory


def format_training_cost(directory: Path) -> str:
    wall_s, cpu_s, peak_mb = json.loads((directory / _COST_FILENAME).read_text())
    return f"{wall_s:.0f} s, {cpu_s:.0f} s of CPU and {peak_mb:.0f} MB"


def get_hmm_model(first_pass: FirstPass) -> Model:
    assert isinstance(first_pass.acoustic, HmmAcoustic)
    return first_pass.acoustic.model


def replace_settings(
    first_pass: FirstPass,
    *,
    candidate: int | None = None,
    fillers: Sequence[Filler] | None = None,
    **tuning: Any,
) -> FirstPass:
    model = get_hmm_model(first_pass)
    model = dataclasses.replace(
        model,
        candidates=model.candidates if candidate is None else (model.candidates[candidate],),
        tuning=dataclasses.replace(model.tuning, **tuning),
    )
    fillers = first_pass.fillers if fillers is None else fillers
    return build_first_pass(model, first_pass.graph.language_model, fillers)


def decode_streams(
    first_pass: FirstPass, clips: Sequence[Clip]
) -> tuple[list[ErrorCounts], list[str | None]]:
    """Decode one stream per AN4 speaker. Return each clip's errors and the band choice after it."""
    texts, choices = [], []
    for _, speaker_clips in itertools.groupby(clips, lambda clip: clip.id.split("-")[1]):
        decoder = OnlineStream(ModelSet(FramewiseModel(first_pass)), StreamOptions())
        decoder.partials = False
        stream = Stream(decoder)
        for clip in speaker_clips:
            texts.append(" ".join(each.text for each in stream.feed(clip.samples) + stream.flush()))
            choices.append(decoder.band_choice)
    return count_clip_errors(clips, texts), choices


def sort_by_speaker(clips: Sequence[Clip]) -> list[Clip]:
    return sorted(clips, key=lambda clip: clip.id.split("-")[1])
