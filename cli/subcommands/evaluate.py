"""`kiku evaluate`: the word error rate on a data directory."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from kiku.cli.support import options
from kiku.cli.support.model_loading import LazyModelLoader
from kiku.cli.support.output import format_json_line
from kiku.cli.support.progress import show_progress
from kiku.cli.support.terminal import print_notice
from kiku.daemon.words.word_store import ALL_STREAMS
from kiku.decoder.text.languages import AUTO, ENGLISH
from kiku.training.data_directory import DataError, read_data_directory

REPORT_VERSION = 1


def evaluate_wer(
    data_dir: Annotated[
        Path, typer.Argument(metavar="DATA_DIR", help="A Kaldi data directory: wav.scp and text.")
    ],
    as_json: options.Json = False,
    profile: options.Profile = None,
    model: options.Model = None,
    language: options.Language = None,
    lm: options.LanguageModel = None,
    fillers: options.Fillers = None,
    words: options.Words = None,
    grammar: options.Grammar = None,
    commands: options.Commands = None,
    commands_only: options.CommandsOnly = False,
) -> None:
    """Measure the word error rate on transcribed recordings."""
    from kiku.training import scoring
    from kiku.training.evaluation import score_utterance

    utterances = read_data_directory(data_dir)
    tokenize = (
        scoring.normalize_english if language in (None, AUTO, ENGLISH) else scoring.split_words
    )
    if not any(tokenize(u.text) and scoring.split_characters(u.text) for u in utterances):
        raise DataError(f"the transcripts in {data_dir} have no words to score")
    loader = LazyModelLoader(
        profile, model, lm, fillers, words, grammar, commands, commands_only, language
    )
    if ALL_STREAMS in loader.stored_words:
        print_notice("this includes the stored words, which `kiku words list` shows")
    models = loader.load_for_stream()
    results = []
    with show_progress(str(data_dir), len(utterances)) as advance:
        for utterance in utterances:
            results.append(score_utterance(models, utterance, print_notice, tokenize))
            advance(1)

    counts = [result.counts for result in results]
    total = scoring.sum_counts(counts)
    character_counts = [
        scoring.count_errors(result.utterance.text, result.hypothesis, scoring.split_characters)
        for result in results
    ]
    report = {
        "v": REPORT_VERSION,
        "wer_percent": round(100 * scoring.compute_wer(counts), 2),
        "interval_percent": [round(100 * end, 2) for end in scoring.compute_wer_interval(counts)],
        "cer_percent": round(100 * scoring.compute_wer(character_counts), 2),
        "words": total.words,
        "substitutions": total.substitutions,
        "deletions": total.deletions,
        "insertions": total.insertions,
        "utterances": [
            {
                "id": result.utterance.id,
                "speaker": result.utterance.speaker,
                "reference": result.utterance.text,
                "hypothesis": result.hypothesis,
                "words": result.counts.words,
                "errors": result.counts.errors,
            }
            for result in results
        ],
    }
    sys.stdout.write(format_json_line(report) if as_json else _format_summary(report))


def _format_summary(report: dict[str, Any]) -> str:
    low, high = report["interval_percent"]
    return (
        f"WER {report['wer_percent']:.1f}% (95% interval {low:.1f} to {high:.1f})\n"
        f"utterances {len(report['utterances'])}, words {report['words']}, "
        f"substitutions {report['substitutions']}, deletions {report['deletions']}, "
        f"insertions {report['insertions']}\n"
        f"character error rate {report['cer_percent']:.1f}%\n"
    )
