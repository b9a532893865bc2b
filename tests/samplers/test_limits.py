"""Limits on cores and memory, on a machine of 64 cores and 100 GB that the tests lay out."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from samplers import limits
from samplers.runner.execution import Execution

GB = 10**9


@pytest.fixture
def machine(tmp_path, monkeypatch):
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=GB, vms=GB, data=GB))
    system = SimpleNamespace(
        Process=lambda: process, virtual_memory=lambda: SimpleNamespace(available=100 * GB)
    )
    monkeypatch.setattr(limits, "psutil", system)
    monkeypatch.setattr(limits, "_visible_cores", lambda: 64)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "environ", {})

    def lay_out(given):
        for name, content in given.items():
            if name.isupper():
                os.environ[name] = str(content)
            else:
                (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / name).write_text(f"{content}\n")

    return lay_out


V2 = {"self": "0::/jobs/7/step"}
V1 = {"self": "4:memory:/jobs/7\n3:cpu,cpuacct:/jobs/7\n1:name=systemd:/other"}


@pytest.mark.parametrize(
    ("given", "cores"),
    [
        ({}, 64),
        (V2 | {"jobs/7/step/cpu.max": "max 100000"}, 64),
        (V2 | {"jobs/7/step/cpu.max": "max 100000", "jobs/7/cpu.max": "250000 100000"}, 3),
        ({"self": "0::/", "cpu.max": "50000 100000"}, 1),
        (V1 | {"cpu/jobs/7/cpu.cfs_quota_us": -1, "cpu/jobs/7/cpu.cfs_period_us": 1000}, 64),
        (V1 | {"cpu/cpu.cfs_quota_us": 4000, "cpu/cpu.cfs_period_us": 1000}, 4),
        ({"SLURM_CPUS_PER_TASK": 2, "SLURM_CPUS_ON_NODE": 8}, 2),
        ({"SLURM_CPUS_ON_NODE": 8}, 8),
        ({"SLURM_CPUS_PER_TASK": 128}, 64),
        ({"SLURM_CPUS_PER_TASK": "", "self": "nonsense"}, 64),
    ],
)
def test_the_tightest_limit_on_cores_holds(machine, given, cores):
    machine(given)
    assert Execution().workers() == Execution(threads=-1).workers() == cores
    assert Execution(threads=-2).workers() == max(cores - 1, 1)


@pytest.mark.parametrize(
    ("given", "room"),
    [
        ({}, 100 * GB),
        (V2 | {"jobs/7/step/memory.max": "max", "jobs/7/memory.max": 4 * GB}, 3 * GB),
        (  # other processes of the job count, and cached files do not
            V2
            | {"jobs/memory.max": 8 * GB, "jobs/memory.current": 7 * GB}
            | {"jobs/memory.stat": f"anon 1\nactive_file {GB}\ninactive_file {3 * GB}"},
            5 * GB,
        ),
        (V1 | {"memory/jobs/7/memory.limit_in_bytes": 2**63 - 4096}, 100 * GB),
        (
            V1
            | {"memory/memory.limit_in_bytes": 8 * GB, "memory/memory.usage_in_bytes": 7 * GB}
            | {"memory/memory.stat": f"inactive_file 5\ntotal_inactive_file {GB}"},
            2 * GB,
        ),
        ({"SLURM_MEM_PER_NODE": 4096}, 2**32 - GB),
        ({"SLURM_MEM_PER_CPU": 1024, "SLURM_CPUS_ON_NODE": 4}, 2**32 - GB),
        ({"SLURM_MEM_PER_NODE": 0}, 100 * GB),
        ({"SLURM_MEM_PER_NODE": 1}, 0),
    ],
)
def test_the_tightest_limit_on_memory_holds(machine, given, room):
    machine(given)
    assert limits.shared_memory() == room
    assert Execution().host_bytes() <= room / 2


def test_libraries_get_the_quota_unless_the_user_has_chosen(machine):
    machine({"SLURM_CPUS_PER_TASK": 4, "OMP_NUM_THREADS": 2})
    limits.confine_libraries()
    assert (os.environ["OMP_NUM_THREADS"], os.environ["PJRT_NPROC"]) == ("2", "4")


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_ulimit_binds_a_process_and_not_the_sum_of_its_workers():
    program = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2 * 10**8, -1));"
        "from samplers import limits; print(limits.available_memory(), limits.shared_memory())"
    )
    own, shared = map(float, subprocess.check_output([sys.executable, "-c", program]).split())
    assert 0 < own < 2e8 < shared
