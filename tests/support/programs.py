"""Runs other programs, and kiku itself, as a user would."""

import os
import shutil
import subprocess
import sys

import pytest

KIKU = (sys.executable, "-P", "-m", "kiku.cli.main")


def require_programs(*programs):
    """Skip the test without these programs, except in CI."""
    if missing := [name for name in programs if not shutil.which(name)]:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {', '.join(missing)}")


def run_program(program, *arguments, input=b""):
    require_programs(program)
    command = [program, *map(str, arguments)]
    process = subprocess.run(command, input=input, capture_output=True, timeout=300)
    assert process.returncode == 0, process.stderr.decode(errors="replace")
    return process.stdout


def run_kiku(*arguments, input=b"", env=None, cwd=None):
    """Run kiku, and return the completed process with its output decoded."""
    process = subprocess.run(
        [*KIKU, *map(str, arguments)],
        input=input,
        capture_output=True,
        env={**os.environ, **(env or {})},
        cwd=cwd,
        timeout=600,
    )
    process.stdout, process.stderr = process.stdout.decode(), process.stderr.decode()
    assert "Traceback" not in process.stderr, process.stderr
    return process
