"""Renders the unit files for this installation of kiku, with their target paths."""

import os
import re
import site
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

SYSTEM_CONFIG = Path("/etc/kiku/kiku.toml")
SYSTEM_STATE = Path("/var/lib/kiku")
SYSTEM_UNIT_COMMAND_PREFIX = (
    f"sudo -u kiku env KIKU_CACHE_DIR=/var/cache/kiku KIKU_STATE_DIR={SYSTEM_STATE}"
)

_TEMPLATES = Path(__file__).parent
# The system unit's sandbox shows these as empty.
_SANDBOXED_PATHS = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


class InstallError(Exception):
    """The service cannot be installed. The message says what to do."""


class InstalledFile(NamedTuple):
    path: Path
    text: str
    is_user_editable: bool = False
    """If true, an existing file is not overwritten."""


def get_user_config_path() -> Path:
    return _get_config_home() / "kiku" / "kiku.toml"


def render_user_files() -> list[InstalledFile]:
    # The user's systemd does not inherit the variables of the shell that fetched the models.
    path_variables = ("KIKU_CACHE_DIR", "XDG_CACHE_HOME", "KIKU_STATE_DIR", "XDG_STATE_HOME")
    variables = [name for name in path_variables if os.environ.get(name)]
    extra = [
        f"Environment={_quote_argument(f'{name}={Path(os.environ[name]).expanduser().absolute()}')}"
        for name in variables
    ]
    unit = _render_unit("kiku-user.service", get_user_config_path(), extra)
    return [
        InstalledFile(_get_config_home() / "systemd" / "user" / "kiku.service", unit),
        InstalledFile(
            get_user_config_path(), _read_template("kiku-user.toml"), is_user_editable=True
        ),
    ]


def render_system_files() -> list[InstalledFile]:
    if Path(__file__).is_relative_to(site.getusersitepackages()):
        raise InstallError(
            "this kiku is installed for one user only; add --user, "
            "or install it in a virtual environment such as /opt/kiku"
        )
    extra = [
        f"BindReadOnlyPaths={_quote_argument(str(path))}" for path in _list_hidden_directories()
    ]
    return [
        InstalledFile(
            Path("/etc/systemd/system/kiku.service"),
            _render_unit("kiku.service", SYSTEM_CONFIG, extra),
        ),
        InstalledFile(Path("/etc/sysusers.d/kiku.conf"), _read_template("sysusers.conf")),
        InstalledFile(SYSTEM_CONFIG, _read_template("kiku.toml"), is_user_editable=True),
    ]


def write_file(file: InstalledFile, target: Path) -> None:
    """Write `file` to `target` atomically, and readable by the service account under any umask."""
    temporary_path = target.with_name(f".{target.name}.new")
    previous_umask = os.umask(0o022)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary_path.write_text(file.text, encoding="utf-8")
        temporary_path.replace(target)
    finally:
        os.umask(previous_umask)


def _get_config_home() -> Path:
    return Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config").absolute()


def _read_template(name: str) -> str:
    return (_TEMPLATES / name).read_text(encoding="utf-8")


def _render_unit(template: str, config: Path, extra_lines: Iterable[str]) -> str:
    start = "\n".join([_format_command("serve", config), *extra_lines])
    unit = re.sub(r"(?m)(?<=^ExecStart=).*", lambda _: start, _read_template(template))
    return re.sub(r"(?m)(?<=^ExecReload=).*", lambda _: _format_command("reload", config), unit)


def _format_command(subcommand: str, config: Path) -> str:
    program, *arguments = _get_kiku_command()
    arguments += [subcommand, "--config", str(config)]
    if re.search(r"""["'\\]""", program):
        raise InstallError(f"systemd runs nothing with a quote or \\ in its path; move {program}")
    # Variables are expanded in the arguments, but not in the program's path.
    words = [program, *(argument.replace("$", "$$") for argument in arguments)]
    return " ".join(map(_quote_argument, words))


def _get_kiku_command() -> list[str]:
    script = Path(sys.argv[0]).resolve()
    if script.name == "kiku" and os.access(script, os.X_OK):
        return [str(script)]
    return [sys.executable, "-P", "-m", "kiku.cli.main"]


def _list_hidden_directories() -> list[Path]:
    """Return the directories of this installation that the sandbox would hide."""
    # In an editable install, the package is a tree of links into the checkout.
    packages = (_TEMPLATES.parent, Path(__file__).resolve().parent.parent)
    directories = {Path(sys.prefix), Path(sys.base_prefix), *packages}
    if len(command := _get_kiku_command()) == 1:
        directories.add(Path(command[0]).parent)
    directories |= {directory.resolve() for directory in directories}
    return sorted(
        directory
        for directory in directories
        if any(map(directory.is_relative_to, _SANDBOXED_PATHS))
        and not directories.intersection(directory.parents)
    )


def _quote_argument(word: str) -> str:
    if not word.isprintable():
        raise InstallError(f"a unit file cannot contain the path {word!r}; rename it")
    word = word.replace("%", "%%")
    if re.fullmatch(r"[\w/.=+%-]+", word):
        return word
    return '"' + re.sub(r'["\\]', r"\\\g<0>", word) + '"'
