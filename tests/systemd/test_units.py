"""The units as `kiku service install` writes them."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from kiku.daemon.config.loading import load_config
from kiku.daemon.config.settings import Settings
from support.programs import require_programs, run_kiku, run_program

ROOT = Path(__file__).parents[2]
SYSTEM_UNIT = "etc/systemd/system/kiku.service"


def verify_unit(unit, tmp_path, *flags):
    require_programs("systemd-analyze")
    process = subprocess.run(
        ["systemd-analyze", "verify", *flags, unit],
        capture_output=True,
        text=True,
        env={"PATH": os.environ["PATH"], "HOME": str(tmp_path), "XDG_RUNTIME_DIR": str(tmp_path)},
    )
    # An unknown key only causes a warning on stderr.
    assert (process.returncode, re.findall(r".*kiku.*", process.stderr)) == (0, [])


def parse_unit_command(unit, key="ExecStart"):
    line = re.search(rf"(?m)^{key}=(.*)", unit.read_text())[1]
    return shlex.split(line.replace("%%", "%"))


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("root")
    assert run_kiku("service", "install", "--root", root).returncode == 0
    return root


def test_the_system_unit_verifies(root, tmp_path):
    verify_unit(root / SYSTEM_UNIT, tmp_path)


def test_the_system_unit_is_sandboxed(root):
    report = run_program("systemd-analyze", "security", "--offline=true", root / SYSTEM_UNIT)
    assert float(re.search(rb"exposure level for kiku.service: ([\d.]+)", report)[1]) <= 2.5


def test_the_system_unit_may_query_the_user_of_a_loopback_peer(root):
    assert re.search(r"(?m)^RestrictAddressFamilies=.*AF_NETLINK", (root / SYSTEM_UNIT).read_text())


def test_the_system_unit_has_an_account_whose_group_may_connect(root):
    plan = subprocess.run(
        ["systemd-sysusers", "--dry-run", f"--root={root}"], capture_output=True, text=True
    )
    assert re.search("Creating user '?kiku", plan.stderr)
    assert load_config(root / "etc/kiku/kiku.toml").sockets.group == "kiku"


def test_the_user_unit_verifies_and_a_second_install_keeps_the_configuration(tmp_path):
    home = tmp_path / "my settings"
    env = {"XDG_CONFIG_HOME": str(home), "KIKU_CACHE_DIR": str(tmp_path / "100% models")}
    unit, config = home / "systemd/user/kiku.service", home / "kiku/kiku.toml"
    run_kiku("service", "install", "--user", env=env)
    verify_unit(unit, tmp_path, "--user")
    assert parse_unit_command(unit)[-3:] == ["serve", "--config", str(config)]
    program = parse_unit_command(unit)[:-3]
    assert parse_unit_command(unit, "ExecReload") == [*program, "reload", "--config", str(config)]
    assert f'Environment="KIKU_CACHE_DIR={tmp_path}/100%% models"' in unit.read_text()
    assert load_config(config) == Settings()

    config.write_text("# mine")
    assert f"kept {config}" in run_kiku("service", "install", "--user", env=env).stdout
    assert config.read_text() == "# mine"


def test_unwritable_directory_prints_one_error_line(tmp_path):
    (tmp_path / "etc").touch()
    process = run_kiku("service", "install", "--root", tmp_path)
    assert (process.returncode, process.stderr.count("\n")) == (1, 1)


def test_a_wheel_installs_a_unit_that_points_at_its_own_executable(tmp_path):
    ignored = shutil.ignore_patterns(".*", "build", "tests", "benchmarks", "*.egg-info", "*.pyc")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=ignored)
    build = "from setuptools.build_meta import build_wheel; build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    assert "kiku/cli/sample.flac" in zipfile.ZipFile(wheel).namelist()

    prefix = tmp_path / "kiku at 100%"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", prefix], check=True)
    install = ["install", "--quiet", "--no-index", "--no-deps", wheel]
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", prefix / "bin/python", *install], check=True
    )
    # The dependencies are this environment's, and follow the wheel in the search path.
    (packages,) = prefix.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    run_program(prefix / "bin/kiku", "service", "install", "--root", tmp_path)
    assert parse_unit_command(tmp_path / SYSTEM_UNIT)[0] == str(prefix / "bin/kiku")
    verify_unit(tmp_path / SYSTEM_UNIT, tmp_path)
