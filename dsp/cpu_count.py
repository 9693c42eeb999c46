"""The number of CPUs that this process can use, which sizes every thread pool."""

import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def count_usable_cpus() -> int:
    """Return the size of the CPU affinity mask, capped by the cgroup's quota rounded up."""
    return math.ceil(min(os.process_cpu_count() or 1, read_cpu_quota()))


@functools.cache
def read_cpu_quota(process_directory: Path = Path("/proc/self")) -> float:
    """Return the lowest quota, in CPUs, of the process's cgroup and its ancestors; inf if none."""
    try:
        return min(map(_read_quota, _list_cpu_cgroups(process_directory)), default=math.inf)
    except OSError:  # /proc is not mounted, or the kernel has no cgroups.
        return math.inf


def _list_cpu_cgroups(process_directory: Path) -> Iterator[Path]:
    """Yield the directory of the process's cgroup and of each ancestor that is mounted."""
    cgroup_by_filesystem = {}
    for line in (process_directory / "cgroup").read_bytes().splitlines():
        _, controllers, path = os.fsdecode(line).split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            cgroup_by_filesystem["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (process_directory / "mountinfo").read_bytes().splitlines():
        fields = os.fsdecode(line).split(" ")
        filesystem, options = fields[-3], fields[-1].split(",")
        cgroup = cgroup_by_filesystem.get(filesystem)
        if cgroup is None or (filesystem == "cgroup" and "cpu" not in options):
            continue
        # A container mounts only its own subtree, whose root is `mount_root`.
        mount_root, mount_point = map(_unescape_path, fields[3:5])
        if cgroup.is_relative_to(mount_root):
            relative = cgroup.relative_to(mount_root)
            yield from (Path(mount_point, subpath) for subpath in (relative, *relative.parents))


def _unescape_path(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _read_quota(cgroup: Path) -> float:
    """Return the quota in CPUs. cgroup v2 has "QUOTA PERIOD" in one file, and v1 in two."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            quota, period = " ".join((cgroup / name).read_text() for name in names).split()
        except OSError:
            continue
        return math.inf if quota in ("max", "-1") else int(quota) / int(period)
    return math.inf
