"""How much memory this process can still take."""

import sys
from pathlib import Path

import psutil

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> float:
    """Return the bytes left under the machine's, the container's and the process's limits."""
    used = psutil.Process().memory_info()
    room = [float(psutil.virtual_memory().available)]
    for name in _CGROUP_LIMITS:
        try:
            room.append(int(Path(name).read_text()) - used.rss)
        except (OSError, ValueError):  # no container, or the word "max"
            continue
    if sys.platform == "linux":
        import resource

        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                room.append(limit - taken)
    return max(min(room), 0.0)


def format_bytes(n_bytes: float) -> str:
    """Return ``350 MB`` or ``80.0 GB``."""
    return f"{n_bytes / 1e6:,.0f} MB" if n_bytes < 1e9 else f"{n_bytes / 1e9:,.1f} GB"
