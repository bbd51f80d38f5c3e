"""How much memory is left, so that data which will not fit get a message and not a kill."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from flower_tfl.errors import InputError

WORTH_ASKING = 2**26
"""A need for fewer bytes than this is not checked."""
ADVICE = "Use a machine with more memory, or fewer covariates."

_USUAL_MOUNTS = {"cgroup2": "/sys/fs/cgroup", "cgroup": "/sys/fs/cgroup/memory"}


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="surrogateescape")
    return ""


def _number(path: Path, after: str = "", otherwise: float = math.inf) -> float:
    """The number that follows `after` in a system file.

    It is `otherwise` where the system does not say, as on any but Linux.
    """
    match = re.search(rf"^{after}\s*(\d+)", _text(path), re.MULTILINE)
    return int(match[1]) if match else otherwise


def available(root: Path = Path("/")) -> float:
    """In bytes: the least that the machine, the process's cgroups and its own limit leave."""
    status = root / "proc/self/status"
    held = 1024 * _number(status, "RssAnon:", 0)
    mapped = 1024 * _number(status, "VmSize:", 0)
    return min(
        1024 * _number(root / "proc/meminfo", "MemAvailable:"),
        _number(root / "proc/self/limits", "Max address space") - mapped,
        *(_left_in_cgroup(folder, held) for folder in _cgroups(root)),
    )


def _cgroups(root: Path) -> Iterator[Path]:
    """The folders of the process's cgroup and of all above it, any of which may set a limit."""
    group_paths = {}
    for controllers, path in re.findall(r"(?m)^\d+:(.*?):(.*)", _text(root / "proc/self/cgroup")):
        if not controllers:
            group_paths["cgroup2"] = path
        elif "memory" in controllers.split(","):
            group_paths["cgroup"] = path
    mounts = re.findall(
        r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2|cgroup(?= .*\bmemory\b)) ",
        _text(root / "proc/self/mountinfo"),
    )
    for top, mount, version in mounts or [("/", at, kind) for kind, at in _USUAL_MOUNTS.items()]:
        folder = root / mount.lstrip("/")
        group = PurePosixPath(group_paths.get(version, "/"))
        yield folder
        # A container's mount may start part of the way down.
        if group.is_relative_to(top) and ".." not in group.parts:
            for part in group.relative_to(top).parts:
                folder /= part
                yield folder


def _left_in_cgroup(folder: Path, held: float) -> float:
    """The bytes that a cgroup's limit leaves, where this process alone holds `held`.

    Cached files count as free, since the kernel gives them up before it kills a process.
    """
    stat = folder / "memory.stat"
    if _text(folder / "memory.max"):
        limit = _number(folder / "memory.max")
        used = _number(folder / "memory.current", "", 0)
        reclaimable = ["active_file ", "inactive_file ", "slab_reclaimable "]
    else:  # version 1
        limit = min(
            _number(folder / "memory.limit_in_bytes"), _number(stat, "hierarchical_memory_limit ")
        )
        used = _number(folder / "memory.usage_in_bytes", "", 0)
        reclaimable = ["total_active_file ", "total_inactive_file "]
    return limit - max(used - sum(_number(stat, key, 0) for key in reclaimable), held)


def require(more: float, purpose: str, advice: str = ADVICE) -> None:
    """Raise InputError unless `more` bytes are free. `purpose` is the subject of its sentence."""
    if more <= WORTH_ASKING:
        return
    left = available()
    if more > left:
        raise InputError(
            f"{purpose} needs about {more / 2**30:.1f} GiB more memory, and "
            f"{max(left, 0) / 2**30:.1f} GiB is free. {advice}"
        )
