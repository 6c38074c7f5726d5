"""Let the chapters of one build of the book share the subjects that they simulate."""

import os
from collections.abc import Callable

from joblib import Memory

# The environment variable that names the shared folder, which must not outlive the build.
SHARED_FOLDER = "_MANIFOLDREG_SHARED_FOLDER"


def reused(compute: Callable) -> Callable:
    """`compute`, with its results kept in the shared folder if there is one."""
    return Memory(os.environ.get(SHARED_FOLDER), verbose=0).cache(compute)
