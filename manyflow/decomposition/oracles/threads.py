"""The threads that the oracles of a run share."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

_MOST_TASKS = 64


@contextmanager
def threaded_map(workers: int) -> Iterator[Callable]:
    with ThreadPoolExecutor(workers) as pool:
        yield pool.map if workers > 1 else map


@contextmanager
def oracle_threads(workers: int) -> Iterator[Callable]:
    """For methods that use BLAS, whose idle threads spin and would take the oracle's cores."""
    from scipy import linalg  # noqa: F401  (It brings a BLAS of its own.)
    from threadpoolctl import threadpool_limits

    with threaded_map(workers) as threaded, threadpool_limits(1, "blas"):
        yield threaded


def in_slices(
    task: Callable[[int, int], Any], count: int, tasks: int, threaded: Callable
) -> list[Any]:
    """`task(first, last)` on about so many slices of a range, with the answers in order.

    The slices depend on the work alone, so the number of threads never changes a sum.
    """
    tasks = min(tasks, count, _MOST_TASKS)
    if tasks <= 1:
        return [task(0, count)]
    cuts = [count * part // tasks for part in range(tasks + 1)]
    return list(threaded(lambda ends: task(*ends), pairwise(cuts)))
