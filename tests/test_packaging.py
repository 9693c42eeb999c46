import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import zipfile
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_wheel_contains_every_file_and_transcribes_outside_the_checkout(tmp_path):
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    directories = settings["tool"]["setuptools"]["package-dir"].values()
    source, site = tmp_path / "source", tmp_path / "site"
    for directory in directories:
        shutil.copytree(
            ROOT / directory, source / directory, ignore=shutil.ignore_patterns("__pyc*")
        )
    expected = {f"kiku/{path.relative_to(source)}" for path in source.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('.')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("kiku/")} == expected
        wheel.extractall(site)

    # -S leaves out the .pth file by which this environment finds the checkout.
    command = [sys.executable, "-S", "-P", "-m", "kiku.cli.main", "transcribe"]
    env = {**os.environ, "PYTHONPATH": f"{site}:{sysconfig.get_path('purelib')}"}
    text = subprocess.check_output([*command, site / "kiku/cli/sample.flac"], env=env, text=True)
    assert text.startswith("The quick brown fox")
