import numpy as np
import pytest
from astropy.io import fits
from threadpoolctl import threadpool_info, threadpool_limits

from spherefilt.io.formats import read
from spherefilt.runtime import kernel, limits, threads
from spherefilt.runtime.errors import InputError


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Stand-ins for the kernel's files, on a machine with 102.4 MB available."""
    monkeypatch.setattr(kernel, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(kernel, "_CGROUPS", tmp_path / "cgroup")

    def put(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    put("proc/meminfo", "MemTotal: 900000 kB\nMemAvailable: 100000 kB\n")
    return put


def test_machine_memory(system):
    assert limits.available_memory() == 102_400_000


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used", "cache"),
    [
        ("0::/job/step", "job", "max", "current", "inactive_file"),
        (
            "4:memory:/job/step",
            "memory/job",
            "limit_in_bytes",
            "usage_in_bytes",
            "total_active_file",
        ),
    ],
)
def test_limit_of_an_enclosing_cgroup(system, line, folder, limit, used, cache):
    system("proc/self/cgroup", f"3:cpu:/other\n{line}\n")
    system(f"cgroup/{folder}/step/memory.{limit}", "max\n")
    system(f"cgroup/{folder}/memory.{limit}", "5000\n")
    system(f"cgroup/{folder}/memory.{used}", "3000\n")
    system(f"cgroup/{folder}/memory.stat", f"{cache} 500\n")
    assert limits.available_memory() == 2500


@pytest.mark.parametrize(
    ("names", "cards"),
    [("PIXEL,T,HITS", {"NSIDE": 8192, "INDXSCHM": "EXPLICIT"}), ("INDEX,REAL,IMAG", {})],
)
def test_small_file_of_a_huge_field_is_refused(system, tmp_path, names, cards):
    rows = np.rec.fromarrays([[30000 * 30001 + 1 if not cards else 0], [1.0], [0.0]], names=names)
    fits.BinTableHDU(rows, fits.Header(cards)).writeto(tmp_path / "in.fits")
    with pytest.raises(InputError, match=r"in\.fits.*GB of memory, but 102 MB is available"):
        read(tmp_path / "in.fits")


@pytest.mark.parametrize(
    ("check", "largest"), [(limits.check_nside, 8192), (limits.check_bandlimit, 32768)]
)
def test_largest_sizes(check, largest):
    check(largest, "map")
    with pytest.raises(InputError, match=f"map.*{largest + 1}.*use a lower"):
        check(largest + 1, "map")


@pytest.mark.parametrize(
    ("line", "files", "count"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("0::/pod/box", {"pod/cpu.max": "250000 100000", "pod/box/cpu.max": "800000 100000"}, 3),
        ("2:cpu,cpuacct:/a", {"cpu/cpu.cfs_quota_us": 200000, "cpu/cpu.cfs_period_us": 50000}, 4),
        ("2:cpu:/a", {"cpu/a/cpu.cfs_quota_us": -1, "cpu/a/cpu.cfs_period_us": 100000}, 64),
        ("2:cpuset:/", {"cpu.max": "200000 100000"}, 64),
    ],
)
def test_a_cpu_quota_sets_the_default_threads(system, monkeypatch, line, files, count):
    monkeypatch.setattr(threads, "affinity", lambda: set(range(64)))
    for variable in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(variable, raising=False)
    system("proc/self/cgroup", f"{line}\n")
    for name, text in files.items():
        system(f"cgroup/{name}", f"{text}\n")
    assert threads.available() == count


def test_overlapping_calls_leave_blas_as_they_found_it():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first, second = threads.single_blas(), threads.single_blas()
    with threadpool_limits(2, "blas"):
        before = counts()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() <= {1}
        second.__exit__(None, None, None)
        assert counts() == before
