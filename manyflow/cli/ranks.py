"""The command line under `mpiexec`: one rank speaks, and an error on any ends them all."""

import os
import sys
import time
from functools import cache
from typing import TYPE_CHECKING, NoReturn

from manyflow.errors import InputError, optional

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK")
_PATIENCE = 2.0  # Seconds to wait for the other ranks to meet the same error.


def launched() -> int:
    """How many ranks the launcher has started, or 0 without one."""
    return next((int(os.environ[name]) for name in _SIZES if name in os.environ), 0)


def is_first() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in _RANKS)


@cache
def _joined() -> tuple["Intracomm", "Intracomm"]:
    """The communicator of the run, and a second one that is for errors alone."""
    comm = optional("mpi4py.MPI", "mpi", "running under mpiexec").COMM_WORLD
    if comm.size != launched():
        raise InputError("mpi4py uses another MPI library than this mpiexec; use the matching one")
    return comm, comm.Dup()


def keep_quiet() -> None:
    sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: PTH123, SIM115


def world() -> "Intracomm | None":
    return _joined()[0] if launched() > 1 else None


def fail(message: str, code: int) -> NoReturn:
    """If all ranks fail, the first says why. A rank that fails alone says so and ends the rest."""
    if _joined.cache_info().currsize:
        comm, errors = _joined()
        everyone, deadline = errors.Ibarrier(), time.monotonic() + _PATIENCE
        while not everyone.Test():
            if time.monotonic() > deadline:
                print(f"error on rank {comm.rank}: {message}", file=sys.__stderr__, flush=True)
                time.sleep(0.2)  # The launcher drops what it has not yet passed on.
                comm.Abort(code)
            time.sleep(0.01)
    if is_first():
        print(f"error: {message}", file=sys.stderr)
    sys.exit(code)
