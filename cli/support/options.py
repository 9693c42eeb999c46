"""Flags that several commands share. Use as `profile: options.Profile = None`."""

import csv
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kiku.cli.support.terminal import escape_unprintable
from kiku.decoder.options import DEFAULT_PROFILE, PROFILES, REDACTION_KINDS, StreamOptions
from kiku.decoder.text.languages import AUTO, LANGUAGE_NAMES, parse_language_code
from kiku.dsp.pcm import ENCODINGS, RawFormat

if TYPE_CHECKING:
    from kiku.decoder.engine import Engine

FORMATS = ("text", "jsonl", "srt", "vtt", "md")
DEFAULT_MICROPHONE = "default"
"""The value of a `--mic` that has no argument."""

_RECOGNITION_PANEL = "Recognition"
_RAW_PANEL = "Headerless audio"
_OUTPUT_PANEL = "Output"


def _make_choice_option(flag: str, choices: Sequence[str], **settings: Any) -> Any:
    def check_choice(value: str | list[str] | None) -> str | list[str] | None:
        for choice in [value] if isinstance(value, str) else value or ():
            if choice not in choices:
                raise typer.BadParameter(f"{choice!r} is not one of {', '.join(choices)}")
        return value

    settings = {"metavar": "|".join(choices), **settings}
    return typer.Option(
        flag, callback=check_choice, autocompletion=lambda: list(choices), **settings
    )


def _make_validator(stream_option: str) -> Callable[[Any], Any]:
    """Return a Typer callback that validates the `StreamOptions` field `stream_option`."""

    def check_value(value: Any) -> Any:
        try:
            if value is not None:
                StreamOptions(**{stream_option: value})
        except ValueError as error:
            raise typer.BadParameter(str(error).removeprefix(f"{stream_option} ")) from error
        return value

    return check_value


def _parse_language(text: str | None) -> str | None:
    try:
        return None if text is None else parse_language_code(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def _check_track(track: int | None) -> int | None:
    if track is not None and track < 1:
        raise typer.BadParameter(f"tracks are counted from 1, so there is no track {track}")
    return track


def _parse_speakers(text: str) -> Any:
    return _make_validator("speakers")(int(text) if text.isdecimal() else text.lower())


def parse_speaker_names(text: str | None) -> tuple[str, ...]:
    """Split the value of `--speaker-names` as a CSV row. An empty name keeps "Speaker N"."""
    if text is None:
        return ()
    text = escape_unprintable(" ".join(text.replace("，", ",").split()))
    names = [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]
    while names and not names[-1]:
        names.pop()
    if not names:
        raise typer.BadParameter('--speaker-names needs names, as in "Dr. Lee,Patient"')
    return tuple(names)


Profile = Annotated[
    str | None,
    _make_choice_option(
        "--profile",
        PROFILES,
        metavar="NAME",
        help=f"{', '.join(PROFILES)}: more accuracy for more CPU. Default: {DEFAULT_PROFILE}.",
        rich_help_panel=_RECOGNITION_PANEL,
    ),
]
Model = Annotated[
    str | None,
    typer.Option(
        "--model",
        metavar="NAME|DIR",
        help="A Parakeet TDT or wav2vec2 model (hub name or directory), or one from `kiku train`.",
        rich_help_panel=_RECOGNITION_PANEL,
    ),
]
Language = Annotated[
    str | None,
    typer.Option(
        "--language",
        metavar="CODE|auto",
        callback=_parse_language,
        autocompletion=lambda: [AUTO, *LANGUAGE_NAMES],
        help="Restrict to one language, such as de or ja. Default: auto, which detects it.",
        rich_help_panel=_RECOGNITION_PANEL,
    ),
]
LanguageModel = Annotated[
    Path | None,
    typer.Option(
        "--lm",
        metavar="FILE",
        help="An ARPA language model, plain or gzipped.",
        rich_help_panel=_RECOGNITION_PANEL,
    ),
]
Fillers = Annotated[
    Path | None,
    typer.Option(
        "--fillers",
        metavar="FILE",
        help='A list of fillers ("uh", "um") that replaces the built-in one.',
        rich_help_panel=_RECOGNITION_PANEL,
    ),
]
Words = Annotated[
    Path | None,
    typer.Option(
        "--words",
        metavar="FILE",
        help="Custom vocabulary, such as names and jargon: one entry per line.",
        rich_help_panel=_RECOGNITION_PANEL,
    ),
]
Grammar = Annotated[
    Path | None,
    typer.Option(
        "--grammar",
        metavar="FILE",
        help="Recognise only this: JSGF, or a list of phrases.",
        rich_help_panel=_RECOGNITION_PANEL,
    ),
]
Expect = Annotated[
    str | None,
    typer.Option(
        "--expect",
        metavar="KIND",
        help="The expected answer: digits, digits:16, digits:4-6, yes-no, date, spelling or email.",
        rich_help_panel=_RECOGNITION_PANEL,
    ),
]
Commands = Annotated[
    Path | None,
    typer.Option(
        "--commands",
        metavar="DIR",
        help="Also match the commands enrolled in this directory.",
        rich_help_panel=_RECOGNITION_PANEL,
    ),
]
CommandsOnly = Annotated[
    bool,
    typer.Option(
        "--commands-only",
        help="Match only the enrolled commands, and load no speech model.",
        rich_help_panel=_RECOGNITION_PANEL,
    ),
]
Stream = Annotated[
    str | None,
    typer.Option(
        "--stream",
        metavar="NAME",
        help="For streams of this name. Default: all.",
    ),
]
EndpointSilence = Annotated[
    float | None,
    typer.Option(
        "--endpoint-silence",
        metavar="SECONDS",
        callback=_make_validator("endpoint_silence_s"),
        help="Trailing silence that ends an utterance. Default: adaptive endpointing.",
        rich_help_panel=_RECOGNITION_PANEL,
    ),
]
Speakers = Annotated[
    Any,
    typer.Option(
        "--speakers",
        metavar="auto|N",
        parser=_parse_speakers,
        help="Label each word with its speaker (diarization). N is the speaker count.",
        rich_help_panel=_RECOGNITION_PANEL,
    ),
]

Raw = Annotated[
    bool, typer.Option("--raw", help="The audio has no header.", rich_help_panel=_RAW_PANEL)
]
Rate = Annotated[
    int | None,
    typer.Option("--rate", metavar="HZ", help="Default: 16000.", rich_help_panel=_RAW_PANEL),
]
Channels = Annotated[
    int | None,
    typer.Option("--channels", metavar="N", help="Default: 1.", rich_help_panel=_RAW_PANEL),
]
Encoding = Annotated[
    str | None,
    _make_choice_option(
        "--encoding",
        tuple(ENCODINGS),
        metavar="NAME",
        help=f"{', '.join(ENCODINGS)}. Default: s16le.",
        rich_help_panel=_RAW_PANEL,
    ),
]
SplitChannels = Annotated[
    bool, typer.Option("--split-channels", help="One stream per channel, as for a call.")
]
Track = Annotated[
    int | None,
    typer.Option(
        "--track",
        metavar="N",
        callback=_check_track,
        help="The audio track to read, counted from 1. Default: the file's default track.",
    ),
]

Format = Annotated[
    str,
    _make_choice_option(
        "--format",
        FORMATS,
        metavar="NAME",
        help=f"{', '.join(FORMATS)}.",
        rich_help_panel=_OUTPUT_PANEL,
    ),
]
Formats = Annotated[
    list[str] | None,
    _make_choice_option(
        "--format",
        FORMATS,
        metavar="NAME",
        help=f"{', '.join(FORMATS)}. Default: text. With --output-dir, it may be repeated.",
        rich_help_panel=_OUTPUT_PANEL,
    ),
]
OutputDirectory = Annotated[
    Path | None,
    typer.Option(
        "--output-dir",
        metavar="DIR",
        help="Write a file for each recording and format, mirroring subdirectories.",
        rich_help_panel=_OUTPUT_PANEL,
    ),
]
Overwrite = Annotated[
    bool,
    typer.Option(
        "--overwrite",
        help="Replace the files in --output-dir. Default: skip their recordings.",
        rich_help_panel=_OUTPUT_PANEL,
    ),
]
Verbatim = Annotated[
    bool,
    typer.Option("--verbatim", help="Keep fillers and stutters.", rich_help_panel=_OUTPUT_PANEL),
]
MarkLowConfidence = Annotated[
    bool,
    typer.Option(
        "--mark-low-confidence",
        help='Append "(?)" to each word that is more likely wrong than right.',
        rich_help_panel=_OUTPUT_PANEL,
    ),
]
SpeakerNames = Annotated[
    str | None,
    typer.Option(
        "--speaker-names",
        metavar="NAME,NAME",
        help="Names for the speaker labels, in order of first speech.",
        rich_help_panel=_OUTPUT_PANEL,
    ),
]
Alternatives = Annotated[
    int,
    typer.Option(
        "--alternatives",
        metavar="N",
        callback=_make_validator("alternatives"),
        help="List up to N hypotheses (n-best) in each final event.",
        rich_help_panel=_OUTPUT_PANEL,
    ),
]
Redact = Annotated[
    list[str] | None,
    _make_choice_option(
        "--redact",
        REDACTION_KINDS,
        help="Replace such values in all output. It may be repeated.",
        rich_help_panel=_OUTPUT_PANEL,
    ),
]
Tags = Annotated[
    list[str] | None,
    typer.Option("--tag", metavar="TEXT", help="A tag of the stored session. It may be repeated."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def parse_raw_format(
    raw: bool, rate: int | None, channels: int | None, encoding: str | None
) -> RawFormat | None:
    """Return the format from `--rate`, `--channels` and `--encoding`, or None without `--raw`."""
    flags: dict[str, Any] = {"rate": rate, "channels": channels, "encoding": encoding}
    provided = {name: value for name, value in flags.items() if value is not None}
    if raw:
        return RawFormat(**provided)
    if provided:
        flag = next(iter(provided))
        raise typer.BadParameter(f"--{flag} describes headerless audio; add --raw, or omit it")
    return None


def load_engine(
    profile: str | None,
    model: str | None,
    lm: Path | None = None,
    fillers: Path | None = None,
    *,
    language: str | None = None,
    commands_only: bool = False,
) -> Engine:
    # Imported here so that commands without a model start without numba and onnxruntime.
    from kiku.decoder.engine import Engine

    return Engine(
        profile, model, lm, fillers, language=language, commands_only=commands_only, warm_up=False
    )
