"""HiGHS's pool of threads. It keeps one for each calling thread, at the size it first had."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import highspy


class _Pool(threading.local):
    size: int | None = None
    in_use = False


_pool = _Pool()


@contextmanager
def pool_of(threads: int | None, integer: bool) -> Iterator[int]:
    """Makes room for a pool of this size, and gives the value for HiGHS's option `threads`."""
    if _pool.in_use:  # A solve inside a callback shares the pool.
        yield 0
        return
    # The simplex method is serial, so any pool will do. Zero is HiGHS's own choice.
    size = threads or (0 if integer else 1 if _pool.size is None else _pool.size)
    if size != _pool.size:
        discard_pool()
    _pool.size, _pool.in_use = size, True
    try:
        yield size
    finally:
        _pool.in_use = False


def discard_pool(wait: bool = False) -> None:
    highspy.Highs.resetGlobalScheduler(wait)


def _before_fork() -> None:
    """A child would wait for ever on workers that it does not inherit."""
    if not _pool.in_use:
        discard_pool(wait=_pool.size is not None)
        _pool.size = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)
