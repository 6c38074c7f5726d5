"""Run one job a subject, in local processes or on Dask, and yield results as they finish."""

import os
import signal
import threading
import time
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import Any

from joblib import cpu_count
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor
from threadpoolctl import threadpool_limits

from manifoldreg.cohort.cluster import WorkerDied, connect
from manifoldreg.errors import check_jobs, one_line

Work = dict[str, Callable[[], Any]]
# Each subject comes with its job's result, or with the cause of its failure as text.
Outcomes = Generator[tuple[str, Any]]
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_DIED = "Its worker process died. If memory ran out, lower n_jobs; then run again."


def run_all(work: Work, n_jobs: int = 1, scheduler: str | None = None) -> Outcomes:
    check_jobs(n_jobs)
    if scheduler and work:
        return _on_dask(work, scheduler)
    return _locally(work, cpu_count() if n_jobs == -1 else n_jobs)


def _attempt(job: Callable[[], Any]) -> Any:
    try:
        with threadpool_limits(1):  # which also makes results the same wherever they are computed
            return job()
    except Exception as error:  # one subject's fault must not stop the rest
        return one_line(error)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _one_worker() -> Any:
    return ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD)


def _locally(work: Work, n_jobs: int) -> Outcomes:
    # One pool for each worker: when a worker dies, only its own subject is lost.
    waiting, idle = list(reversed(work)), list[Any]()
    running: dict[Future[Any], tuple[str, Any]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < n_jobs:
                pool = idle.pop() if idle else _one_worker()
                try:
                    running[pool.submit(_attempt, work[waiting[-1]])] = (waiting[-1], pool)
                except BrokenProcessPool:  # it died between two subjects
                    continue
                waiting.pop()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                subject, pool = running.pop(future)
                died = isinstance(future.exception(), BrokenProcessPool)
                if died:
                    pool.shutdown(kill_workers=True)
                else:
                    idle.append(pool)
                yield subject, _DIED if died else future.result()
    finally:
        for pool in idle + [pool for _, pool in running.values()]:
            pool.shutdown(kill_workers=True)


def _on_dask(work: Work, scheduler: str) -> Outcomes:
    jobs = {subject: partial(_attempt, job) for subject, job in work.items()}
    with connect(scheduler) as cluster:
        for subject, outcome in cluster.run(jobs):
            yield subject, _DIED if isinstance(outcome, WorkerDied) else outcome
