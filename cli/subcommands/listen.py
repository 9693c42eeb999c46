"""`kiku listen`: prints the daemon's transcripts as they are published."""

import asyncio
import contextlib
import os
import re
import shlex
import shutil
import sys
import time
from collections.abc import AsyncGenerator, Callable
from pathlib import Path
from typing import Annotated

import typer

from kiku.cli.support import options, remote
from kiku.cli.support.output import EventPrinter
from kiku.cli.support.pipes import run_until_stdout_closes
from kiku.cli.support.terminal import is_terminal, print_notice
from kiku.cli.support.time_parsing import TIME_EXAMPLES, check_time_order, parse_time
from kiku.clients import AsyncClient, Cursor, Event, FinalEvent, WarningEvent, triggers
from kiku.clients.listening import ListenOptions, Since
from kiku.clients.sessions import to_unix_time

_SHELL_OPERATORS = {"|", "||", "&", "&&", ";", "<", ">", ">>"}
_TIME_OF_DAY = re.compile("([01]?[0-9]|2[0-3]):[0-5][0-9]")
"""It cannot be a cursor, since an epoch has 13 digits."""


def listen(
    stream: Annotated[
        str | None, typer.Argument(metavar="STREAM", help="Default: all streams.")
    ] = None,
    format: options.Format = "text",
    finals: Annotated[bool, typer.Option("--finals", help="Print nothing but finals.")] = False,
    since: Annotated[
        str | None,
        typer.Option(
            "--since",
            metavar="TIME|[EPOCH:]SEQ",
            help=f"Start at a time such as {TIME_EXAMPLES}, or after an event. "
            "0 selects all retained events.",
        ),
    ] = None,
    until: Annotated[
        str | None,
        typer.Option("--until", metavar="TIME", help="End at this time. A date is inclusive."),
    ] = None,
    no_follow: Annotated[
        bool, typer.Option("--no-follow", help="Print the retained events, and exit.")
    ] = False,
    verbatim: options.Verbatim = False,
    labels: Annotated[
        bool, typer.Option("--labels", help="Put the stream's name before its words.")
    ] = False,
    match: Annotated[
        str | None,
        typer.Option(
            "--match", metavar="REGEX", help="Select finals that match this, ignoring case."
        ),
    ] = None,
    execute: Annotated[
        str | None,
        typer.Option(
            "--exec",
            metavar="COMMAND",
            help="Run this for each final instead of printing it, with no shell. "
            "The text is on its stdin and in `KIKU_TEXT`.",
        ),
    ] = None,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """Print transcripts as they are published, until interrupted. Survives a daemon restart."""
    pattern = triggers.MATCH_ALL if match is None else _parse_pattern(match)
    command = None if execute is None else _parse_command(execute)
    is_filtered = match is not None or command is not None
    start, end = _parse_since(since), parse_time(until, "--until")
    check_time_order(start, end)
    client = AsyncClient(connect, key_file=key, server_key=server_key)
    # From the start of the process, so that `kiku listen & kiku send ...` is no race.
    listen_options = ListenOptions(
        time.monotonic() - _get_process_age_s(), start, to_unix_time(end), follow=not no_follow
    )
    finals_only = finals or is_filtered
    shows_partials = format == "jsonl" or (format == "text" and is_terminal(sys.stdout))
    events = client._subscribe_to_events(
        stream, listen_options._replace(partials=shows_partials and not finals_only)
    )
    printer = EventPrinter(
        format,
        verbatim=verbatim,
        labelled=labels,
        finals_only=finals_only,
        live=not listen_options.has_ended(),
    )

    unstored_stream_ids: set[str] = set()

    def handle_event(event: Event) -> None:
        is_omitted = isinstance(event, FinalEvent) and event.omitted
        if is_omitted and event.stream_id not in unstored_stream_ids:
            unstored_stream_ids.add(event.stream_id)
            print_notice(f"{event.stream}: its text is not stored, so only live results are shown")
        if not is_filtered or isinstance(event, WarningEvent):
            printer.print_event(event)
        elif isinstance(event, FinalEvent) and (
            text_match := triggers.match_final(pattern, event, verbatim=verbatim)
        ):
            if command:
                triggers.run_command(command, event, text_match)
            else:
                printer.print_event(event)

    with printer:
        consumer = _handle_events(events, handle_event)
        asyncio.run(consumer if command else run_until_stdout_closes(consumer))


async def _handle_events(events: AsyncGenerator[Event], handler: Callable[[Event], None]) -> None:
    async with contextlib.aclosing(events):
        async for event in events:
            handler(event)
            await asyncio.sleep(0)  # Ctrl-C must not wait for the commands of an entire replay.


def _parse_pattern(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text, re.IGNORECASE)
    except (re.error, OverflowError, RecursionError) as error:
        raise typer.BadParameter(
            f"{text!r} is not a regular expression: {error}", param_hint="'--match'"
        ) from None


def _parse_command(text: str) -> list[str]:
    try:
        program, *arguments = shlex.split(text) or [""]
    except ValueError as error:
        raise typer.BadParameter(str(error).lower(), param_hint="'--exec'") from None
    if not shutil.which(program := os.path.expanduser(program)):  # noqa: PTH111
        raise typer.BadParameter(
            f"{program!r} is not a program that can be run", param_hint="'--exec'"
        )
    for argument in arguments:
        if argument in _SHELL_OPERATORS or argument.startswith(("$KIKU_", "${KIKU_")):
            print_notice(f"--exec uses no shell, so {argument} is passed as it is; try sh -c '...'")
            break
    return [program, *arguments]


def _parse_since(text: str | None) -> Since:
    cursor_match = re.fullmatch(r"(?:([0-9]{1,18}):)?([0-9]{1,18})", text or "")
    if not cursor_match or _TIME_OF_DAY.fullmatch(cursor_match[0]):
        return parse_time(text, "--since", other_formats="SEQ, EPOCH:SEQ or ")
    return (
        Cursor(int(cursor_match[1]), int(cursor_match[2]))
        if cursor_match[1]
        else int(cursor_match[2])
    )


def _get_process_age_s() -> float:
    try:
        after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        started_s = int(after_name[19]) / os.sysconf("SC_CLK_TCK")
        age_s = time.clock_gettime(time.CLOCK_BOOTTIME) - started_s
    except OSError, AttributeError:
        return time.process_time()
    # An older process ran another program before it executed kiku.
    return age_s if 0 <= age_s < 30 else time.process_time()
