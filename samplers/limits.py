"""The cores and memory that this process may use: the least that any limit on it leaves.

The limits are the machine's, those of its control groups (a container, a systemd slice, a job),
those that Slurm declares without always enforcing them, and ``ulimit``. This imports neither JAX
nor NumPy, so that a program can call `confine_libraries` before they load.
"""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_MEMORY_FILES = (  # the limit, the use, and the prefix in memory.stat, for versions 2 and 1
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
_declared: list[float] = []
_M_ARENA_MAX = -8  # from glibc's malloc.h


def available_cores() -> int:
    """Return how many cores this process may keep busy. Part of a core counts as one."""
    cores = [_visible_cores()]
    for group in _control_groups("cpu"):
        words = _words(group / "cpu.max") or [
            *_words(group / "cpu.cfs_quota_us"),
            *_words(group / "cpu.cfs_period_us"),
        ]
        if len(words) == 2 and (quota := _count(words[0])) and (period := _count(words[1])):
            cores.append(math.ceil(quota / period))
    if granted := _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE"):
        cores.append(granted)
    return min(cores)


def cores_for(asked: int | None) -> int:
    """Read a count as scikit-learn reads ``n_jobs``: -1 is every core, -2 all but one.

    None is every core too.
    """
    if asked is not None and asked > 0:
        return asked
    return max(available_cores() + 1 + (asked or -1), 1)


def shared_memory() -> float:
    """Return the bytes left for this process together with any that it starts."""
    own = psutil.Process().memory_info().rss
    room = [psutil.virtual_memory().available, *(limit - own for limit in _declared)]
    for group in _control_groups("memory"):
        for limit_file, use_file, prefix in _MEMORY_FILES:
            if limit := _count(*_words(group / limit_file)[:1]):
                words = _words(group / "memory.stat")
                stat = dict(zip(words[::2], words[1::2], strict=False))
                cached = sum(_count(stat.get(f"{prefix}{n}active_file", "")) for n in ("", "in"))
                used = _count(*_words(group / use_file)[:1]) - cached  # a cache gives way
                room.append(limit - max(used, own))
    cores = _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK") or 1
    if mebibytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * cores:
        room.append(mebibytes * 2**20 - own)
    return float(max(min(room), 0))


def available_memory() -> float:
    """Return the bytes that this process can still take."""
    room = [shared_memory()]
    if sys.platform == "linux":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room.append(limit - taken)
    return float(max(min(room), 0))


def confine_libraries() -> None:
    """Hold the libraries that are yet to load, here and in child processes, to the limits.

    BLAS and XLA start a thread for each core that they see, whatever the quota. Under
    ``ulimit -v``, Arrow would reserve a gigabyte, and glibc 64 MB for each thread. A variable
    that the user has set stays.
    """
    if (cores := available_cores()) < _visible_cores():
        os.environ.setdefault("OMP_NUM_THREADS", str(cores))  # OpenBLAS and MKL read it too
        os.environ.setdefault("PJRT_NPROC", str(cores))
    if sys.platform == "linux":
        import ctypes
        import resource

        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
            os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
            arenas = _count(os.environ.setdefault("MALLOC_ARENA_MAX", "1"))
            if arenas and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
                mallopt(_M_ARENA_MAX, arenas)  # glibc has read its variable already


def spare_the_gpu(device: str | None) -> None:
    """Keep this process, and those that it starts, from taking a GPU's memory in advance.

    JAX takes three quarters of it in each process. One for the CPU does not touch CUDA at all. This
    has no effect once JAX has begun, and a variable that the user has set stays.
    """
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if str(device).partition(":")[0] == "cpu" and "jax" not in sys.modules:
        os.environ.setdefault("JAX_PLATFORMS", "cpu")


@contextmanager
def memory_limited(n_bytes: float | None) -> Iterator[None]:
    """Count one more limit on this process inside the block, such as that of a Dask worker."""
    _declared.append(n_bytes or math.inf)
    try:
        yield
    finally:
        _declared.pop()


def _visible_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of all above it, since each can limit it.

    In a container only the last may exist, which is then the container's own.
    """
    for line in _text(_MEMBERSHIP).splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            top = _CGROUPS / controller if controllers else _CGROUPS
            group = PurePosixPath(name.lstrip("/"))
            yield from (top / each for each in (group, *group.parents))


def _slurm(name: str) -> int:
    return _count(os.environ.get(f"SLURM_{name}", ""))


def _count(word: str = "") -> int:
    """Return 0 for all that stands for no limit: nothing, "max" and -1."""
    return int(word) if word.isdecimal() else 0


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
