"""`kiku words teach`: pronunciation learning, for one word or for an accent."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kiku.cli.support import options, remote
from kiku.cli.support.progress import show_progress
from kiku.cli.support.terminal import escape_unprintable, print_notice
from kiku.cli.support.vocabulary import WordStoreClient
from kiku.decoder.custom.customization import Customization
from kiku.decoder.custom.pronunciations import Pronunciations, merge_pronunciations
from kiku.decoder.custom.words.entries import WordEntry, merge_entries, parse_words
from kiku.decoder.errors import ModelError
from kiku.decoder.options import StreamOptions
from kiku.dsp.audio_reader import read_audio
from kiku.training.data_directory import DataError, Utterance, read_data_directory

if TYPE_CHECKING:
    from kiku.decoder.engine import Engine
    from kiku.decoder.pipeline.model_set import ModelSet
    from kiku.dsp.resampling import Samples
    from kiku.training.pronunciations.learning import LearnedWord

_DEFAULT_TAKE_COUNT = 3


def teach_pronunciations(
    word: Annotated[
        str | None, typer.Argument(metavar="WORD", help="As transcripts should write it.")
    ] = None,
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="FILE", help="Takes of the word. Default: the microphone."),
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option(
            "--data", metavar="DATA_DIR", help="Learn an accent from transcribed recordings."
        ),
    ] = None,
    take_count: Annotated[
        int | None,
        typer.Option(
            "--takes",
            metavar="N",
            min=1,
            max=20,
            help=f"Takes to record. Default: {_DEFAULT_TAKE_COUNT}.",
        ),
    ] = None,
    mic: Annotated[
        str | None, typer.Option("--mic", metavar="[DEVICE]", help="The microphone to record from.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what would be learned, and store nothing.")
    ] = False,
    stream: options.Stream = None,
    profile: options.Profile = None,
    model: options.Model = None,
    language: options.Language = None,
    lm: options.LanguageModel = None,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """Learn your pronunciation of a word, or an accent's variants of frequent words."""
    if word and not data and not files and (Path(word) / "wav.scp").is_file():
        data = Path(word)
        word = None
    if (word is None) == (data is None):
        raise typer.BadParameter("give either a WORD or --data DATA_DIR")
    if (files or data) and (mic or take_count):
        raise typer.BadParameter("--mic and --takes are for recording; give no files with them")
    entries = () if word is None else (_parse_entry(word),)
    utterances = read_data_directory(data) if data else []
    recordings = [read_audio(path) for path in files or ()]
    takes = [t for pair in zip(files or (), recordings, strict=True) for t in _segment_takes(*pair)]
    stored_words = WordStoreClient(connect, key, server_key, model=model)
    stored = stored_words.read_customization(
        stream
    )  # before the models load, to fail fast without a daemon
    engine = options.load_engine(profile, model, lm, language=language)

    if entries:
        if not takes:
            from kiku.cli.support.recording import record_takes

            recordings = takes = record_takes(
                entries[0].text, take_count or _DEFAULT_TAKE_COUNT, mic
            )
        learned = _learn_word(engine.get_models(), entries[0], takes)
        _print_comparison(
            engine, stored, Customization(words=entries, pronunciations=learned), recordings
        )
    else:
        learned = _learn_accent(engine.get_models(), utterances)
    if dry_run:
        print_notice("nothing was stored")
    elif entries or learned:
        if unsayable := stored_words.add_words(entries, learned, stream, keep_existing=True):
            raise ModelError(unsayable[0])
        word_text = f'"{entries[0].text}" and ' if entries else ""
        print_notice(f"stored {word_text}{len(learned.variants):,} pronunciation(s)")
        if data and stream is None:
            print_notice(
                "an accent makes other speakers' transcripts worse; --stream keeps it to one"
            )
    else:
        print_notice("no variant was worth keeping, so nothing was stored")


def _parse_entry(word: str) -> WordEntry:
    if "/" in word and Path(word).exists():
        raise typer.BadParameter(
            f"{word} is a path; give the word first, or a data directory that contains wav.scp"
        )
    entries = parse_words(word, "WORD")
    if len(entries) != 1:
        raise typer.BadParameter("WORD must be one word or phrase")
    return entries[0]


def _segment_takes(path: Path, samples: Samples) -> list[Samples]:
    """Split the recording at pauses into takes. Raises `AudioError` if there is none."""
    import numpy as np

    from kiku.cli.support.recording import TakeSegmenter
    from kiku.dsp.errors import AudioError
    from kiku.dsp.resampling import SAMPLE_RATE

    try:
        takes = list(TakeSegmenter().add_samples(np.pad(samples, (0, 2 * SAMPLE_RATE))))
    except AudioError as error:
        raise AudioError(f"{path}: {error}") from None
    if not takes:
        raise AudioError(f"{path}: there is no speech in it, or no moment of quiet around it")
    return takes


def _learn_word(models: ModelSet, entry: WordEntry, takes: list[Samples]) -> Pronunciations:
    from kiku.training.pronunciations.learners import create_learner
    from kiku.training.pronunciations.learning import collect_pronunciations

    result = create_learner(models.speech).learn_word(entry.text, takes, print_notice)
    _print_variants(result._replace(word=entry.text))
    return collect_pronunciations([result])


def _print_comparison(
    engine: Engine,
    stored: Customization,
    learned: Customization,
    recordings: Sequence[Samples],
) -> None:
    """Print each recording's transcript before and after learning.

    It decodes full recordings with the stored words, to match `kiku transcribe`.
    """
    combined = Customization(
        words=merge_entries(learned.words, stored.words),
        pronunciations=merge_pronunciations(stored.pronunciations, learned.pronunciations),
    )
    word, miss_count = learned.words[0].text, 0
    for take_number, samples in enumerate(recordings, 1):
        old_text, new_text = (
            _transcribe_take(engine, customization, samples) for customization in (stored, combined)
        )
        print(escape_unprintable(f'  take {take_number}: was "{old_text}", is now "{new_text}"'))
        miss_count += word.casefold() not in new_text.casefold()
    if miss_count:
        print_notice(
            f'"{word}" is still missed in {miss_count} of {len(recordings)}; '
            "give more takes, or a sounds-like form"
        )


def _transcribe_take(engine: Engine, customization: Customization, take: Samples) -> str:
    from kiku.decoder.pipeline.sync_runner import transcribe_blocks

    finals = transcribe_blocks(engine.get_models(customization), StreamOptions(), [take])
    return " ".join(final.text for final in finals if final.text)


def _learn_accent(models: ModelSet, utterances: Sequence[Utterance]) -> Pronunciations:
    from kiku.training.pronunciations.learners import create_learner

    learner, tokens = create_learner(models.speech), list[object]()
    with show_progress("aligning", len(utterances)) as advance:
        for utterance in utterances:
            tokens += learner.extract_tokens(utterance, print_notice)
            advance(1)
    if not tokens:
        raise DataError("no utterance could be aligned with its transcript; nothing was learned")
    with show_progress("choosing variants", None):
        learned, confusion_rules, unknown = learner.learn_accent(tokens)
    for result in learned.words:
        if result.variants or result.dropped:
            _print_variants(result)
    if predicted := learned.predicted:
        word_count = len({variant.word for variant in predicted})
        print(f"confusion rules predict {len(predicted):,} more variants of {word_count:,} words")
        for reference, recognized, occurrence_count in confusion_rules:
            print(
                escape_unprintable(
                    f"  {_format_confusion_rule(reference, recognized)}, {occurrence_count} times"
                )
            )
    if unknown:
        print_notice(
            f"these need `kiku words add` before their variants count: {', '.join(unknown)}"
        )
    return learned.pronunciations


def _format_confusion_rule(reference: str, recognized: str) -> str:
    if reference and recognized:
        return f'"{reference}" is recognized as "{recognized}"'
    return f'"{reference}" is dropped' if reference else f'"{recognized}" is added'


def _print_variants(result: LearnedWord) -> None:
    lines = [f"{result.word}, said {result.token_count} time(s)"]
    for variant, count in result.variants.items():
        lines.append(f'  learned "{variant.pronunciation}", the best fit for {count}')
    for spoken_form, confusable_word in result.dropped.items():
        lines.append(f'  left out "{spoken_form}", which would swallow "{confusable_word}"')
    if len(lines) == 1:
        lines.append("  its default pronunciation fits, so it needs no variant")
    print("\n".join(map(escape_unprintable, lines)))
