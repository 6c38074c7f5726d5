"""Run functions in threads, in processes or on Dask, and yield their results as they finish."""

import os
import signal
import threading
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from multiprocessing import connection
from multiprocessing.connection import Connection
from typing import Any

from joblib import Parallel, cpu_count, delayed
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from manifoldreg.jobs.cluster import run_on_dask
from manifoldreg.threads import one_blas_thread

Work = Mapping[str, Callable[..., Any]]
Results = Generator[tuple[str, Any]]
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_DIED = "Its worker process died. If memory ran out, lower n_jobs; then run again."


def run_all(
    work: Work,
    n_jobs: int = 1,
    scheduler: str | None = None,
    shared: Any = None,
    are_small: bool = False,
) -> Results:
    """Yield the name and result of each function. If its worker dies, the result is a message.

    Functions that need the same large input get it as their argument, `shared`. On this machine
    they then run in threads, which need no copy of it. Other functions run in processes, where a
    crash costs only one of them. But a new process takes seconds to start, so functions that
    `are_small` enough never to exhaust the memory run in this one, if they run one at a time.

    BLAS always gets one thread, which is faster at these sizes and makes results the same wherever
    they are computed.
    """
    if scheduler and work:
        return run_on_dask(work, scheduler, shared)
    if shared is not None:
        return _in_threads(work, n_jobs, shared)
    if are_small and (n_jobs == 1 or len(work) == 1):
        return _in_threads(work, 1)  # joblib then starts no thread, and uses this one
    return _in_processes(work, cpu_count() if n_jobs == -1 else n_jobs)


def _in_threads(work: Work, n_jobs: int, *arguments: Any) -> Results:
    def run(name: str) -> tuple[str, Any]:
        return name, work[name](*arguments)

    with one_blas_thread():
        parallel = Parallel(n_jobs, backend="threading", return_as="generator_unordered")
        yield from parallel(map(delayed(run), work))


def _serve(lifeline: Connection) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        connection.wait(
            [lifeline]
        )  # nothing is ever sent, so this waits for its other end to close
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _one_worker(lifeline: Connection) -> Any:
    return ProcessPoolExecutor(1, initializer=_serve, initargs=(lifeline,), env=ONE_THREAD)


def _in_processes(work: Work, n_jobs: int) -> Results:
    """Yield each job's name and result as it finishes in one of `n_jobs` processes."""
    waiting = list(work)
    # Each worker has a pool of its own, so that only its own job is lost when it dies.
    idle: list[Any] = []
    running: dict[Future, tuple] = {}  # the name and the pool of each future
    lifeline, own_end = connection.Pipe(duplex=False)
    try:
        while waiting or running:
            while waiting and len(running) < n_jobs:
                name = waiting[0]
                pool = idle.pop() if idle else _one_worker(lifeline)
                # If the worker died between two jobs, the next round tries another.
                with suppress(BrokenProcessPool):
                    running[pool.submit(work[name])] = (name, pool)
                    waiting.remove(name)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                name, pool = running.pop(future)
                if isinstance(future.exception(), BrokenProcessPool):
                    pool.shutdown(kill_workers=True)
                    yield name, _DIED
                else:
                    idle.append(pool)
                    yield name, future.result()
    finally:
        busy = [pool for _, pool in running.values()]
        for pool in idle + busy:
            pool.shutdown(kill_workers=True)
        own_end.close()
