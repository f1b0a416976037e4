"""A run's outputs appear together, and it holds few files open."""

import errno
import itertools
import os
import signal
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
from processes import command, finished

import spherefilt
from spherefilt.io import mapped
from spherefilt.runtime import atomic

resource = pytest.importorskip("resource")

SMOOTH = "--method smooth --kappa 0.01"
STACK = "denoise 'in/*' --joint --noise-rms 1 --no-network"
FILES = "-o out/a.npy --residual out/removed.npy --report out/report.json"
FOLDERS = "-o out --residual out/removed"
JOBS = {  # each with the count of its writes, which for a batch begin with the task's record
    "map": (f"denoise in/a.npy {SMOOTH} {FILES}", 3),
    "splits": (f"denoise in/a.npy in/b.npy --splits {SMOOTH} {FILES}", 3),
    "batch": (f"denoise 'in/a*' {SMOOTH} {FOLDERS}", 3),
    "stack": (f"{STACK} {FOLDERS} --report out/report.json", 7),
}


@pytest.fixture(autouse=True)
def maps(run):
    Path("in").mkdir()
    rng = np.random.default_rng(0)
    sky = 5 * np.cos(np.arange(192) / 30)
    for name in "abc":
        np.save(f"in/{name}.npy", sky + rng.normal(size=sky.size))


def outputs():
    """Each file's content, but for a batch's records."""
    paths = (path for path in Path("out").rglob("*") if ".spherefilt" not in path.parts)
    return {path: path.read_bytes() for path in paths if path.is_file()}


def made_old(run, line):
    run(line)
    for path in outputs():
        path.write_text("old")
    return outputs()


def fail_at(monkeypatch, owner, name, number):
    function, calls = getattr(owner, name), itertools.count(1)

    def failing(*args):
        if next(calls) == number:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return function(*args)

    monkeypatch.setattr(owner, name, failing)


@pytest.mark.parametrize("step", [(os, "fsync"), (atomic, "_name")])
@pytest.mark.parametrize("from_last", [0, 1])
@pytest.mark.parametrize("job", JOBS)
def test_a_failure_leaves_all_the_old_files(run, monkeypatch, job, from_last, step):
    line, writes = JOBS[job]
    before = made_old(run, line)
    fail_at(monkeypatch, *step, writes - from_last)
    assert "No space left" in run(f"{line} --overwrite", 1).stderr
    assert outputs() == before


def test_a_figure_that_the_disk_refuses_leaves_no_map(run, monkeypatch):
    fail_at(monkeypatch, os, "fsync", 3)
    run(f"{JOBS['map'][0]} --plot out/a.png", 1)
    assert not outputs()


@pytest.mark.parametrize("job", ["map", "splits", "stack"])
def test_the_report_is_named_last(run, monkeypatch, job):
    named, name = [], atomic._name
    monkeypatch.setattr(atomic, "_name", lambda f, undo: (named.append(f.path), name(f, undo)))
    run(JOBS[job][0])
    assert named[-1].name == "report.json" and len(named) == JOBS[job][1]


@pytest.mark.parametrize(("stop", "pause"), [(signal.SIGINT, 0), (signal.SIGTERM, 0.3)])
def test_a_stop_while_a_stack_is_named_leaves_all(stop, pause):
    stopping = (  # the pause outlasts the time that a stopped process has to unwind
        "import os, time\nfrom spherefilt.runtime import atomic, stopping\n"
        f"stopping._GRACE = {pause / 3 or 60}\nname = atomic._name\n"
        "def stopped(file, undo):\n"
        "    name(file, undo)\n"
        "    if str(file.path) == 'out/a.npy':\n"
        f"        os.kill(os.getpid(), {int(stop)}); time.sleep({pause})\n"
        "atomic._name = stopped"
    )
    finished(command(JOBS["stack"][0], before=stopping), 128 + stop)
    assert len(outputs()) == 7 and not list(Path("out").rglob(".*"))


@contextmanager
def descriptors_left(count):
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + count, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


@pytest.mark.parametrize("small", [mapped._SMALL, 0], ids=["small", "as if large"])
@pytest.mark.parametrize("suffix", [".fits", ".fits.gz", ".npy", ".npy.gz"])
def test_a_stack_of_more_files_than_may_be_open(run, monkeypatch, suffix, small):
    rng = np.random.default_rng(0)
    for k in range(24):
        spherefilt.write(spherefilt.read(rng.normal(size=48)), f"many/{k}{suffix}")
    monkeypatch.setattr(mapped, "_SMALL", small)
    monkeypatch.setattr(mapped, "_MOST_MAPPINGS", 6)
    with descriptors_left(20):
        run(f"denoise 'many/*' --joint --noise-rms 1 --no-network {FOLDERS}")
    assert len(outputs()) == 48


def test_views_that_are_held_keep_few_files_open(monkeypatch):
    monkeypatch.setattr(mapped, "_SMALL", 0)
    monkeypatch.setattr(mapped, "_MOST_MAPPINGS", 6)
    path, held = Path("in/a.npy"), []
    with descriptors_left(20):
        for _ in range(40):
            with path.open("rb") as file:
                held.append(mapped.map_file(file, path))
                assert file.tell() == 0
    assert {view.tobytes() for view in held} == {path.read_bytes()}


@pytest.mark.parametrize("job", JOBS)
def test_no_file_is_removed_or_replaced_while_it_is_open(run, monkeypatch, job):
    def checked(function):
        def call(*paths, dir_fd=None):
            opened = [Path(file.path).stat() for file in psutil.Process().open_files()]
            for path in paths:
                if os.access(path, os.F_OK, dir_fd=dir_fd):
                    status = os.stat(path, dir_fd=dir_fd)
                    busy.extend(path for each in opened if os.path.samestat(each, status))
            return function(*paths, **({} if dir_fd is None else {"dir_fd": dir_fd}))

        return call

    busy = []
    for name in ("unlink", "replace"):
        monkeypatch.setattr(os, name, checked(getattr(os, name)))
    run(JOBS[job][0])
    run(f"{JOBS[job][0]} --overwrite")
    assert not busy
