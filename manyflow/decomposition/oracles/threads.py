"""The threads that the oracles of a run share."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager


@contextmanager
def oracle_threads(workers: int) -> Iterator[Callable]:
    """A threaded `map`. BLAS gets one thread, since its idle ones spin and would take the cores."""
    from scipy import linalg  # noqa: F401  (It brings a BLAS of its own.)
    from threadpoolctl import threadpool_limits

    with ThreadPoolExecutor(workers) as pool, threadpool_limits(1, "blas"):
        yield pool.map
