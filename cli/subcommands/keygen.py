"""`kiku keygen`: generates a CURVE key pair."""

import os
from pathlib import Path
from typing import Annotated

import typer
import zmq.auth

from kiku.cli.support.terminal import print_notice
from kiku.clients.keys import read_public_key
from kiku.decoder.custom.atomic_files import add_path_to_errors


def generate_key_pair(
    name: Annotated[
        Path, typer.Argument(metavar="NAME", help="Writes NAME.key and NAME.key_secret.")
    ] = Path("kiku"),
) -> None:
    """Generate a key pair for a daemon or a client over TCP, and print the public key."""
    stem = name.name.removesuffix(".key_secret").removesuffix(".key")
    if not stem or name.is_dir():
        raise typer.BadParameter("give a name for the files, as in keys/laptop")
    for path in (name.with_name(f"{stem}.key"), name.with_name(f"{stem}.key_secret")):
        if os.path.lexists(path):
            raise FileExistsError(f"{path} exists; remove it, or choose another name")
    os.umask(0o077)
    name.parent.mkdir(parents=True, exist_ok=True)
    with add_path_to_errors(name):
        public, secret = map(Path, zmq.auth.create_certificates(name.parent, stem))
    public.chmod(0o644)
    print_notice(f"wrote {public}, and {secret}, which must stay private")
    print(read_public_key(public).decode())
