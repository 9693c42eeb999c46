"""An installed commit is isolated from today's code and from today's model cache."""

import json
from pathlib import Path

import pytest

from .installation import run_command

PRINT_PATHS = """
import json, sys, kiku.cli.main, kiku.clients
from kiku.dsp.jit import cache_directory
paths = [module.__file__ for name, module in sys.modules.items() if name.startswith("kiku.")]
print(json.dumps([str(cache_directory()), *paths]))
"""


@pytest.mark.parametrize("fixture_name", ["release", "version_1"])
def test_commit_runs_its_own_code_with_its_own_cache(fixture_name, request, tmp_path):
    installation = request.getfixturevalue(fixture_name)
    env = {"KIKU_CACHE_DIR": str(tmp_path)}
    output = run_command(installation.python, "-P", "-c", PRINT_PATHS, env=env)
    cache_directory, *module_paths = map(Path, json.loads(output))
    assert cache_directory == installation.cache_directory
    assert len(module_paths) > 10
    for path in module_paths:
        source_path = installation.source / path.relative_to(installation.site_packages / "kiku")
        assert path.read_bytes() == source_path.read_bytes()
