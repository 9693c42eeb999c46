"""A version 1 configuration file loads with all its values."""

import re
import tomllib
from pathlib import Path

import pytest

from kiku.daemon.config.loading import load_config

from .deliberate_breaks import SURFACE_BREAKS
from .installation import run_command

ALL_SETTINGS_PATH = Path(__file__).with_name("all_settings.toml")


def list_settings(path):
    """Yield `(table_name, index, key, value)`. `index` is None except in an array of tables."""
    document = tomllib.loads(path.read_text())
    assert document.pop("version") == 1
    for table_name, tables in document.items():
        for index, table in enumerate(tables) if isinstance(tables, list) else [(None, tables)]:
            yield from ((table_name, index, key, value) for key, value in table.items())


def assert_values_load(path):
    settings = load_config(path)
    for table_name, index, key, expected in list_settings(path):
        if f"settings.{table_name}: {key} is gone" in SURFACE_BREAKS:
            continue  # A retired key has no effect, but `load_config` has accepted it.
        table = getattr(settings, table_name)
        value = getattr(table if index is None else table[index], key)
        if isinstance(value, Path):
            expected = path.parent / expected
        assert value == (tuple(expected) if isinstance(expected, list) else expected), key


def test_every_key_loads_with_its_value():
    assert_values_load(ALL_SETTINGS_PATH)


@pytest.mark.parametrize("fixture_name", ["release", "version_1"])
def test_all_settings_file_has_every_documented_key(fixture_name, request):
    page = request.getfixturevalue(fixture_name).read_page("configuration.md")
    documented = set(re.findall(r"(?m)^\| `(\w+\.\w+)` \|", page))
    present = {f"{table_name}.{key}" for table_name, _, key, _ in list_settings(ALL_SETTINGS_PATH)}
    assert len(documented) > 40 and documented <= present


@pytest.mark.parametrize("flags", [[], ["--user"]], ids=["system", "user"])
def test_file_from_service_install_loads(flags, version_1, tmp_path):
    run_command(version_1.executable, "service", "install", "--root", tmp_path, *flags)
    [path] = tmp_path.rglob("kiku.toml")
    assert_values_load(path)
