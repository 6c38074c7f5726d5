"""Start the book's kernels as forks of one process, which has done the slow imports for them all.

That process runs no chapter itself, so no chapter can leave anything behind for the next.
"""

import gc
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path
from threading import Thread
from typing import Any

from ipykernel.kernelapp import IPKernelApp
from jupyter_client import AsyncKernelManager, LocalProvisioner

_IMPORTED_ONCE = [
    __name__,
    "ipykernel.debugger",
    "manifoldreg.cohort.build",
    "manifoldreg.plotting.scores",
    "manifoldreg.simulation.examples",
    "manifoldreg.study.benchmark",
]
_BEFORE_IMPORTS = {
    "MPLBACKEND": "module://matplotlib_inline.backend_inline",  # as a kernel would set it
    # A kernel is short-lived, so it keeps the memory that it frees, which is quicker to use again.
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**32),
}


def warm_kernel_options() -> dict[str, Any]:
    """Options for papermill, whose `cwd` must be a temporary folder."""
    if sys.platform != "linux":  # elsewhere it is not safe to fork after those imports
        return {}
    return {"kernel_manager_class": _ForkingManager, "shutdown_kernel": "immediate"}


class _ForkingManager(AsyncKernelManager):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.provisioner = _ForkingProvisioner(kernel_spec=self.kernel_spec, parent=self)


class _ForkingProvisioner(LocalProvisioner):
    """A provisioner is the part of Jupyter that starts and stops a kernel's process."""

    process: Any

    async def launch_kernel(self, cmd: list[str], **options: Any) -> Any:
        os.environ |= _BEFORE_IMPORTS | options["env"]
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_IMPORTED_ONCE)
        arguments = cmd[cmd.index("-f") :]
        self.process = context.Process(target=_run_kernel, args=(arguments, options["env"]))
        self.process.start()
        return self.connection_info

    async def poll(self) -> int | None:
        return self.process.exitcode if self.process else 0

    async def wait(self) -> None:
        self.process.join()
        self.process = None

    async def send_signal(self, signum: int) -> None:
        os.kill(self.process.pid, signum)


def _run_kernel(arguments: list[str], environment: dict[str, str]) -> None:
    import pandas as pd

    # These three settings are as in a kernel that starts afresh.
    os.environ |= environment
    pd.options.display.max_columns = 20
    multiprocessing.set_start_method(None, force=True)

    tempfile.tempdir = str(Path.cwd())  # as a fork does not remove its temporary files at exit
    gc.freeze()  # or each search for garbage would copy all the imported modules
    Thread(target=_end_with_parent, daemon=True).start()
    IPKernelApp.launch_instance(arguments)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
