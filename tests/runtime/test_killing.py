"""Runs that are killed, or lose a worker or their disk, and are then resumed."""

import errno
import itertools
import os
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest
from processes import (
    PATIENCE,
    all_ended,
    command,
    finished,
    killed_at_write,
    on_ranks,
    started,
    until,
    workers_of,
)
from reference import csv_rows

import spherefilt

JOBS = {
    "sweep": "compare earth:12 --snr 0,10 --realisations 2 --methods optimal -o {0}",
    "batch": "denoise '../in/*' --noise-rms 1 -o {0} --residual {0}/removed",
}
# These take long enough to be caught while they run.
LONG_JOBS = {
    "sweep": "compare earth:16 --snr 0 --realisations 30 -o {0} "
    "--methods 'adaptive:knows=noise level'",
    "batch": "denoise '../many/*' --noise-rms 1 -o {0}",
}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with the inputs, in which the uninterrupted results are kept."""
    folder = tmp_path_factory.mktemp("killing")
    for name, count, nside in (("in", 3, 4), ("many", 30, 8)):
        for seed in range(count):
            data = spherefilt.read(np.random.default_rng(seed).normal(size=12 * nside**2))
            spherefilt.write(data, folder / name / f"{seed}.fits")
    return folder


@pytest.fixture
def whole(run, home, tmp_path, monkeypatch):
    """The results of a job that nothing disturbs."""
    (home / tmp_path.name).mkdir()
    monkeypatch.chdir(home / tmp_path.name)

    def whole(line):
        if not (folder := home / str(abs(hash(line)))).exists():
            run(line.format(folder))
        return results(folder)

    return whole


def results(folder):
    """The content of every file that has its final name, without timings."""
    found = {}
    for path in Path(folder).rglob("[!.]*.*"):
        if path.suffix == ".csv":
            found[path.name] = [{**row, "seconds": 0} for row in csv_rows(path)]
        elif path.suffix not in (".json", ".md"):
            found[str(path.relative_to(folder))] = path.read_bytes()
    return found


def done():
    """The record of each finished task, with the inode that shows if it is written again."""
    records = Path("out/.spherefilt").glob("[!.]*.json")
    return {path: path.stat().st_ino for path in records if '"result"' in path.read_text()}


def check_resuming(run, line, expected):
    assert all(content == expected[name] for name, content in results("out").items())
    before = done()
    run(line.format("out") + " --resume")
    assert results("out") == expected
    assert before.items() <= done().items()
    assert not list(Path("out").rglob("*.part"))


@pytest.mark.parametrize(
    ("job", "write", "kept"),
    [
        *(("sweep", write, kept) for write, kept in ((1, 0), (3, 2), (8, 4))),
        *(("batch", write, kept) for write, kept in ((1, 0), (3, 0), (4, 0), (6, 1), (12, 2))),
    ],
)
def test_sigkill_during_a_write(run, whole, job, write, kept):
    expected = whole(JOBS[job])
    finished(command(JOBS[job].format("out"), before=killed_at_write(write)), -signal.SIGKILL)
    assert len(done()) == kept
    check_resuming(run, JOBS[job], expected)


@pytest.mark.parametrize(
    ("job", "write"), [("sweep", 2), ("sweep", 7), ("batch", 1), ("batch", 7), ("batch", 8)]
)
def test_a_disk_that_fills_up(run, whole, monkeypatch, job, write):
    expected, writes = whole(JOBS[job]), itertools.count(1)

    def fsync(_):
        if next(writes) >= write:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert "No space left" in run(JOBS[job].format("out"), 1).stderr
    check_resuming(run, JOBS[job], expected)


def test_a_write_that_the_system_cuts_short(run, whole):
    expected = whole(JOBS["batch"])
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"
    assert "3 of 3 maps failed" in finished(command(JOBS["batch"].format("out"), before=limit), 1)
    assert results("out") == {}
    check_resuming(run, JOBS["batch"], expected)


@pytest.mark.parametrize(
    ("job", "stop", "status"),
    [
        ("sweep", signal.SIGINT, 130),
        ("batch", signal.SIGTERM, 143),
        ("sweep", signal.SIGKILL, -9),
        ("batch", signal.SIGKILL, -9),
    ],
)
def test_a_signal_ends_a_pool_and_its_workers(run, whole, job, stop, status):
    expected = whole(LONG_JOBS[job])
    with started(command(LONG_JOBS[job].format("out") + " --jobs 2")) as process:
        until(lambda: len(done()) >= 2)
        children = process.children(recursive=True)
        (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)  # as Ctrl-C does
        _, errors = process.communicate(timeout=PATIENCE)
        assert process.returncode == status and "Traceback" not in errors
        assert all_ended(children)
    assert len(done()) < 30
    check_resuming(run, LONG_JOBS[job], expected)


@pytest.mark.parametrize("job", LONG_JOBS)
def test_a_pool_outlives_a_killed_worker(run, whole, job):
    expected = whole(LONG_JOBS[job])
    with started(command(LONG_JOBS[job].format("out") + " --jobs 2")) as process:
        until(lambda: len(done()) >= 2)
        workers_of(process)[0].kill()
        _, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0 and "a worker was killed" in errors
    assert results("out") == expected and not list(Path("out").rglob("*.part"))


def test_a_map_that_always_kills_its_worker_fails_alone(run, whole):
    Path("sitecustomize.py").write_text(
        "import os, sys\n"
        "sys.addaudithook(lambda event, args: event == 'open' and 'in/1.fits' in str(args[0])"
        " and os.kill(os.getpid(), 9))\n"
    )
    words = command(JOBS["batch"].format("out") + " --jobs 2")
    assert "1.fits: its worker was killed twice" in finished(["env", "PYTHONPATH=.", *words], 1)
    assert len(done()) == 2
    check_resuming(run, JOBS["batch"], whole(JOBS["batch"]))


@pytest.mark.parametrize("victim", ["mpiexec", "a rank"])
def test_an_mpi_job_ends_whole(run, whole, victim):
    expected = whole(LONG_JOBS["sweep"])
    with started(on_ranks(3, LONG_JOBS["sweep"].format("out"))) as process:
        until(lambda: len(done()) >= 2)
        children = process.children(recursive=True)
        ranks = [child for child in children if "--mpi" in psutil.Process(child.pid).cmdline()]
        process.terminate() if victim == "mpiexec" else ranks[-1].kill()
        process.communicate(timeout=PATIENCE)
        assert process.returncode != 0 and all_ended(children)
    check_resuming(run, LONG_JOBS["sweep"], expected)


def test_a_signal_ends_a_transform_that_python_cannot_interrupt(run):
    stuck = (
        "import hashlib, os\n"  # a call that frees the interpreter and would run for many minutes
        "os.fsync = lambda _: hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1)"
    )
    with started(command("convert earth:8 -o out.fits", before=stuck)) as process:
        until(lambda: [path for path in Path().glob(".*.part") if path.stat().st_size])
        process.terminate()
        assert process.wait(PATIENCE) == 143
    assert not list(Path().iterdir())
