"""Runs ./quickstart and the real pip, offline, on a project with no dependencies."""

import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BUILD_SYSTEM = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
WHEEL = "project-1-py3-none-any.whl"
PROJECT_BACKEND = f"""
import shutil
def build_editable(directory, *args, **kwargs):
    shutil.copy({WHEEL!r}, directory)
    return {WHEEL!r}
"""
FAILING_BACKEND = """
import pathlib
def prepare_metadata_for_build_wheel(directory, *args, **kwargs):
    (info := pathlib.Path(directory, "{name}-1.dist-info")).mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\\nName: {name}\\nVersion: 1\\n")
    return info.name
def {hook}(*args, **kwargs):
    raise SystemExit("the build failed")
"""


@pytest.fixture
def project(tmp_path):
    (directory := tmp_path / "project").mkdir()
    for name in ("quickstart", ".python-version"):
        shutil.copy(ROOT / name, directory)
    (directory / "pyproject.toml").write_text(BUILD_SYSTEM)
    (directory / "backend.py").write_text(PROJECT_BACKEND)
    write_wheel(directory)
    return directory


def write_wheel(project, requirement=None):
    metadata = "Metadata-Version: 2.1\nName: project\nVersion: 1\nProvides-Extra: test\n"
    if requirement:
        metadata += f"Requires-Dist: {requirement}\n"
    with zipfile.ZipFile(project / WHEEL, "w") as wheel:
        wheel.writestr("project-1.dist-info/METADATA", metadata)
        wheel.writestr("project-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr("project-1.dist-info/RECORD", "")


def write_failing_sdist(directory, name, hook):
    (source := directory / f"{name}-1").mkdir()
    (source / "pyproject.toml").write_text(BUILD_SYSTEM)
    (source / "backend.py").write_text(FAILING_BACKEND.format(name=name, hook=hook))
    with tarfile.open(directory / f"{source.name}.tar.gz", "w:gz") as sdist:
        sdist.add(source, source.name)


def run_quickstart(project, **variables):
    env = {name: value for name, value in os.environ.items() if not name.startswith("PIP_")}
    env.pop("PYTHON", None)
    env |= {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(project.parent), **variables}
    command = [project / "quickstart", "--no-demo"]
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)


def get_venv_version(project):
    output = subprocess.check_output([project / ".venv/bin/python", "--version"], text=True)
    return output.removeprefix("Python ").rpartition(".")[0]


def test_old_python_is_refused_before_anything_changes(project):
    python = project / "python"
    python.write_text('#!/bin/sh\n[ "$1" = --version ] && echo Python 3.9.2\n')
    python.chmod(0o755)
    result = run_quickstart(project, PYTHON=str(python))
    assert result.returncode == 1
    assert "3.14 or newer" in result.stderr and "3.9.2" in result.stderr
    assert not (project / ".venv").exists()


def test_environment_of_another_version_is_moved_and_not_deleted(project):
    (project / ".venv").mkdir()
    (project / ".venv/pyvenv.cfg").write_text("version = 3.12.0\n")
    result = run_quickstart(project, PYTHON=sys.executable)
    assert result.returncode == 0, result.stderr
    [backup_directory] = project.glob(".venv-backup.*")
    assert (backup_directory / ".venv/pyvenv.cfg").read_text() == "version = 3.12.0\n"
    assert backup_directory.name in result.stderr


def test_pyenv_uses_315_until_the_pinned_version_is_installed(project, tmp_path):
    pyenv = shutil.which("pyenv")
    prefixes = {
        version: subprocess.run(
            [pyenv or "false", "prefix", version], capture_output=True, text=True
        ).stdout.strip()
        for version in ("3.14", "3.15")
    }
    if not all(prefixes.values()):
        pytest.skip("needs pyenv with Python 3.14 and 3.15")
    root, tools = tmp_path / "pyenv", tmp_path / "bin"
    (root / "versions").mkdir(parents=True)
    tools.mkdir()
    for program in Path("/usr/bin").iterdir():
        if not program.name.startswith("python"):
            (tools / program.name).symlink_to(program)
    variables = {"PYENV_ROOT": str(root), "PYENV_VERSION": "3.15", "PATH": f"{root}/shims:{tools}"}

    for version, selection in (("3.15", ""), ("3.14", "3.15")):
        (root / "versions" / version).symlink_to(prefixes[version])
        subprocess.run([pyenv, "rehash"], env=variables, check=True)
        result = run_quickstart(project, **variables | {"PYENV_VERSION": selection})
        assert result.returncode == 0, result.stderr
        assert get_venv_version(project) == version
        assert ("need Python 3.14" in result.stderr) == (version == "3.15")


def test_failed_installation_names_the_package_that_failed(project, tmp_path):
    write_failing_sdist(tmp_path, "peer", "get_requires_for_build_wheel")
    write_failing_sdist(tmp_path, "pocketsphinx", "build_wheel")
    for requirement, expected in (
        ("absent>=2", "pip found no absent>=2 for Python"),
        ("peer", "pip could not build peer;"),
        ("pocketsphinx", "pip could not build pocketsphinx;"),
    ):
        write_wheel(project, requirement)
        result = run_quickstart(project, PYTHON=sys.executable)
        message = result.stderr.splitlines()[-1]
        assert result.returncode == 1 and expected in message, result.stderr
        assert ("C compiler" in message) == (requirement == "pocketsphinx")
