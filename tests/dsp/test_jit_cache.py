import os
import subprocess
import sys

import pytest

KERNELS = """
from kiku.dsp.jit import compile_inline

@compile_inline
def double_number(number):
    return 2 * number

@compile_inline
def negate_number(number):
    return -number

assert (double_number(21), negate_number(1)) == (42, -1)
print(sum(len(kernel.stats.cache_hits) for kernel in (double_number, negate_number)))
"""


@pytest.fixture
def run_kernels(tmp_path):
    """Return a function that runs two kernels in a new process: (hit count, log lines)."""
    script = tmp_path / "kernels.py"
    script.write_text(KERNELS)
    # Without this capability, root is subject to file modes.
    prefix = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []

    def run_process():
        environment = os.environ | {"KIKU_CACHE_DIR": str(tmp_path / "cache")}
        command = [*prefix, sys.executable, script]
        result = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return int(result.stdout), result.stderr.splitlines()

    return run_process


def remove_write_permission(directory):
    for path in [directory, *directory.rglob("*")]:
        path.chmod(0o555)


def test_read_only_cache_is_loaded_and_only_compilation_is_logged(run_kernels, tmp_path):
    hit_count, [line] = run_kernels()
    assert hit_count == 0
    assert "compiling kernels" in line and f"load them from {tmp_path}/cache/kernels" in line
    remove_write_permission(tmp_path / "cache")
    assert run_kernels() == (2, [])


def test_miss_in_a_read_only_cache_logs_the_cause(run_kernels, tmp_path):
    (tmp_path / "cache").mkdir(mode=0o555)
    hit_count, [line] = run_kernels()
    assert hit_count == 0
    assert f"{tmp_path}/cache/kernels is not writable" in line
    assert set(tmp_path.rglob("*")) == {tmp_path / "cache", tmp_path / "kernels.py"}
