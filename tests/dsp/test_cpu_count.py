import math
import os

import pytest

from kiku.daemon.config.settings import LimitSettings
from kiku.dsp import cpu_count


def write_process_files(directory, cgroup, mount, files):
    """`mount` is the root of the mounted subtree, the filesystem type and its options."""
    mount_root, filesystem, options = mount
    (directory / "cgroup").write_text(cgroup)
    (directory / "mountinfo").write_text(
        "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"30 22 0:26 {mount_root} {directory}/cgroup\\040fs rw x:4 - {filesystem} x {options}\n"
    )
    for name, text in files.items():
        (path := directory / "cgroup fs" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")


V2 = ("/", "cgroup2", "rw")


@pytest.mark.parametrize(
    ("cgroup", "mount", "files", "expected"),
    [
        ("0::/", V2, {"cpu.max": "150000 100000"}, 1.5),
        ("0::/a/b", V2, {"a/b/cpu.max": "max 100000"}, math.inf),
        ("0::/a/b/c", V2, {"a/cpu.max": "100000 50000", "a/b/cpu.max": "400000 100000"}, 2),
        ("0::/a", V2, {"sibling/cpu.max": "100000 100000"}, math.inf),
        (
            "5:cpuset:/other\n4:cpu,cpuacct:/docker/1/job\n0::/",
            ("/docker/1", "cgroup", "rw,cpu,cpuacct"),
            {
                "cpu.cfs_quota_us": 50000,
                "cpu.cfs_period_us": 100000,
                "job/cpu.cfs_quota_us": -1,
                "job/cpu.cfs_period_us": 100000,
            },
            0.5,
        ),
    ],
)
def test_lowest_quota_of_the_cgroup_and_its_ancestors(cgroup, mount, files, expected, tmp_path):
    write_process_files(tmp_path, cgroup, mount, files)
    assert cpu_count.read_cpu_quota(tmp_path) == expected


def test_no_quota_without_proc(tmp_path):
    assert cpu_count.read_cpu_quota(tmp_path / "absent") == math.inf


@pytest.mark.parametrize(("quota", "expected"), [(0.2, 1), (2.5, 3), (64, 8), (math.inf, 8)])
def test_default_worker_count_is_capped_by_the_quota(quota, expected, monkeypatch):
    monkeypatch.setattr(os, "process_cpu_count", lambda: 8)
    monkeypatch.setattr(cpu_count, "read_cpu_quota", lambda: quota)
    assert LimitSettings().worker_count == expected
