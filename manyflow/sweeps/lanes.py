"""Runs of tasks in which each starts from the last, side by side on an executor."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike

from manyflow.search.result import Result

Start = Result | ArrayLike | None


class Solved(NamedTuple):
    result: Result
    subject: str
    """The digest of what was solved, if the result is to be stored."""


@dataclass
class Lane:
    waiting: deque[int]
    start: Start
    executor: Executor | None
    is_own: bool = False
    """Whether the executor is a process that serves this lane alone."""

    def isolate(self) -> None:
        self.close()
        spawning = multiprocessing.get_context("spawn")
        self.executor, self.is_own = ProcessPoolExecutor(1, spawning, _follow_parent), True

    def close(self) -> None:
        if self.is_own and self.executor is not None:
            self.executor.shutdown(cancel_futures=True)


def run_lanes(
    task: Callable[[int], Callable[[Start], Solved]], lanes: Sequence[Lane]
) -> Iterator[tuple[int, Solved | BaseException]]:
    """Each task's number with its result or its exception, as it ends.

    A process that dies breaks its whole pool. Each lane of that pool then gets a process of its
    own and tries again, so that only the task to blame fails.
    """
    running: dict[Future, Lane] = {}

    def submit(lane: Lane) -> None:
        future: Future = Future()
        try:
            if lane.executor is None:
                future.set_result(task(lane.waiting[0])(lane.start))
            else:
                future = lane.executor.submit(task(lane.waiting[0]), lane.start)
        except Exception as error:
            future.set_exception(error)
        running[future] = lane

    try:
        for lane in lanes:
            submit(lane)
        while running:
            future = wait(running, return_when=FIRST_COMPLETED).done.pop()
            lane = running.pop(future)
            error = (
                RuntimeError("the executor cancelled it")
                if future.cancelled()
                else future.exception()
            )
            innocent = isinstance(error, BrokenExecutor) and not lane.is_own
            if isinstance(error, BrokenExecutor):
                lane.isolate()
            if not innocent:
                outcome = future.result() if error is None else error
                yield lane.waiting.popleft(), outcome
                if isinstance(outcome, Solved) and outcome.result.objective is not None:
                    lane.start = outcome.result
            if lane.waiting:
                submit(lane)
    finally:
        for future in running:
            future.cancel()
        for lane in lanes:
            lane.close()


def _follow_parent() -> None:
    """In a worker: Ctrl-C between tasks is for the parent, and the parent's end is the worker's."""

    def watch() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
