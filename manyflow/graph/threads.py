"""The threads that the oracles of a run share."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, partial
from itertools import pairwise
from typing import TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")

_MOST_TASKS = 64


def threaded_map(workers: int) -> Callable:
    """A `map` in which the caller works too, so that short tasks need not wait for a thread."""
    return partial(_shared_map, workers - 1) if workers > 1 else map


@cache  # To start threads for each solve would cost as much as a round on a small network.
def _pool(helpers: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, "manyflow")


def _shared_map(helpers: int, task: Callable, items: Iterable) -> list:
    waiting = list(enumerate(items))[::-1]
    answers: list[object] = [None] * len(waiting)

    def work() -> None:
        while waiting:
            try:
                number, item = waiting.pop()
            except IndexError:  # Another thread took the last one.
                return
            answers[number] = task(item)

    pool = _pool(helpers, os.getpid())  # A forked process has none of its parent's threads.
    started = [pool.submit(work) for _ in range(min(helpers, len(waiting) - 1))]
    try:
        work()
    finally:
        waiting.clear()
        running = [helper for helper in started if not helper.cancel()]
        wait(running)
    for helper in running:
        helper.result()
    return answers


@contextmanager
def oracle_threads(workers: int) -> Iterator[Callable]:
    """For methods that use BLAS, whose idle threads spin and would take the oracle's cores."""
    from scipy import linalg  # noqa: F401  (It brings a BLAS of its own.)

    with threadpool_limits(1, "blas"):
        yield threaded_map(workers)


def in_slices(task: Callable[[int, int], T], count: int, tasks: int, threaded: Callable) -> list[T]:
    """`task(first, last)` on about so many slices of a range, with the answers in order.

    The slices depend on the work alone, so the number of threads never changes a sum.
    """
    tasks = min(tasks - tasks % 2, count, _MOST_TASKS)
    if tasks <= 1:
        return [task(0, count)]
    cuts = [count * part // tasks for part in range(tasks + 1)]
    return list(threaded(lambda ends: task(*ends), pairwise(cuts)))
