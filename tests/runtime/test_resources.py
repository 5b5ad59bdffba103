"""The memory limit, on made-up /proc and /sys trees and under real process limits."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import psutil
import pytest

from ermea.runtime import resources
from ermea.runtime.errors import TooLargeError
from ermea.runtime.resources import memory_allowance, memory_limit, require_memory

GB = 2**30
MACHINE = 64 * GB
UNLIMITED = 9223372036854771712


def mount(kind, point, top="/", options="rw"):
    return f"36 32 0:33 {top} {point} rw,relatime shared:9 - {kind} {kind} {options}\n"


DISK = "23 1 8:1 / / rw,relatime - ext4 /dev/sda1 rw\n"
V1 = mount("cgroup", "/sys/fs/cgroup/memory", options="rw,memory")
V2 = mount("cgroup2", "/sys/fs/cgroup")

# The groups of the process, its mounts, the files in /sys/fs/cgroup, and the bytes it may have.
SYSTEMS = {
    "SLURM, version 2": (
        "0::/slurm/job_7/step_0/task_0",
        V2,
        {
            "slurm/memory.max": 60 * GB,
            "slurm/job_7/memory.max": 2 * GB,
            "slurm/job_7/step_0/task_0/memory.max": "max",
            "slurm/job_8/memory.max": GB,
        },
        2 * GB,
    ),
    "SLURM, version 1": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/task_0\n1:name=systemd:/other",
        mount("cgroup", "/sys/fs/cgroup/cpu", options="rw,cpu,cpuacct") + V1,
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/other/memory.limit_in_bytes": GB,
            "memory/slurm/job_7/memory.limit_in_bytes": 2 * GB,
            "memory/slurm/job_7/task_0/memory.limit_in_bytes": UNLIMITED,
        },
        2 * GB,
    ),
    "hybrid": (
        "4:hugetlb,memory:/job\n0::/session",
        mount("cgroup2", "/sys/fs/cgroup/unified") + V1,
        {"memory/job/memory.limit_in_bytes": 3 * GB, "unified/session/cgroup.procs": 1},
        3 * GB,
    ),
    "throttled": ("0::/a", V2, {"a/memory.max": 4 * GB, "a/memory.high": 3 * GB}, 3 * GB),
    "container with a namespace": ("0::/", V2, {"memory.max": GB}, GB),
    "container without one": (
        "4:memory:/docker/abc/inner",
        mount("cgroup", "/sys/fs/cgroup/memory", "/docker/abc", "ro,memory"),
        {"memory/memory.limit_in_bytes": 4 * GB, "memory/inner/memory.limit_in_bytes": GB},
        GB,
    ),
    "hidden ancestor": (
        "4:memory:/",
        V1,
        {"memory/memory.stat": f"rss 5\nhierarchical_memory_limit {GB}\ntotal_rss 5"},
        GB,
    ),
    "mount from outside the namespace": (
        "0::/a",
        mount("cgroup2", "/sys/fs/cgroup", "/../.."),
        {"memory.max": 2 * GB, "a/memory.max": GB},
        2 * GB,
    ),
    "process outside the namespace": ("0::/../b", V2, {"memory.max": GB}, MACHINE),
    "mount of another group": (
        "0::/job_70",
        mount("cgroup2", "/sys/fs/cgroup", "/job_7"),
        {"memory.max": GB},
        MACHINE,
    ),
    "odd names": (
        "0::/a b/c:d\\x2de",
        mount("cgroup2", r"/sys/fs/cgroup/my\040tree", r"/a\040b"),
        {"my tree/c:d\\x2de/memory.max": GB},
        GB,
    ),
    "unlimited": ("4:memory:/", V1, {"memory/memory.limit_in_bytes": UNLIMITED}, MACHINE),
    "nonsense": ("what\n0::/", "1 2\n" + V2, {"memory.max": "", "memory.high": -1}, MACHINE),
}


@pytest.fixture(autouse=True)
def clock(tmp_path, monkeypatch):
    """That of a machine whose root is the empty `tmp_path`."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.delenv("ERMEA_MEMORY_GB", raising=False)
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.setattr(resources, "time", clock)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=MACHINE))
    resources._system_allowances.cache_clear()
    yield clock
    resources._system_allowances.cache_clear()


def build(root, groups, mounts, limits):
    files = {f"sys/fs/cgroup/{name}": content for name, content in limits.items()}
    files |= {"proc/self/cgroup": groups, "proc/self/mountinfo": DISK + mounts}
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{content}\n")


def refusal():
    with pytest.raises(TooLargeError) as caught:
        require_memory(1000 * GB, "this", "Ask for less.")
    return str(caught.value)


def test_without_cgroups_the_machine_sets_the_limit():
    require_memory(48 * GB, "this", "")
    assert "the limit is 48 GB (75% of the machine's memory; ERMEA_MEMORY_GB sets it)" in refusal()


@pytest.mark.parametrize("name", SYSTEMS)
def test_cgroups(tmp_path, name):
    *system, allowed = SYSTEMS[name]
    build(tmp_path, *system)
    assert memory_limit() == 0.75 * allowed
    assert ("cgroup" in refusal()) == (allowed < MACHINE)


def test_cgroups_are_read_once_a_second(tmp_path, clock):
    assert memory_limit() == 48 * GB
    build(tmp_path, "0::/", V2, {"memory.max": 4 * GB})
    assert memory_limit() == 48 * GB
    clock.now += 1
    assert memory_limit() == 3 * GB


def test_the_variable_overrides_every_other_limit(tmp_path, monkeypatch):
    build(tmp_path, "0::/", V2, {"memory.max": GB})
    monkeypatch.setenv("ERMEA_MEMORY_GB", "100")
    with memory_allowance(GB, "a worker's limit"):
        assert "the limit is 100 GB (ERMEA_MEMORY_GB sets it)" in refusal()


@pytest.mark.parametrize("setting", ["", "0", "-1", "nan", "2GB"])
def test_a_bad_variable_is_named(monkeypatch, setting):
    monkeypatch.setenv("ERMEA_MEMORY_GB", setting)
    with pytest.raises(ValueError, match="ERMEA_MEMORY_GB must be a positive number"):
        memory_limit()


def test_an_allowance_only_lowers_the_limit_and_only_for_its_thread():
    with memory_allowance(4 * GB, "a worker's limit"), memory_allowance(8 * GB, "a wider one"):
        assert "3 GB (75% of a worker's limit;" in refusal()
        with ThreadPoolExecutor() as pool:
            assert pool.submit(memory_limit).result() == 48 * GB
    assert memory_limit() == 48 * GB


LIMITED = """
import resource, sys
import numpy as np, psutil
from ermea.runtime.resources import memory_limit, require_memory

kind, field = getattr(resource, sys.argv[1]), sys.argv[2]
memory_limit()
mapped = getattr(psutil.Process().memory_info(), field)
resource.setrlimit(kind, (mapped + 400 * 2**20, resource.getrlimit(kind)[1]))
print(memory_limit() / 2**20)
taken = np.empty(int(memory_limit()), np.uint8)
print(memory_limit() / 2**20)
require_memory(taken.size, "as much again", "")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "field"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_what_is_mapped_counts_against_a_limit_that_is_set_later(kind, field):
    run = subprocess.run(
        [sys.executable, "-c", LIMITED, kind, field], capture_output=True, text=True
    )
    assert list(map(float, run.stdout.split())) == pytest.approx([300, 75], abs=2)
    assert "TooLargeError" in run.stderr
    assert f"left under {kind}" in run.stderr
