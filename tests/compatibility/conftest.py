import os
import sys
import tempfile

import pytest

from support.daemon_fixtures import speech  # noqa: F401
from support.daemons import NEVER_OVERLOADED, Daemon, find_free_port

from .installation import (
    PYTHON_VERSION,
    RELEASE_COMMIT,
    VERSION_1_COMMIT,
    install_commit,
    is_in_history,
)

SERVERS = ("api", "audiosocket", "health", "metrics", "vosk", "web", "wyoming")


def install_or_skip(commit):
    """Skip the test if `commit` cannot be installed, except in CI."""
    skip = pytest.fail if os.environ.get("CI") else pytest.skip
    if sys.version_info[:2] != PYTHON_VERSION:
        skip(f"commit {commit[:7]} needs Python {'.'.join(map(str, PYTHON_VERSION))}")
    if not is_in_history(commit):
        skip(f"needs git, and commit {commit[:7]} in this repository's history")
    return install_commit(commit)


@pytest.fixture(scope="session")
def release():
    return install_or_skip(RELEASE_COMMIT)


@pytest.fixture(scope="session")
def version_1():
    return install_or_skip(VERSION_1_COMMIT)


@pytest.fixture(scope="package")
def daemon():
    """Today's daemon with the default model. `daemon.ports` has a port for each of `SERVERS`."""
    ports = set()
    while len(ports) < len(SERVERS):
        ports.add(find_free_port())
    ports = dict(zip(SERVERS, ports, strict=True))
    tables = "".join(f'{name}.address = "127.0.0.1:{port}"\n' for name, port in ports.items())
    with Daemon(config=NEVER_OVERLOADED + tables) as daemon:
        daemon.ports = ports
        yield daemon


@pytest.fixture(autouse=True)
def _isolate_environment(monkeypatch):
    """Keep commands from notifying the user's own daemon, and clients from using a proxy."""
    with tempfile.TemporaryDirectory() as runtime_directory:
        monkeypatch.setenv("KIKU_RUNTIME_DIR", runtime_directory)
        monkeypatch.setenv("no_proxy", "*")
        yield
