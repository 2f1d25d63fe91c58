"""The memory and the processors that this process may really use."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """Return the most bytes that can be had: of the machine, the container, and `ulimit`."""
    import psutil

    limits = [float(psutil.virtual_memory().total)]
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [numbers[0] for numbers in _settings("memory", name)]
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        # These two count addresses, of which JAX's threads have taken many already.
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(max(0, limit - taken))
    return min(limits)


def core_count() -> int:
    """Return the number of cores that this process may use."""
    usable = getattr(os, "sched_getaffinity", None)
    return min(len(usable(0)) if usable else os.cpu_count() or 1, _cpu_quota())


@functools.cache
def _cpu_quota() -> int:
    """Return a container's share of processor time, in whole cores."""
    shares = [numbers[0] / numbers[1] for numbers in _settings("cpu", "cpu.max")]
    for folder in _folders("cpu"):
        quota, period = (_numbers(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period"))
        shares += [quota[0] / period[0]] if quota and period else []
    return math.ceil(min(shares, default=1 << 16))


def _settings(controller: str, name: str) -> Iterator[list[float]]:
    return filter(None, (_numbers(folder / name) for folder in _folders(controller)))


def _folders(controller: str) -> Iterator[Path]:
    """Yield this process's control groups, of versions 1 and 2, and those above them."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(group.lstrip("/"))
            yield from (_GROUPS / controllers / each for each in (own, *own.parents))


def _numbers(path: Path) -> list[float]:
    """Return a setting's numbers; none where it is missing, or says "max" or -1 for no limit."""
    try:
        numbers = [float(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []
