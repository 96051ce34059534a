"""The processes that solve one problem together: this one alone, or the ranks of MPI."""

import time
from typing import Any

import numpy as np

from manyflow.arrays import Floats
from manyflow.errors import InputError


class Team:
    """Every member must make the same calls in the same order. `comm` is from mpi4py, or None."""

    def __init__(self, comm: Any = None) -> None:
        if comm is not None and not hasattr(comm, "Allreduce"):
            raise InputError(f"comm must be an MPI communicator, not {comm!r:.60}")
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self._comm, self._waited, self._since = comm, 0.0, time.perf_counter()

    def sum(self, values: Floats) -> Floats:
        if self.size == 1:
            return values
        total = np.empty_like(values)
        self._wait(self._comm.Allreduce, values, total)
        return total

    def gather(self, item: Any) -> list[Any]:
        """Every member's item."""
        return [item] if self.size == 1 else self._wait(self._comm.allgather, item)

    def first(self, item: Any) -> Any:
        """The first member's item that is not None, so that all take the same decision."""
        return next((found for found in self.gather(item) if found is not None), None)

    def exchange(self, item: Any, partner: int) -> Any:
        return self._wait(self._comm.sendrecv, item, partner, 0, None, partner)

    def busy(self) -> float:
        """The seconds since the last call that were not spent waiting for the others."""
        now = time.perf_counter()
        seconds, self._since, self._waited = now - self._since - self._waited, now, 0.0
        return seconds

    def _wait(self, call: Any, *arguments: Any) -> Any:
        began = time.perf_counter()
        answer = call(*arguments)
        self._waited += time.perf_counter() - began
        return answer
