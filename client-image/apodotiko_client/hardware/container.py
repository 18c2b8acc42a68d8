"""How many cores and how much memory this process may use. It is asked before numpy and torch are imported."""

import math
import os
from pathlib import Path


def thread_count(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """torch would start a thread for each of the node's cores, and be throttled."""
    cores = [float(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)]
    if "APODOTIKO_CPU" in os.environ:
        cores.append(float(os.environ["APODOTIKO_CPU"]))
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        if all((cgroup / name).exists() for name in files):
            quota, period = " ".join((cgroup / name).read_text() for name in files).split()
            if quota.isdigit():
                cores.append(int(quota) / int(period))
    return max(1, math.floor(min(cores)))


def memory_limit(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """In bytes: the container's, or else the machine's."""
    files = [cgroup / "memory.max", cgroup / "memory" / "memory.limit_in_bytes"]
    stated = [path.read_text().strip() for path in files if path.exists()]
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *(int(it) for it in stated if it.isdigit())])
