"""Run jobs on a Dask cluster, and yield their results as they finish."""

import logging
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import manifoldreg
from manifoldreg.errors import InputError

Name = TypeVar("Name")


class WorkerDied:
    """The result of a job that killed every worker that tried it."""


@dataclass
class Cluster:
    client: Any
    runner: Callable[..., Any]
    shared_name: str | None = None

    def share(self, name: str, shared: Any) -> None:
        """Send `shared` to each worker once, even to those that join later. Jobs then get it."""
        from distributed import WorkerPlugin

        class Holder(WorkerPlugin):
            def __init__(self, shared: Any) -> None:
                self.shared = shared

        self.shared_name = f"manifoldreg-{name}"
        self.client.register_plugin(Holder(shared), self.shared_name)

    def run(self, work: Mapping[Name, Callable[..., Any]]) -> Generator[tuple[Name, Any]]:
        from distributed import KilledWorker, as_completed

        futures = {
            self.client.submit(self.runner, job, self.shared_name, pure=False): name
            for name, job in work.items()
        }
        for future in as_completed(list(futures), loop=self.client.loop):
            name = futures.pop(future)
            try:
                result = future.result()
            except KilledWorker:
                result = WorkerDied()
            future.release()
            yield name, result


@contextmanager
def connect(scheduler: str) -> Iterator[Cluster]:
    try:
        from distributed.client import Client, ClosedClientError
        from distributed.comm import CommClosedError
    except ImportError as error:
        raise InputError("scheduler needs Dask. Run: pip install distributed") from error
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}. Check the address.") from error
    cluster = Cluster(client, _checked_runner(manifoldreg.__version__))
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # it would log a page about what the error says in a line
    try:
        client.run(cluster.runner, lambda: None, None)  # which checks the workers' version
        yield cluster
    except ModuleNotFoundError as error:
        raise InputError(
            f"A worker at {scheduler} lacks {error.name}. Install this manifoldreg there."
        ) from error
    except (CancelledError, ClosedClientError, ConnectionError, CommClosedError) as error:
        raise InputError(
            f"The Dask scheduler at {scheduler} went away. Finished work is kept: start it, and "
            "run again."
        ) from error
    finally:
        if cluster.shared_name and client.status == "running":
            with suppress(OSError):
                client.unregister_worker_plugin(cluster.shared_name)
        client.close()
        logger.setLevel(level)


def _checked_runner(version: str) -> Callable[..., Any]:
    # A local function travels by value, so that a worker with any release can run it.
    def run(job: Callable[..., Any], shared_name: str | None) -> Any:
        from distributed import get_worker
        from threadpoolctl import threadpool_limits

        import manifoldreg

        if (found := getattr(manifoldreg, "__version__", "0.1.0")) != version:
            raise manifoldreg.InputError(
                f"A worker has manifoldreg {found}, and this run {version}. Install the same "
                "version everywhere, and restart the workers."
            )
        with threadpool_limits(1):  # which also makes results the same wherever they are computed
            return job() if shared_name is None else job(get_worker().plugins[shared_name].shared)

    return run
