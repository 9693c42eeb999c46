"""`kiku reload`: SIGHUP with a result, which `systemctl reload` reports."""

from pathlib import Path
from typing import Annotated

import typer

from kiku.cli.support import remote
from kiku.cli.support.terminal import print_notice
from kiku.clients import Client, runtime_dir
from kiku.daemon.config.loading import load_config


def reload_daemon(
    config: Annotated[
        Path | None,
        typer.Option(
            "--config",
            metavar="FILE",
            help="The daemon's file, to find a daemon that sets sockets.runtime_dir.",
        ),
    ] = None,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """Make the daemon reread its configuration, tokens and certificates. Exits with 1 on error."""
    address: str | Path | None = connect or runtime_dir.get_configured_directory()
    if address is None and config:
        address = load_config(config).sockets.runtime_dir
    if pending_keys := Client(address, key_file=key, server_key=server_key).reload():
        print_notice(f"reloaded, but these changes need a restart: {', '.join(pending_keys)}")
