from typing import NamedTuple

import pytest

from kiku.cli import main
from kiku.cli.support import options


class CommandResult(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def kiku(request, monkeypatch, capsys):
    """Run a command in this process, so that all tests share one copy of the real models."""

    def load_engine(profile, *_, **__):
        names = {None: "default", "balanced": "default", "fast": "fast"}
        return request.getfixturevalue(f"{names[profile]}_recognizer")._engine

    monkeypatch.setattr(options, "load_engine", load_engine)
    return lambda *arguments: CommandResult(
        main.run_command_line(list(map(str, arguments))), *capsys.readouterr()
    )
