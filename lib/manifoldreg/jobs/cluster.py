"""Run functions on a Dask cluster, and yield their results as they finish."""

import logging
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any
from uuid import uuid4

import manifoldreg
from manifoldreg.errors import InputError

_DIED = "It killed every Dask worker that tried it. Give them more memory, then run again."


def run_on_dask(
    work: Mapping[str, Callable], scheduler: str, shared: Any
) -> Generator[tuple[str, Any]]:
    """`run_all` on Dask. Each worker, even one that joins later, gets `shared` once."""
    runner = _checked_runner(manifoldreg.__version__)
    plugin = f"manifoldreg-{uuid4().hex}"  # other runs may use the same cluster
    with _connected(scheduler) as client:
        from distributed import KilledWorker, WorkerPlugin, as_completed

        # Dask sends a plugin to every worker, where it holds the jobs' arguments.
        class Holder(WorkerPlugin):
            def __init__(self, arguments: list[Any]) -> None:
                self.arguments = arguments

        # An empty job on every worker shows a wrong version before any work is sent.
        client.run(runner, lambda: None, None)
        client.register_plugin(Holder([] if shared is None else [shared]), plugin)
        try:
            # Dask must not reuse a result, as the files behind a job may have changed.
            names = {client.submit(runner, work[name], plugin, pure=False): name for name in work}
            for future in as_completed(list(names), loop=client.loop):
                try:
                    result = future.result()
                except KilledWorker:
                    result = _DIED
                future.release()  # so that the cluster does not keep every result in memory
                yield names.pop(future), result
        finally:
            if client.status == "running":
                with suppress(OSError):
                    client.unregister_worker_plugin(plugin)


@contextmanager
def _connected(scheduler: str) -> Iterator[Any]:
    """A Dask client, whose failures are turned into messages."""
    try:
        from distributed.client import Client, ClosedClientError
        from distributed.comm import CommClosedError
    except ImportError as error:
        raise InputError("scheduler needs Dask. Run: pip install distributed") from error
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}. Check the address.") from error
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # it would log a page about what the error says in a line
    try:
        yield client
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
        client.close()
        logger.setLevel(level)


def _checked_runner(version: str) -> Callable:
    """A function that runs a job on one thread, unless the worker has another `version`."""

    # A local function travels by value, so that a worker with any release can run it.
    def run(job: Callable, plugin: str | None) -> Any:
        from distributed import get_worker
        from threadpoolctl import threadpool_limits

        import manifoldreg

        installed = manifoldreg.__version__
        if installed != version:
            raise manifoldreg.InputError(
                f"A worker has manifoldreg {installed}, and this run {version}. Install the same "
                "version everywhere, and restart the workers."
            )
        with threadpool_limits(1):
            return job(*get_worker().plugins[plugin].arguments) if plugin else job()

    return run
