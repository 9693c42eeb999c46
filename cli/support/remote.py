"""Options and requests shared by the commands that connect to a daemon."""

from pathlib import Path
from typing import Annotated

import typer

from kiku.cli.support.terminal import print_notice
from kiku.clients import Client, ClientError
from kiku.clients.requests import Refresh, Refreshed

_PANEL = "A daemon over TCP"

Connect = Annotated[
    str | None,
    typer.Option(
        "--connect", metavar="HOST:PORT", help="The daemon's tcp.address.", rich_help_panel=_PANEL
    ),
]
Key = Annotated[
    Path | None,
    typer.Option(
        "--key", metavar="FILE", help="This client's .key_secret file.", rich_help_panel=_PANEL
    ),
]
ServerKey = Annotated[
    str | None,
    typer.Option(
        "--server-key",
        metavar="KEY|FILE",
        help="The daemon's public key, or its .key file.",
        rich_help_panel=_PANEL,
    ),
]


def refresh_daemon() -> tuple[str, ...] | None:
    """Make the local daemon reread changed files. Return its command names, or None on failure."""
    try:
        return Client()._request_when_ready(Refresh(), Refreshed).commands
    except ClientError as error:
        if error.code != "no_daemon":
            print_notice(str(error))
        return None
