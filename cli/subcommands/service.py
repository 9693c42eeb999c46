"""`kiku service`: run kiku under systemd."""

from pathlib import Path
from typing import Annotated

import typer

from kiku.cli.support.terminal import escape_unprintable, format_error, print_notice
from kiku.systemd import installation

service = typer.Typer(help="Run kiku under systemd.")

_USER_STEPS = """
Start it, now and at every login:
  systemctl --user daemon-reload
  systemctl --user enable --now kiku"""
_SYSTEM_STEPS = """
Start it, now and at every boot:
  sudo systemd-sysusers
  sudo systemctl daemon-reload
  sudo systemctl enable --now kiku
Let yourself send and listen, from your next login:
  sudo usermod --append --groups kiku "$USER\""""


@service.command("install")
def install_service(
    user: Annotated[
        bool, typer.Option("--user", help="For this user, as PulseAudio and PipeWire need.")
    ] = False,
    root: Annotated[
        Path,
        typer.Option("--root", metavar="DIR", help="Write under this directory, for packaging."),
    ] = Path("/"),
) -> None:
    """Write a unit for this copy of kiku, and a configuration file if there is none."""
    for file in installation.render_user_files() if user else installation.render_system_files():
        target = root / file.path.relative_to("/")
        try:
            is_preserved = file.is_user_editable and target.exists()
            if not is_preserved:
                installation.write_file(file, target)
        except PermissionError as error:
            advice = "" if user else "; run this with sudo, or add --user"
            print_notice(f"cannot write {format_error(error)}{advice}")
            raise typer.Exit(1) from error
        print("kept" if is_preserved else "wrote", escape_unprintable(str(target)))
    print(_USER_STEPS if user else _SYSTEM_STEPS)
