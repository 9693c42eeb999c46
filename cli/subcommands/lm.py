"""`kiku lm build`: estimates an n-gram language model from the user's text."""

import itertools
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kiku.cli.support import options
from kiku.cli.support.output import format_json_line
from kiku.cli.support.terminal import escape_unprintable
from kiku.decoder.errors import ModelError
from kiku.decoder.text.languages import AUTO, ENGLISH, LANGUAGE_NAMES, parse_language_code

if TYPE_CHECKING:
    from kiku.training.ngrams.building import BuildResult
    from kiku.training.ngrams.text import Text

REPORT_VERSION = 1
_MAX_PRINTED_WORDS = 10
_MAX_JSON_WORDS = 1000
_EVALUATION_SET_NAMES = {
    "test": "the test text",
    "held_out": "held-out sentences",
    "training": "the text itself, which is too short to hold any out",
}

lm = typer.Typer(help="Build a language model from your text.")


def _check_weight(weight: float | None) -> float | None:
    if weight is not None and not 0 < weight < 1:
        raise typer.BadParameter(f"must be above 0 and below 1, not {weight:g}")
    return weight


def _check_language(text: str) -> str:
    try:
        code = parse_language_code(text)
    except ValueError as error:
        raise typer.BadParameter(str(error).replace(f"{AUTO} or ", "")) from None
    if code == AUTO:
        raise typer.BadParameter("name the text's language, as in --language de")
    return code


@lm.command("build")
def build_language_model(
    texts: Annotated[
        list[Path], typer.Argument(metavar="TEXT", help="Plain text files; - is stdin.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", metavar="FILE", help="Gzipped if it ends in .gz. Default: stdout."
        ),
    ] = None,
    interpolate: Annotated[
        bool,
        typer.Option(
            "--interpolate", help="Interpolate with the default model, for general English."
        ),
    ] = False,
    weight: Annotated[
        float | None,
        typer.Option(
            "--weight",
            metavar="SHARE",
            callback=_check_weight,
            help="Interpolate, with this weight for your text. Default: the best fit.",
        ),
    ] = None,
    test: Annotated[
        Path | None,
        typer.Option("--test", metavar="FILE", help="Measure the perplexity on this text."),
    ] = None,
    fillers: options.Fillers = None,
    as_json: options.Json = False,
    language: Annotated[
        str,
        typer.Option(
            "--language",
            metavar="CODE",
            callback=_check_language,
            help="The text's language, in which its numbers are spelled.",
        ),
    ] = ENGLISH,
) -> None:
    """Estimate a trigram for `--lm`, write it as ARPA, and report its perplexity."""
    from kiku.decoder.lm.sphinx import get_cmu_trigram_path, read_sphinx_trigram
    from kiku.training.ngrams import building
    from kiku.training.ngrams.arpa_writer import format_arpa, write_arpa
    from kiku.training.ngrams.interpolation import remove_words

    out = None if out == Path("-") else out
    _check_destination(out, filter(None, [*texts, test, fillers]))
    interpolate = interpolate or weight is not None
    if interpolate and language != ENGLISH:
        raise typer.BadParameter(
            f"the default model is English, and cannot be mixed with {LANGUAGE_NAMES[language]}; "
            "omit --interpolate and --weight"
        )
    is_filler = _make_filler_predicate(fillers, language)
    text = _read_corpus(texts, is_filler, language)
    test_text = _read_corpus([test], is_filler, language) if test else None
    default_lm = None
    if interpolate:
        default_lm = remove_words(read_sphinx_trigram(get_cmu_trigram_path()), is_filler)
    result = building.build_language_model(text, default_lm, weight, test_text)
    if out:
        write_arpa(result.ngrams, out)
    else:
        sys.stdout.writelines(format_arpa(result.ngrams))
    report = _build_report(
        text, result, text.count_oov_words(default_lm.words) if default_lm else None
    )
    summary = format_json_line(report) if as_json else _format_summary(report, language)
    (sys.stdout if out else sys.stderr).write(summary)


def _check_destination(out: Path | None, inputs: Iterable[Path]) -> None:
    if out is None:
        if sys.stdout.isatty():
            raise typer.BadParameter("name a file for the model, as in --out my.arpa")
    elif out.exists() and not out.is_file():
        raise ModelError(f"{out}: --out needs the name of an ordinary file, such as my.arpa")
    elif out.exists() and any(path.exists() and path.samefile(out) for path in inputs):
        raise ModelError(f"{out} is one of the inputs; give --out another name")


def _make_filler_predicate(path: Path | None, language: str) -> Callable[[str], bool]:
    from kiku.training.ngrams.prose import get_filler_predicate

    if path is None:
        return get_filler_predicate(language)
    from kiku.decoder.lm.fillers import read_fillers

    return {filler.text for filler in read_fillers(path, None)}.__contains__


def _read_corpus(paths: list[Path], is_filler: Callable[[str], bool], language: str) -> Text:
    from kiku.training.ngrams.prose import read_sentences
    from kiku.training.ngrams.text import Text

    files = {path.resolve(): Path("/dev/stdin") if path == Path("-") else path for path in paths}
    sentences = (
        sentence
        for path in files.values()
        for sentence in read_sentences(path, is_filler, language)
    )
    if (first := next(sentences, None)) is None:
        raise ModelError(f"{', '.join(map(str, paths))}: there are no words in this text")
    return Text.from_sentences(itertools.chain([first], sentences))


def _build_report(
    text: Text, result: BuildResult, new_words: dict[str, int] | None
) -> dict[str, Any]:
    evaluation = result.evaluation
    report = {
        "v": REPORT_VERSION,
        "sentences": text.sentence_count,
        "words": text.word_count,
        "ngrams": [len(order.words) for order in result.ngrams.orders],
        "weight": result.weight,
        "measured_on": evaluation.sample,
        "measured_words": evaluation.word_count,
        "perplexity": round(evaluation.perplexity, 2),
        "unknown_words": sum(evaluation.unknown.values()),
        "unknown": list(evaluation.unknown)[:_MAX_JSON_WORDS],
    }
    if evaluation.general_perplexities and new_words is not None:
        before, after = (round(perplexity, 2) for perplexity in evaluation.general_perplexities)
        report["shared_perplexity"] = {"default": before, "built": after}
        report["new_words"] = len(new_words)
        report["new"] = list(new_words)[:_MAX_JSON_WORDS]
    return report


def _format_summary(report: dict[str, Any], language: str) -> str:
    unknown_count, evaluated_count = report["unknown_words"], report["measured_words"]
    lines = [
        f"text: {report['sentences']:,} sentences, {report['words']:,} words",
        "model: {:,} 1-grams, {:,} 2-grams, {:,} 3-grams".format(*report["ngrams"]),
        f"measured on {evaluated_count:,} words of {_EVALUATION_SET_NAMES[report['measured_on']]}",
        f"perplexity: {report['perplexity']:.1f}",
        f"unknown words: {unknown_count:,} ({unknown_count / evaluated_count:.1%})"
        f"{_format_word_sample(report['unknown'])}",
    ]
    if shared := report.get("shared_perplexity"):
        lines += [
            f"interpolated: {report['weight']:g} your text, {1 - report['weight']:g} the default",
            "perplexity on the default's words: {default:.1f} before, {built:.1f} now".format(
                **shared
            ),
            f"words new to the default: {report['new_words']:,}"
            f"{_format_word_sample(report['new'])}",
        ]
    elif language == ENGLISH:
        lines.append("this model knows only your text's words; --interpolate adds the default's")
    return "".join(escape_unprintable(line) + "\n" for line in lines)


def _format_word_sample(words: list[str]) -> str:
    ellipsis = ", ..." if len(words) > _MAX_PRINTED_WORDS else ""
    return f": {', '.join(words[:_MAX_PRINTED_WORDS])}{ellipsis}" if words else ""
