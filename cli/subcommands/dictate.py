"""`kiku dictate`: types recognized speech into the focused window."""

import asyncio
import contextlib
import signal
from typing import Annotated

import typer

from kiku.cli.support import remote
from kiku.cli.support.terminal import print_notice
from kiku.clients import AsyncClient, ClientError
from kiku.clients.dictated_text import DictatedText
from kiku.clients.dictation import MICROPHONE, Dictation
from kiku.clients.dictation_lock import DictationLock
from kiku.clients.keyboards import KEYBOARDS, find_keyboard


def dictate(
    stream: Annotated[
        str, typer.Argument(metavar="STREAM", help="Default: the microphone.", show_default=False)
    ] = MICROPHONE,
    toggle: Annotated[
        bool,
        typer.Option("--toggle", help="For a hotkey: stop the dictation that runs, or start one."),
    ] = False,
    literal: Annotated[
        bool, typer.Option("--literal", help='Type "comma", "new line" and the like as words.')
    ] = False,
    tool: Annotated[
        str | None,
        typer.Option(
            "--tool",
            metavar="|".join(KEYBOARDS),
            help="The typing program. Default: the first that works on this desktop.",
            autocompletion=lambda: list(KEYBOARDS),
        ),
    ] = None,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """Type recognized speech into the focused window, until interrupted or toggled."""
    if tool is not None and tool not in KEYBOARDS:
        raise typer.BadParameter(
            f"{tool!r} is not one of {', '.join(KEYBOARDS)}", param_hint="'--tool'"
        )
    client = AsyncClient(connect, key_file=key, server_key=server_key)
    with contextlib.closing(DictationLock()) as lock:
        if lock.try_acquire():
            text = DictatedText(literal=literal)
            asyncio.run(_run_dictation(Dictation(client, stream, find_keyboard(tool), text), lock))
        elif toggle:
            lock.stop_holder()
        else:
            raise ClientError("a dictation is already running; end it with `kiku dictate --toggle`")


async def _run_dictation(dictation: Dictation, lock: DictationLock) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()

    def on_change(is_on: bool) -> None:
        if is_on:
            loop.add_reader(lock, stop.set)
            for signal_number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                loop.add_signal_handler(signal_number, stop.set)
            print_notice("dictating; end it with Ctrl-C or `kiku dictate --toggle`")
        else:
            loop.remove_reader(lock)
            loop.remove_signal_handler(signal.SIGINT)
            lock.close()  # The next dictation may start while this one types its last words.

    await dictation.run(stop, on_change)
