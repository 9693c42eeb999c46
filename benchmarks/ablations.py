"""Murakami's ablations on Parakeet: each search component on and off, and an in-domain trigram."""

import copy
import dataclasses
import functools
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import product
from benchmarks.daemon_process import print_table
from benchmarks.filler_splicing import splice_fillers
from benchmarks.processes import KIKU_COMMAND
from benchmarks.report import (
    add_pooled_group,
    count_block_errors,
    count_errors_by_set,
    format_ratio_with_interval,
    format_wer,
    format_wer_with_interval,
)
from benchmarks.sets import create_parser, load_english_clips, truncate_for_trial
from kiku.decoder import Recognizer
from kiku.decoder.models.parakeet.config import GREEDY_BEAM, NO_TRIGRAM
from kiku.decoder.models.parakeet.model import ParakeetModel
from kiku.decoder.options import DEFAULT_PROFILE
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.search.transducer.ngram_fusion import build_trigram_scorer
from kiku.decoder.text.languages import ENGLISH
from kiku.training.fitting.corpus import CORPORA, Clip, read_held_out_clips

_PARTS = ("search", "clinic")
_DEFAULTS = "the defaults"


def _get_default_model() -> ParakeetModel:
    model = product.load_models(DEFAULT_PROFILE).speech.base
    assert isinstance(model, ParakeetModel)
    return model


def _replace_scorer(
    skips_fillers: bool = True, penalizes_blank: bool = True, **changes: float
) -> ParakeetModel:
    """Return the model with `changes` to the English n-gram scorer. Fillers are still marked."""
    model = _get_default_model()
    default, scorers = (
        model.text.get_language_scorers(ENGLISH),
        copy.copy(model.text.scorer_factory),
    )
    options = dataclasses.replace(model.text.config.trigram, **changes)
    trigram = build_trigram_scorer(
        default.language_model, default.fillers if skips_fillers else (), options
    )
    blank_penalty = default.scorers.blank_penalty * penalizes_blank
    english = default._replace(
        scorers=default.scorers._replace(trigram=trigram, blank_penalty=blank_penalty)
    )
    scorers.get_language_scorers = functools.cache(
        lambda code: english if code == ENGLISH else model.text.get_language_scorers(code)
    )
    return dataclasses.replace(model, text=dataclasses.replace(model.text, scorer_factory=scorers))


def _replace_config(**changes: object) -> ParakeetModel:
    model = _get_default_model()
    config = dataclasses.replace(model.text.config, **changes)  # type: ignore[arg-type]
    return dataclasses.replace(model, text=dataclasses.replace(model.text, config=config))


def _disable_trigram() -> ParakeetModel:
    """Also disable the word bonus, which only offsets the trigram's cost."""
    return _replace_scorer(weight=0.0, word_bonus=NO_TRIGRAM.word_bonus)


def generate_ablations() -> Iterator[tuple[str, ParakeetModel]]:
    yield _DEFAULTS, _get_default_model()
    yield "no trigram", _disable_trigram()
    yield "no word bonus", _replace_scorer(word_bonus=0.0)
    yield "no blank penalty", _replace_scorer(penalizes_blank=False)
    yield "no filler skipping", _replace_scorer(skips_fillers=False)
    yield "a beam of 1", _replace_config(beam=GREEDY_BEAM)


def _transcribe_clips(models: ModelSet, clips: list[Clip]) -> list[str]:
    return product.map_in_parallel(
        lambda clip: product.transcribe_with_models(models, clip.samples), clips
    )


def report_search_ablations(is_trial: bool) -> None:
    clips = truncate_for_trial(is_trial, load_english_clips())
    spliced = splice_fillers(truncate_for_trial(is_trial, read_held_out_clips(sets=["read"])))
    errors, spliced_wer = {}, {}
    for title, model in generate_ablations():
        models = ModelSet(model)
        errors[title] = add_pooled_group(
            count_errors_by_set(clips, _transcribe_clips(models, clips))
        )
        spliced_wer[title] = format_wer(
            count_block_errors(spliced, _transcribe_clips(models, spliced))
        )
    default = errors[_DEFAULTS]
    print_table(
        f"WER % in the `{DEFAULT_PROFILE}` profile",
        ["", *default, "Pooled, ratio to the defaults", "`read` + fillers"],
        [
            [
                title,
                *map(format_wer, by_set.values()),
                format_ratio_with_interval(by_set["Pooled"], default["Pooled"]),
                spliced_wer[title],
            ]
            for title, by_set in errors.items()
        ],
    )


def _build_clinic_models(*flags: str) -> ModelSet:
    with tempfile.TemporaryDirectory() as directory:
        text, path = CORPORA / "text" / "clinic.txt", Path(directory, "clinic.arpa")
        command = [*KIKU_COMMAND, "lm", "build", str(text), *flags]
        subprocess.run([*command, "--out", path], check=True, stdout=sys.stderr)
        return Recognizer(DEFAULT_PROFILE, lm=path)._models


def report_clinic_trigrams(is_trial: bool) -> None:
    clips = truncate_for_trial(
        is_trial, read_held_out_clips(sets=["read" if is_trial else "interviews"])
    )
    trigrams = {
        _DEFAULTS: ModelSet(_get_default_model()),
        "no trigram": ModelSet(_disable_trigram()),
        "`clinic.txt` alone": _build_clinic_models(),
        "`clinic.txt`, interpolated": _build_clinic_models("--interpolate"),
    }
    errors = {
        name: count_block_errors(clips, _transcribe_clips(models, clips))
        for name, models in trigrams.items()
    }
    print_table(
        f"Trigrams on `{clips[0].set}`",
        ["", "WER %", "Ratio to the defaults"],
        [
            [
                name,
                format_wer_with_interval(blocks),
                format_ratio_with_interval(blocks, errors[_DEFAULTS]),
            ]
            for name, blocks in errors.items()
        ],
    )


def main() -> None:
    parser = create_parser(__doc__, profiles=())
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    arguments = parser.parse_args()
    for part in arguments.parts:
        {"search": report_search_ablations, "clinic": report_clinic_trigrams}[part](arguments.trial)


if __name__ == "__main__":
    main()
