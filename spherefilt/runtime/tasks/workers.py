"""Where tasks run: in this process, on a local pool, or on the ranks of an MPI job."""

import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

from spherefilt.runtime import stopping, threads
from spherefilt.runtime.errors import InputError

log = logging.getLogger(__name__)
_lifelong = ExitStack()  # what a pool's worker holds until it ends


class Workers(NamedTuple):
    start: Callable[[], AbstractContextManager[Executor]]  # again after a worker has died
    size: int
    threads: int  # of this process

    @property
    def in_process(self) -> bool:
        return self.start is _InProcess


@contextmanager
def allocated(count: int, *, jobs: int = 1, mpi: bool = False) -> Iterator[Workers | None]:
    """The ranks of `mpi`, or else `jobs` processes, with at most `count` threads each.

    Every MPI rank but the first serves as a worker here, and gets None once the work is over.
    """
    if mpi:
        with _ranks(count) as workers:
            yield workers
    elif jobs > 1:
        size = min(jobs, threads.cores())
        if size < jobs:
            log.warning(f"--jobs {jobs} is cut to {size}, the cores that this job may use")
        count = min(count, threads.cores() // size)
        threads.limit_libraries(count)
        yield Workers(partial(_pool, size), size, count)
    else:
        yield Workers(_InProcess, 1, count)


def share_of(own: set[int], neighbours: list[set[int]]) -> int:
    """A rank's share of its cores, given those of every working rank on its node."""
    return max(1, len(own) // max(1, sum(bool(own & other) for other in neighbours)))


class _InProcess(Executor):
    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*args, **kwargs))
        return future


@contextmanager
def _pool(size: int) -> Iterator[Executor]:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    class Pool(ProcessPoolExecutor):
        def submit(self, *args: Any, **kwargs: Any) -> Future[Any]:
            with _interrupts_held():  # a worker that starts now inherits that
                return super().submit(*args, **kwargs)

    # A forked worker would inherit BLAS and ducc0 with their pools already sized.
    with Pool(size, multiprocessing.get_context("spawn"), _start_worker) as pool:
        try:
            yield pool
        except BaseException:
            for worker in multiprocessing.active_children():
                worker.terminate()
            raise


@contextmanager
def _interrupts_held() -> Iterator[None]:
    with ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _start_worker() -> None:
    """Make this worker leave Ctrl-C to its parent, and end with it, however that ends."""
    import multiprocessing

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            stopping.exit_now()

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _lifelong.enter_context(stopping.on_signals(unwind=False))
    threading.Thread(target=follow, daemon=True).start()


@contextmanager
def _ranks(count: int) -> Iterator[Workers | None]:
    try:
        from mpi4py import MPI
        from mpi4py.futures import MPICommExecutor
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"--mpi needs mpi4py and an MPI library ({str(error).splitlines()[0]}); run "
            "'pip install mpi4py' (the mpi extra), and load your cluster's MPI or run "
            "'pip install mpich'."
        ) from None
    world = MPI.COMM_WORLD
    if world.size < 2:
        raise InputError(
            "--mpi found one rank; start two or more with mpiexec or srun, which must belong to "
            "the MPI library that mpi4py loads."
        )
    node, own = world.Split_type(MPI.COMM_TYPE_SHARED), threads.affinity()
    count = min(count, share_of(own, node.allgather(own if world.rank else set())))
    threads.limit_libraries(count)
    with (
        stopping.on_signals(unwind=False) if world.rank else nullcontext(),
        MPICommExecutor(world) as executor,
    ):
        try:
            yield executor and Workers(lambda: nullcontext(executor), world.size - 1, count)
        except KeyboardInterrupt as stop:
            os.write(2, b"Interrupted.\n")
            world.Abort(stopping.status_of(stop))
