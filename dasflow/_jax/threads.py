"""Keep LAPACK's threads out of small factorisations.

On a CPU, XLA calls SciPy's LAPACK. Its idle threads spin between calls and fight XLA's own, and
those of any other process. They gain nothing on small matrices, so a run switches them off while
it lasts. Code that the user's own `jit` runs later is out of reach.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

# Matrices with a shorter side than this gain nothing from threads.
_LARGE = 512

_lock = threading.Lock()
_runs: list[list[int]] = []  # for each run under way, the libraries' own thread counts


@contextlib.contextmanager
def one_blas_thread(side: int) -> Iterator[None]:
    """For work on matrices with this many rows or columns. Wait for its results inside."""
    if side >= _LARGE:
        yield
        return
    with _lock:
        _runs.append(_runs[0] if _runs else [library.get_num_threads() for library in _libraries()])
        for library in _libraries():
            library.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            counts = _runs.pop()
            for library, count in zip(() if _runs else _libraries(), counts, strict=False):
                library.set_num_threads(count)


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (it loads the library)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers
