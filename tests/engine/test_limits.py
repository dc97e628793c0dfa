"""Control groups, as Slurm and Docker lay them out."""

import pytest

from jaxms.engine import executors, limits

MIB = 2**20
SLURM_2, SLURM_1 = "system.slice/slurmstepd.scope/job_7", "slurm/uid_1/job_7"
LAYOUTS = {
    "version 2, Slurm": (
        f"0::/{SLURM_2}/step_0/user/task_0",
        {
            f"{SLURM_2}/step_0/user/task_0/memory.max": "max",
            f"{SLURM_2}/step_0/user/task_0/cpu.max": "max 100000",
            f"{SLURM_2}/memory.max": 100 * MIB,
            f"{SLURM_2}/memory.current": 50 * MIB,
            f"{SLURM_2}/memory.stat": f"anon 1\ninactive_file {5 * MIB}\nactive_file {15 * MIB}\nshmem {MIB}",
            f"{SLURM_2}/cpu.max": "50000 100000",
            "system.slice/memory.max": 200 * MIB,
        },
    ),
    "version 2, Docker": ("0::/", {"memory.max": 100 * MIB, "memory.current": 30 * MIB, "cpu.max": "100000 100000"}),
    "version 1, Slurm": (
        f"9:memory:/{SLURM_1}/step_0\n4:cpu,cpuacct:/{SLURM_1}/step_0\n1:name=systemd:/user",
        {
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            f"memory/{SLURM_1}/memory.limit_in_bytes": 100 * MIB,
            f"memory/{SLURM_1}/memory.usage_in_bytes": 50 * MIB,
            f"memory/{SLURM_1}/memory.stat": f"inactive_file 0\ntotal_active_file {20 * MIB}",
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100_000,
            f"cpu/{SLURM_1}/cpu.cfs_quota_us": 100_000,
            f"cpu/{SLURM_1}/cpu.cfs_period_us": 100_000,
        },
    ),
    "version 1, Docker": (
        "9:memory:/docker/abc\n4:cpu,cpuacct:/docker/abc",
        {"memory/memory.limit_in_bytes": 70 * MIB, "cpu/cpu.cfs_quota_us": 80_000, "cpu/cpu.cfs_period_us": 100_000},
    ),
}


@pytest.mark.parametrize(("membership", "files"), LAYOUTS.values(), ids=LAYOUTS)
def test_the_tightest_limit_counts(membership, files, tmp_path, monkeypatch):
    monkeypatch.setattr(limits.os, "sched_getaffinity", lambda _: range(16), raising=False)
    assert limits.cores(tmp_path) == 16 and limits.available_memory(tmp_path) > 200 * MIB
    for name, text in (
        {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {"proc/self/cgroup": membership}
    ).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert limits.cores(tmp_path) == 1 and limits.available_memory(tmp_path) == 70 * MIB


def test_overlapping_calls_leave_blas_its_threads():
    def threads():
        return {pool["num_threads"] for pool in executors._library_threads().info()}

    first, second = executors.thread_pool(1), executors.thread_pool(1)
    with executors._library_threads().limit(limits=2):
        before = threads()
        first.__enter__(), second.__enter__()
        assert threads() == {1}
        first.__exit__(None, None, None), second.__exit__(None, None, None)
        assert threads() == before
