"""The limits that Linux control groups, of version 1 or 2, set on this process."""

import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple


class Limits(NamedTuple):
    """Bytes of memory and cores, for all processes of the group. No limit is infinity."""

    memory: float
    cores: float


@functools.cache
def limits(root: Path = Path("/")) -> Limits:
    """The tightest limits of this process's groups and of all groups above them."""
    memory = cores = math.inf
    for folder in _groups(root):
        sizes = _words(folder / "memory.max") + _words(folder / "memory.limit_in_bytes")
        # In version 1 this covers the groups above that a container cannot see.
        if "hierarchical_memory_limit" in (stat := _words(folder / "memory.stat")):
            sizes.append(stat[stat.index("hierarchical_memory_limit") + 1])
        memory = min([memory, *(int(size) for size in sizes if size.isdigit())])
        quota = _words(folder / "cpu.max") or (
            _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2 and quota[0].isdigit():
            cores = min(cores, int(quota[0]) / int(quota[1]))
        for listed in _words(folder / "cpuset.cpus.effective") + _words(folder / "cpuset.cpus"):
            ranges = [part.split("-") for part in listed.split(",")]
            cores = min(cores, sum(int(ends[-1]) - int(ends[0]) + 1 for ends in ranges))
    return Limits(memory, cores)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _groups(root: Path) -> Iterator[Path]:
    """The folder of each group that holds this process, in each hierarchy that is mounted."""
    groups = [line.split(":", 2)[1:] for line in _text(root / "proc/self/cgroup").splitlines()]
    for line in _text(root / "proc/self/mountinfo").splitlines():
        where, _, what = (part.split() for part in line.partition(" - "))
        if not what or what[0] not in ("cgroup", "cgroup2"):
            continue
        mounted, top = where[3], root / where[4].lstrip("/")
        offered = what[-1].split(",") if what[0] == "cgroup" else [""]
        for controllers, group in groups:
            if controllers.split(",")[0] in offered:
                # A container sees its own group as the top, under the host's name for it.
                inside = Path(group).is_relative_to(mounted) and ".." not in Path(group).parts
                own = Path(group).relative_to(mounted) if inside else Path()
                yield from (top / folder for folder in (own, *own.parents))
