"""`kiku pause`, `resume` and `flush`, as for push-to-talk."""

from typing import Annotated

import typer

from kiku.cli.support import remote
from kiku.clients import Client


def pause_microphone(
    connect: remote.Connect = None, key: remote.Key = None, server_key: remote.ServerKey = None
) -> None:
    """Pause the daemon's microphone input, and end its open utterance."""
    Client(connect, key_file=key, server_key=server_key).pause()


def resume_microphone(
    connect: remote.Connect = None, key: remote.Key = None, server_key: remote.ServerKey = None
) -> None:
    """Resume the daemon's microphone input."""
    Client(connect, key_file=key, server_key=server_key).resume()


def flush_stream(
    stream: Annotated[
        str | None, typer.Argument(metavar="STREAM", help="Default: the microphone.")
    ] = None,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """End a stream's open utterance now, without waiting for a pause."""
    Client(connect, key_file=key, server_key=server_key).flush(stream)
