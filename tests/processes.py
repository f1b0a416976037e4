"""The command line as a real process, to be killed and watched."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import psutil
import pytest

PATIENCE = 120  # seconds after which something is taken to hang


def command(line, *, before=""):
    """The words that run a command line, after some Python that tampers with it."""
    start = ["-c", f"{before}\nfrom spherefilt.cli import main; main()"]
    return [sys.executable, *(start if before else ["-m", "spherefilt"]), *shlex.split(line)]


def on_ranks(count, line):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    if not (mpiexec := shutil.which("mpiexec", path=path)):
        pytest.skip("mpiexec is not installed")
    return [mpiexec, "-n", str(count), *command(f"{line} --mpi")]


def finished(words, status=0):
    with started(words) as process:
        _, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == status, errors
    assert "Traceback" not in errors
    return errors


@contextmanager
def started(words):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A test run in a shell's background ignores Ctrl-C, and the command would inherit that.
    listening = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with psutil.Popen(words, **pipes, start_new_session=True, preexec_fn=listening) as process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                for each in (*process.children(recursive=True), process):
                    each.kill()


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found


def all_ended(processes):
    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return until(lambda: all(map(ended, processes)))


def workers_of(process):
    return [child for child in process.children() if "spawn_main" in " ".join(child.cmdline())]


def killed_at_write(number):
    """Python that sends SIGKILL when the `number`-th file is written but has no name yet."""
    return (
        "import itertools, os\nwrites = itertools.count(1)\n"
        f"os.fsync = lambda _: next(writes) == {number} and os.kill(os.getpid(), 9)"
    )
