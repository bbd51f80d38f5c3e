"""The memory that is left under systemd, Slurm and containers, from made-up /proc and /sys."""

import math

import pytest

from flower_tfl import memory

GIB = 2**30
MACHINE = {
    "proc/meminfo": f"MemTotal: {2**27} kB\nMemAvailable: {2**26} kB\n",
    "proc/self/status": f"VmSize:\t{2**20} kB\nRssAnon:\t{2**18} kB\n",
    "proc/self/limits": "Max address space         unlimited    unlimited    bytes\n",
}


def version_2(folder, limit, used, cached=0):
    stat = f"file {used * GIB}\ninactive_file {cached * GIB // 2}\nactive_file {cached * GIB // 2}"
    return {
        f"{folder}/memory.max": limit * GIB if limit else "max",
        f"{folder}/memory.current": used * GIB,
        f"{folder}/memory.stat": stat,
    }


def version_1(folder, limit, used, cached=0):
    return {
        f"{folder}/memory.limit_in_bytes": limit * GIB if limit else 2**63 - 4096,
        f"{folder}/memory.usage_in_bytes": used * GIB,
        f"{folder}/memory.stat": f"inactive_file 0\ntotal_inactive_file {cached * GIB}",
    }


V2, V1 = "sys/fs/cgroup", "sys/fs/cgroup/memory"
SERVICE = {"proc/self/cgroup": "0::/system.slice/tfl.service\n"}
JOB = {"proc/self/cgroup": "5:cpu:/other\n4:hugetlb,memory:/slurm/job_7/step_0\n0::/\n"}
SYSTEMS = {
    "no limit": (SERVICE | version_2(f"{V2}/system.slice/tfl.service", None, 1), 64),
    "systemd": (SERVICE | version_2(f"{V2}/system.slice/tfl.service", 4, 1), 3),
    "cached files": (SERVICE | version_2(f"{V2}/system.slice/tfl.service", 4, 4, cached=3), 3),
    "a slice that others fill": (
        SERVICE
        | version_2(f"{V2}/system.slice/tfl.service", 4, 1)
        | version_2(f"{V2}/system.slice", 16, 15),
        1,
    ),
    "another service's limit": (SERVICE | version_2(f"{V2}/system.slice/db.service", 2, 1), 64),
    "slurm": (
        JOB
        | version_1(f"{V1}/slurm/job_7/step_0", None, 1)
        | version_1(f"{V1}/slurm/job_7", 4, 3, cached=1)
        | version_1(f"{V1}/other", 1, 1),
        2,
    ),
    "a limit above what is mounted": (
        JOB
        | version_1(V1, None, 1)
        | {f"{V1}/memory.stat": f"hierarchical_memory_limit {4 * GIB}"},
        3,
    ),
    "container": ({"proc/self/cgroup": "0::/\n"} | version_2(V2, 4, 2), 2),
    "container that sees the host's path": (JOB | version_1(V1, 4, 2), 2),
    "mounted elsewhere, from part of the way down": (
        JOB
        | {"proc/self/mountinfo": "36 32 0:33 /slurm /cg rw shared:9 - cgroup cgroup rw,memory\n"}
        | version_1("cg/job_7", 4, 1),
        3,
    ),
    "no count of what is in use": ({f"{V2}/memory.max": 4 * GIB}, 3.75),
    "ulimit": ({"proc/self/limits": f"Max address space   {4 * GIB}   unlimited   bytes\n"}, 3),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_tightest_limit_counts_less_what_is_in_use(name, tmp_path):
    files, left = SYSTEMS[name]
    for path, content in (MACHINE | files).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{content}\n")
    assert memory.available(tmp_path) == left * GIB


def test_a_system_that_does_not_say_sets_no_limit(tmp_path):
    assert memory.available(tmp_path) == math.inf
