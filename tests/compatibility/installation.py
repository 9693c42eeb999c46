"""Installs a commit from this repository's history into a virtual environment of its own."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from dataclasses import dataclass
from pathlib import Path

RELEASE_COMMIT = "ad556bda6d2a4df5a72d5ecd5131a0077dc018a5"
"""Its user docs define the promise to programs. It writes version 2 of the journal."""
VERSION_1_COMMIT = "c14267a28e6b53039f9ea44f368818e9d69c025e"
"""It writes version 1 of every stored format."""
PYTHON_VERSION = (3, 14)
"""Both commits import onnxruntime, which has no build for 3.15."""
PINNED_REQUIREMENTS = ("av<19",)
"""Upper bounds that the commits need and do not declare. They do declare `tokenizers<1`."""
ROOT = Path(__file__).parents[2]


def run_command(*command, env=None, **options):
    """Run a command, assert that it exits with status 0, and return its stdout."""
    # A PYTHONPATH could put today's code ahead of the installed commit.
    env = {**os.environ, "PYTHONPATH": "", **(env or {})}
    process = subprocess.run(
        list(map(str, command)), env=env, capture_output=True, timeout=900, **options
    )
    assert process.returncode == 0, f"{command} failed:\n{process.stderr.decode(errors='replace')}"
    return process.stdout.decode()


@dataclass(frozen=True)
class Installation:
    directory: Path

    @property
    def source(self):
        return self.directory / "source"

    @property
    def cache_directory(self):
        """The `KIKU_CACHE_DIR` of every process that runs this installation's Python."""
        return self.directory / "cache"

    @property
    def python(self):
        return self.directory / "venv" / "bin" / "python"

    @property
    def executable(self):
        return self.directory / "venv" / "bin" / "kiku"

    @property
    def site_packages(self):
        return Path(sysconfig.get_path("purelib", "venv", {"base": self.directory / "venv"}))

    def read_page(self, name):
        return (self.source / "docs" / name).read_text()


def is_in_history(commit):
    command = ["git", "-C", ROOT, "cat-file", "-e", commit]
    return bool(shutil.which("git")) and not subprocess.run(command, capture_output=True).returncode


def install_commit(commit):
    """Install `commit` under `~/.cache/kiku-tests`, which keeps its compiled kernels between runs.

    It imports its dependencies from the running environment. pip downloads only those that are
    missing there, or whose version is outside the commit's bounds or `PINNED_REQUIREMENTS`.
    """
    shared_paths = [path for path in sys.path if Path(path).name == "site-packages"]
    digest = hashlib.sha256(repr((sys.version, shared_paths)).encode()).hexdigest()[:8]
    cache_home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    installation = Installation(cache_home / "kiku-tests" / f"{commit[:7]}-{digest}")
    installation.source.mkdir(parents=True, exist_ok=True)
    pip = (installation.python, "-m", "pip", "install", "--disable-pip-version-check")
    with (installation.directory / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (marker := installation.directory / "installed").exists():
            archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
            run_command("tar", "-x", "-C", installation.source, input=archive)
            _create_environment(installation, shared_paths)
            run_command(*pip, "--no-deps", "--ignore-installed", installation.source)
            marker.touch()
        # On every run, since the running environment's packages may have been upgraded.
        project = tomllib.loads((installation.source / "pyproject.toml").read_text())["project"]
        run_command(*pip, "--no-compile", *project["dependencies"], *PINNED_REQUIREMENTS)
    return installation


def _create_environment(installation, shared_paths):
    venv.create(installation.directory / "venv", clear=True, symlinks=True)
    # Python does not read the .pth files inside `shared_paths`, through which it finds today's
    # code. It runs the import line at each start, so old code never opens today's model cache.
    cache_directory = str(installation.cache_directory)
    lines = [*shared_paths, f"import os; os.environ['KIKU_CACHE_DIR'] = {cache_directory!a}"]
    (installation.site_packages / "compatibility.pth").write_text("\n".join(lines))
