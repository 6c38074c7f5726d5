"""Keep BLAS to one thread, which is faster on small matrices and gives the same result anywhere."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


def one_blas_thread() -> AbstractContextManager:
    return _loaded_libraries().limit(limits=1)


@cache
def _loaded_libraries() -> ThreadpoolController:
    """The search for them takes longer than a small fit, so it is done once."""
    import scipy.linalg  # noqa: F401  (SciPy loads a BLAS of its own, beside NumPy's)

    return ThreadpoolController()
