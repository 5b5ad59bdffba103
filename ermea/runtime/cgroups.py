"""The memory that Linux's control groups allow this process, as in a batch job or a container."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_VERSION_1, _VERSION_2 = "cgroup", "cgroup2"

# Above memory.high a process is not killed, but throttled to a crawl.
_LIMIT_FILES = {_VERSION_1: ("memory.limit_in_bytes",), _VERSION_2: ("memory.max", "memory.high")}


def cgroup_memory(root: Path) -> float:
    """The least limit in bytes on this process's group and those above it.

    `root` holds /proc and /sys. Without a limit, this is infinity or version 1's number near 2⁶³.
    """
    limits = []
    for version, folder in _groups(root):
        limits += [_read(folder / name).strip() for name in _LIMIT_FILES[version]]
        if version == _VERSION_1:
            # This also counts the groups that a container hides.
            statistics = _read(folder / "memory.stat")
            limits += re.findall(r"^hierarchical_memory_limit (\d+)", statistics, re.MULTILINE)
    return min((int(limit) for limit in limits if limit.isdecimal()), default=math.inf)


def _groups(root: Path) -> Iterator[tuple[str, Path]]:
    """The version and the folder of each visible group that holds this process."""
    own = _memberships(root)
    for version, top, mount_point in _mounts(root):
        if version in own:
            for below in _lineage(own[version], top):
                yield version, root / mount_point.lstrip("/") / below


def _lineage(group: PurePosixPath, top: PurePosixPath) -> list[PurePosixPath]:
    """A group and its ancestors, as paths within a mount that shows the tree from `top` down."""
    if group.is_relative_to(top) and ".." not in (below := group.relative_to(top)).parts:
        return [below, *below.parents]
    # A mount from outside our namespace shows an ancestor, but not the way down from it.
    return [PurePosixPath()] if top.name == ".." else []


def _memberships(root: Path) -> dict[str, PurePosixPath]:
    """This process's group by version. A hybrid system has both."""
    text = _read(root / "proc/self/cgroup")
    return {
        _VERSION_1 if controllers else _VERSION_2: PurePosixPath(path)
        for controllers, path in re.findall(r"^\d+:([^:\n]*):(.*)", text, re.MULTILINE)
        if not controllers or "memory" in controllers.split(",")
    }


def _mounts(root: Path) -> Iterator[tuple[str, PurePosixPath, str]]:
    """The version, the top group and the mount point of each tree that may limit memory."""
    text = _read(root / "proc/self/mountinfo")
    line = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for top, mount_point, version, options in re.findall(line, text, re.MULTILINE):
        if version == _VERSION_2 or "memory" in options.split(","):
            yield version, PurePosixPath(_unescaped(top)), _unescaped(mount_point)


def _unescaped(path: str) -> str:
    """The table of mounts writes blanks and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
