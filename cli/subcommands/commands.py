"""`kiku commands`: enroll spoken commands, list them, remove them and set how they are matched."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kiku.cli.support import options
from kiku.cli.support.terminal import escape_unprintable, print_notice
from kiku.decoder.custom.commands.settings import Settings

if TYPE_CHECKING:
    from kiku.decoder.custom.commands.store import Store, Take

commands = typer.Typer(help="Enroll spoken commands from recordings, in any language.")

_DEFAULT_TAKE_COUNT = 5
_DEFAULTS = Settings()
_MATCHING_PANEL = "Matching, for all commands in the directory"

CommandsDirectory = Annotated[
    Path, typer.Option("--commands", metavar="DIR", help="The commands directory.")
]
Bands = Annotated[
    int | None,
    typer.Option(
        "--bands",
        metavar="N",
        help=f"1 to 3 frequency bands with separate features. Initially {_DEFAULTS.bands}.",
        rich_help_panel=_MATCHING_PANEL,
    ),
]
Order = Annotated[
    int | None,
    typer.Option(
        "--order",
        metavar="0|1",
        help=f"1 conditions each frame on the one before. Initially {_DEFAULTS.order}.",
        rich_help_panel=_MATCHING_PANEL,
    ),
]
Assignment = Annotated[
    str | None,
    typer.Option(
        "--assignment",
        metavar="linear|dp",
        help=f"How takes are time-aligned. Initially {_DEFAULTS.assignment}.",
        rich_help_panel=_MATCHING_PANEL,
    ),
]
Strictness = Annotated[
    int | None,
    typer.Option(
        "--strictness",
        metavar="N",
        help=f"-5 to 5: higher rejects more. Initially {_DEFAULTS.strictness}.",
        rich_help_panel=_MATCHING_PANEL,
    ),
]


@commands.command("enroll")
def enroll_command(
    name: Annotated[str, typer.Argument(metavar="NAME", help="What a match reports: any text.")],
    directory: CommandsDirectory,
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="FILE", help="Takes of the phrase. Default: the microphone."),
    ] = None,
    mic: Annotated[
        str | None, typer.Option("--mic", metavar="[DEVICE]", help="Record from this microphone.")
    ] = None,
    take_count: Annotated[
        int | None,
        typer.Option(
            "--takes",
            metavar="N",
            min=1,
            help=f"How many to record. Default: {_DEFAULT_TAKE_COUNT}.",
        ),
    ] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Delete the command's existing takes.")
    ] = False,
    strictness: Strictness = None,
    bands: Bands = None,
    order: Order = None,
    assignment: Assignment = None,
) -> None:
    """Add takes of a phrase to a command, from files or the microphone. Five are enough."""
    from kiku.decoder.custom.commands.store import edit_store, normalize_name
    from kiku.training.templates.enrollment import add_takes, find_enrollment_warnings

    name = normalize_name(name)
    changes = _parse_setting_flags(
        strictness=strictness, bands=bands, order=order, assignment=assignment
    )
    if files and (mic is not None or take_count is not None):
        raise typer.BadParameter(
            "--mic and --takes are for recording; omit either them or the files"
        )
    if files:
        new_takes = _read_takes(files)
    else:
        _check_take_capacity(directory, name, take_count or _DEFAULT_TAKE_COUNT, replace)
        new_takes = _record_from_microphone(name, take_count or _DEFAULT_TAKE_COUNT, mic)
    with edit_store(directory) as store:
        store.settings = dataclasses.replace(store.settings, **changes)
        enrolled = add_takes(store, name, new_takes, replace=replace)
        warnings = find_enrollment_warnings(store, enrolled.name)
    if duplicate_count := len(new_takes) - enrolled.added_count:
        print_notice(f"left out {_format_take_count(duplicate_count)} that the command already has")
    new_count_text = (
        f", {enrolled.added_count} new" if enrolled.added_count < enrolled.take_count else ""
    )
    print(
        f'enrolled "{escape_unprintable(enrolled.name)}": '
        f"{_format_take_count(enrolled.take_count)}{new_count_text}"
    )
    for warning in warnings:
        print_notice(warning)
    _notify_daemon(store, directory)


@commands.command("list")
def list_commands(directory: CommandsDirectory, as_json: options.Json = False) -> None:
    """Show each command, and how many takes it has."""
    from kiku.decoder.custom.commands.store import read_store

    store = read_store(directory)
    if as_json:
        command_maps = [
            {"name": name, "takes": len(takes)} for name, takes in store.commands.items()
        ]
        settings = dataclasses.asdict(store.settings)
        print(json.dumps({"commands": command_maps, "settings": settings}, ensure_ascii=False))
        return
    for name, takes in store.commands.items():
        print(f"{escape_unprintable(name)}\t{_format_take_count(len(takes))}")
    print_notice(
        _format_settings(store.settings) if store.commands else f"no commands in {directory} yet"
    )


@commands.command("remove")
def delete_commands(
    names: Annotated[list[str], typer.Argument(metavar="NAME", help="Enrolled commands.")],
    directory: CommandsDirectory,
) -> None:
    """Delete commands with their takes."""
    from kiku.decoder.custom.commands.store import read_store
    from kiku.training.templates.enrollment import remove_commands

    for name in remove_commands(directory, names):
        print(f'removed "{escape_unprintable(name)}"')
    _notify_daemon(read_store(directory), directory)


@commands.command("set")
def update_settings(
    directory: CommandsDirectory,
    strictness: Strictness = None,
    bands: Bands = None,
    order: Order = None,
    assignment: Assignment = None,
) -> None:
    """Change how a directory's commands are matched, without enrolling them again."""
    from kiku.decoder.custom.commands.store import edit_store, read_store

    changes = _parse_setting_flags(
        strictness=strictness, bands=bands, order=order, assignment=assignment
    )
    if not changes:
        raise typer.BadParameter("give --strictness, --bands, --order or --assignment")
    read_store(directory)  # raises for a missing directory, instead of creating it
    with edit_store(directory) as store:
        store.settings = dataclasses.replace(store.settings, **changes)
    print(_format_settings(store.settings))
    _notify_daemon(store, directory)


def _parse_setting_flags(**flags: Any) -> dict[str, Any]:
    provided = {name: value for name, value in flags.items() if value is not None}
    try:
        Settings(**provided)
    except ValueError as error:
        raise typer.BadParameter(f"--{error}") from error
    return provided


def _read_takes(files: Sequence[Path]) -> list[Take]:
    from kiku.training.templates.enrollment import extract_takes, read_recording

    takes = []
    for path in files:
        file_takes = extract_takes(read_recording(path, print_notice), str(path))
        if len(file_takes) > 1:
            print_notice(f"{path}: {len(file_takes)} utterances, each of which counts as a take")
        takes += file_takes
    return takes


def _check_take_capacity(directory: Path, name: str, take_count: int, replace: bool) -> None:
    """Raise before recording if `take_count` more takes could not be stored."""
    from kiku.decoder.custom.commands.store import MAX_TAKES, Store, edit_store
    from kiku.training.templates.enrollment import add_takes

    if take_count > MAX_TAKES:
        raise typer.BadParameter(f"--takes can be {MAX_TAKES} at most")
    with edit_store(directory) as store:
        placeholders = [bytes([index]) for index in range(take_count)]
        add_takes(Store(commands=dict(store.commands)), name, placeholders, replace=replace)


def _record_from_microphone(name: str, take_count: int, device: str | None) -> list[Take]:
    from kiku.cli.support.recording import record_takes
    from kiku.dsp.errors import AudioError
    from kiku.training.templates.enrollment import extract_takes

    takes = []
    for take_number, samples in enumerate(record_takes(name, take_count, device), 1):
        try:
            takes.append(max(extract_takes(samples, f"take {take_number}"), key=len))
        except AudioError as error:  # the other takes remain usable
            print_notice(str(error))
    if not takes:
        raise AudioError("no take could be used, so nothing was enrolled")
    return takes


def _notify_daemon(store: Store, directory: Path) -> None:
    from kiku.cli.support.remote import refresh_daemon

    daemon_commands = refresh_daemon()
    if daemon_commands is not None and set(daemon_commands) != set(store.commands):
        print_notice(
            f"the running daemon does not use {directory}; start it with --commands to match these"
        )


def _format_settings(settings: Settings) -> str:
    return ", ".join(f"{name} {value}" for name, value in dataclasses.asdict(settings).items())


def _format_take_count(take_count: int) -> str:
    return "1 take" if take_count == 1 else f"{take_count} takes"
