"""Run a notebook with papermill, in this environment's own Python."""

import json
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import papermill
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode
from traitlets.config import Config

from manifoldreg.errors import InputError

_KERNEL = "manifoldreg-own"
_LONGEST_SOCKET_FOLDER = 85


@contextmanager
def own_kernel(environment: dict[str, str] | None = None) -> Iterator[None]:
    """Offer a kernel for this interpreter; the user's "python3" may belong to another."""
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    quiet = ["--log-level=CRITICAL", "--HistoryManager.enabled=False"]
    specification: dict[str, Any] = {
        "argv": command + quiet,
        "display_name": "Python 3",
        "language": "python",
    }
    # As in ipykernel's own specification. Without it, older versions print a debugger's warning.
    specification["env"] = {"PYDEVD_DISABLE_FILE_VALIDATION": "1"} | (environment or {})
    previous = os.environ.get("JUPYTER_PATH")
    with TemporaryDirectory() as folder:
        path = Path(folder, "kernels", _KERNEL, "kernel.json")
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(specification))
        os.environ["JUPYTER_PATH"] = os.pathsep.join(filter(None, [folder, previous]))
        try:
            yield
        finally:
            os.environ.pop("JUPYTER_PATH")
            if previous is not None:
                os.environ["JUPYTER_PATH"] = previous


def execute(notebook: NotebookNode, output: Path, values: dict[str, Any], **options: Any) -> None:
    """Run inside `own_kernel`. `output` holds the notebook as far as it got, even on failure."""
    for name in ("papermill", "traitlets", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        with TemporaryDirectory() as sockets:
            papermill.execute_notebook(
                notebook,
                output,
                values,
                kernel_name=_KERNEL,
                progress_bar=False,
                config=_without_ports(sockets),
                **options,
            )
    except papermill.PapermillExecutionError as error:
        is_ours = error.ename in ("InputError", "RankError")
        message = error.evalue if is_ours else f"{error.ename}: {error.evalue}"
        raise InputError(message) from error
    except DeadKernelError as error:
        raise InputError(
            "Python was killed while running the chapter. If memory ran out, lower n_jobs."
        ) from error


def _without_ports(folder: str) -> Config:
    """Talk to the kernel through sockets in `folder`.

    Jupyter picks free TCP ports and lets them go before the kernel binds them, so another
    program can take one. The kernel then dies, or prints a traceback and goes on.
    """
    if os.name != "posix" or len(folder) > _LONGEST_SOCKET_FOLDER:
        return Config()
    return Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}})


def tidy(notebook: NotebookNode) -> NotebookNode:
    """Drop progress bars and papermill's records, and name the standard kernel again."""
    notebook.metadata.pop("papermill", None)
    standard = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook.metadata["kernelspec"] = notebook.metadata.get("kernelspec", {}) | standard
    for cell in notebook.cells:
        cell.metadata.pop("papermill", None)
        cell.metadata.pop("execution", None)
        if cell.cell_type == "code":
            for output in cell.outputs:
                if output.get("name") == "stderr":
                    # A progress bar redraws its line after a carriage return.
                    lines = output.text.split("\n")
                    output.text = "\n".join(line for line in lines if "\r" not in line)
            cell.outputs = [out for out in cell.outputs if "text" not in out or out.text.strip()]
    return notebook
