"""Run one job a subject, in local processes or on Dask, and yield results as they finish."""

import os
import signal
import threading
import time
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from joblib import cpu_count
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor
from threadpoolctl import threadpool_limits

from manifoldreg.errors import InputError, check_count, one_line

Work = dict[str, Callable[[], Any]]
# Each subject comes with its job's result, or with the cause of its failure as text.
Outcomes = Generator[tuple[str, Any]]
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_DIED = "Its worker process died. If memory ran out, lower n_jobs; then run again."


def run_all(work: Work, n_jobs: int = 1, scheduler: str | None = None) -> Outcomes:
    if n_jobs != -1:
        check_count("n_jobs", n_jobs)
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


def _locally(work: Work, n_jobs: int) -> Outcomes:
    # One pool for each worker: when a worker dies, only its own subject is lost.
    waiting, idle = list(reversed(work)), list[Any]()
    running: dict[Future[Any], tuple[str, Any]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < n_jobs:
                pool = idle.pop() if idle else ProcessPoolExecutor(
                    1, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD
                )  # fmt: skip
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
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError as error:
        raise InputError("scheduler needs Dask. Run: pip install distributed") from error
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}. Check the address.") from error
    with client:
        futures = {client.submit(_attempt, job, pure=False): name for name, job in work.items()}
        for future in as_completed(list(futures), loop=client.loop):
            subject = futures.pop(future)
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = _DIED
            future.release()
            yield subject, outcome
