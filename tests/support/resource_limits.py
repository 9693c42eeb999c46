"""Limits a process's memory and CPU time while it handles invalid input."""

import contextlib
import math
import os
import resource
import signal

import psutil


def _raise_cpu_timeout(*_):
    raise TimeoutError("the CPU time limit is exceeded")


@contextlib.contextmanager
def limit_resources(*, memory_mb, cpu_s, pid=None):
    """Limit `pid` to `memory_mb` and `cpu_s` above its current usage.

    Beyond the limits, allocations fail or the process gets SIGXCPU.
    """
    process = psutil.Process(pid or os.getpid())
    limits = {
        resource.RLIMIT_DATA: process.memory_info().data + memory_mb * 10**6,
        resource.RLIMIT_CPU: math.ceil(sum(process.cpu_times()[:2]) + cpu_s),
    }
    with contextlib.ExitStack() as stack:
        stack.callback(
            signal.signal, signal.SIGXCPU, signal.signal(signal.SIGXCPU, _raise_cpu_timeout)
        )
        for resource_id, limit in limits.items():
            previous_limits = process.rlimit(resource_id)
            process.rlimit(resource_id, (limit, previous_limits[1]))
            stack.callback(process.rlimit, resource_id, previous_limits)
        yield
