"""A solve in a child process, which can be ended in the middle of a long factorisation."""

import math
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import replace
from typing import IO

from manyflow.errors import SolverError
from manyflow.solvers.base import WATCH_INTERVAL, Backend, Outcome, Request

LARGE = 100_000
"""From this many entries, one step of an interior-point method may take seconds."""

Report = tuple[bool, Outcome | Exception]
"""Whether the solve has ended, and its best so far or what it raised."""


def is_needed(backend: Backend, request: Request) -> bool:
    if backend.keeps_basis or (request.watch is None and request.time_limit == math.inf):
        return False
    nonlinear = backend.program.nonlinear
    lengths = nonlinear.combinations.indptr[1:] - nonlinear.combinations.indptr[:-1]
    return backend.program.matrix.nnz + (lengths.astype(float) ** 2).sum() >= LARGE


def solve(backend: Backend, request: Request) -> Outcome:
    """The answer, or the best that was reported when the time ran out or the watcher said stop."""
    deadline, best = time.perf_counter() + request.time_limit, Outcome("stalled")
    if request.time_limit <= 0:
        return Outcome("time_limit")
    job = (backend, replace(request, watch=None, better=None))
    reports: queue.SimpleQueue[Report] = queue.SimpleQueue()
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        start_new_session=True,  # Ctrl-C is for the parent to handle.
    )
    relay = threading.Thread(target=_relay, args=(job, process.stdin, process.stdout, reports))
    relay.start()
    try:
        while time.perf_counter() < deadline:
            with suppress(queue.Empty):
                ended, report = reports.get(timeout=WATCH_INTERVAL)
                if isinstance(report, Exception):
                    raise report
                if ended:
                    return report
                best = report
            if request.watch is not None and request.watch(best):
                return replace(best, status="interrupted")
        return replace(best, status="time_limit")
    finally:
        process.kill()
        process.wait()
        relay.join()


def _relay(
    job: object, to_child: IO[bytes], from_child: IO[bytes], reports: queue.SimpleQueue[Report]
) -> None:
    try:
        with to_child, from_child:
            pickle.dump(job, to_child, pickle.HIGHEST_PROTOCOL)
            to_child.flush()
            while True:
                reports.put(pickle.load(from_child))
    except (EOFError, OSError, pickle.UnpicklingError):
        reports.put((True, SolverError("the solver's process died; it may have run out of memory")))
    except Exception as error:
        reports.put((True, error))


def serve() -> None:
    """The child's side. It ends by itself if the parent has gone."""
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a solver prints must stay out of the reports.
    backend, request = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_exit_with_parent, daemon=True).start()

    def report(outcome: Outcome | Exception, ended: bool = False) -> bool:
        pickle.dump((ended, outcome), channel, pickle.HIGHEST_PROTOCOL)
        channel.flush()
        return False

    try:
        report(backend.solve(replace(request, watch=report, time_limit=math.inf)), ended=True)
    except Exception as error:
        report(error, ended=True)


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)
