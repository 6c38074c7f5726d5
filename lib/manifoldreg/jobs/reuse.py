"""Let the chapters of one build of the book share the subjects that they simulate."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from manifoldreg.jobs.store import Store
from manifoldreg.stamps import stamp_of

# The environment variable that names the shared folder. The folder must not outlive the build,
# since a stamp covers the inputs but not the code.
SHARED_FOLDER = "_MANIFOLDREG_SHARED_FOLDER"


def reused(compute: Callable[..., np.ndarray], *inputs: Any) -> np.ndarray:
    """`compute(*inputs)`, unless a process that shares the folder has computed it already."""
    if SHARED_FOLDER not in os.environ:
        return compute(*inputs)
    store = Store(Path(os.environ[SHARED_FOLDER]))
    stamp = stamp_of([compute.__name__, inputs])
    if stored := store.finished(stamp, stamp):
        arrays, _ = stored
        return arrays["result"]
    result = compute(*inputs)
    store.write(stamp, stamp, ({"result": result}, {}))
    return result
