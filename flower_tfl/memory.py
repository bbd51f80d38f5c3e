"""How much memory is left, so that data which will not fit get a message and not a kill."""

import math
import re
from contextlib import suppress
from pathlib import Path

from flower_tfl.errors import InputError

WORTH_ASKING = 2**26
ADVICE = "Use a machine with more memory, or fewer covariates."


def _number(path: str, after: str = "") -> float:
    """Infinite where the system does not say, as on any but Linux."""
    with suppress(OSError):
        if found := re.search(rf"^{after}\s*(\d+)", Path(path).read_text(), re.MULTILINE):
            return int(found[1])
    return math.inf


def available() -> float:
    """In bytes: the least that the machine, a container and the process's own limit leave."""
    held, mapped = (1024 * _number("/proc/self/status", key) for key in ("RssAnon:", "VmSize:"))
    left = (
        1024 * _number("/proc/meminfo", "MemAvailable:"),
        _number("/sys/fs/cgroup/memory.max") - held,
        _number("/sys/fs/cgroup/memory/memory.limit_in_bytes") - held,
        _number("/proc/self/limits", "Max address space") - mapped,
    )
    return min((one for one in left if math.isfinite(one)), default=math.inf)


def require(more: float, purpose: str, advice: str = ADVICE) -> None:
    if more > WORTH_ASKING and more > (left := available()):
        raise InputError(
            f"{purpose} needs about {more / 2**30:.1f} GiB more memory, and "
            f"{max(left, 0) / 2**30:.1f} GiB is free. {advice}"
        )
