"""The CPU time, wall time and memory of a command."""

import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

KIKU_COMMAND = (sys.executable, "-P", "-m", "kiku.cli.main")
# A child's peak memory starts at its parent's, so the command's parent is this small process.
_LAUNCHER = """
import json, resource, subprocess, sys, time

start_time = time.monotonic()
output = subprocess.check_output(sys.argv[1:], text=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
cpu_s, wall_s = usage.ru_utime + usage.ru_stime, time.monotonic() - start_time
print(json.dumps([cpu_s, wall_s, usage.ru_maxrss * 1024e-6, output]))
"""


class ProcessUsage(NamedTuple):
    cpu_s: float
    wall_s: float
    peak_mb: float
    output: str


def measure_command(command: Sequence[str | Path]) -> ProcessUsage:
    launcher = [sys.executable, "-I", "-c", _LAUNCHER]
    return ProcessUsage(*json.loads(subprocess.check_output([*launcher, *command])))
