"""How kernels are compiled and cached, and how long that has taken."""

import sys
import threading
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numba
from numba.core import event

from manyflow.errors import notice

F = TypeVar("F", bound=Callable[..., object])

_stamps: dict[str, int] = {}
_kernels: set[Callable[..., object]] = set()


def kernel(function: F) -> F:
    """Compile on first use and cache on disk. Kernels release the GIL, so threads can run them."""
    return _compile(function)


def inner(function: F) -> F:
    """A kernel that allocates nothing, and so need not count references to its arrays."""
    return _compile(function, _nrt=False)


def inlined(function: F) -> F:
    """An inner kernel that is called once per link or node."""
    return _compile(function, _nrt=False, forceinline=True)


def vectorised(function: F) -> F:
    """An inner kernel whose sums may be regrouped, so that they can use vector instructions.

    A loop that sums must not also write to an array. Such a loop is compiled twice, and the arrays'
    addresses decide which version runs, so its rounding would differ from one run to the next.
    """
    return _compile(function, _nrt=False, fastmath={"reassoc", "contract"})


def _compile(function: F, **options: object) -> F:
    # Numba checks a cached kernel against its own file only. A stamp in the name, which names
    # the cache file, also retires it when a kernel that it calls has changed.
    function.__qualname__ += f"_{_stamp(function.__module__):08x}"
    options |= {"nogil": True}
    try:
        compiled = numba.njit(function, cache=True, error_model="numpy", **options)
    except RuntimeError:  # No folder can be written to.
        compiled = numba.njit(function, error_model="numpy", **options)
    _kernels.add(compiled)
    return compiled


def _stamp(name: str) -> int:
    """A checksum of a module's source and of the kernel modules that it imports from."""
    if name not in _stamps:
        module = sys.modules[name]
        sources = {getattr(value, "__module__", None) for value in vars(module).values()}
        imported = sum(stamp for source, stamp in _stamps.items() if source in sources)
        _stamps[name] = zlib.crc32(Path(str(module.__file__)).read_bytes(), imported % 2**32)
    return _stamps[name]


class _Compilation(event.Listener):
    """Says once that kernels are being compiled, and adds up the time for which Numba is at work,
    compiling or loading from its cache."""

    def __init__(self) -> None:
        self._spent, self.count = 0.0, 0
        self._lock, self._depth, self._began = threading.Lock(), 0, 0.0

    @property
    def seconds(self) -> float:
        """With the work that another thread has under way."""
        with self._lock:
            return self._spent + (time.perf_counter() - self._began if self._depth else 0)

    def on_start(self, work: event.Event) -> None:
        with self._lock:
            self._began = self._began if self._depth else time.perf_counter()
            self._depth += 1
        if work.kind == "numba:compile" and work.data["dispatcher"] in _kernels:
            if not self.count:
                notice("Compiling kernels; later runs will reuse them.")
            self.count += 1

    def on_end(self, work: event.Event) -> None:
        with self._lock:
            self._depth -= 1
            self._spent += 0 if self._depth else time.perf_counter() - self._began


compilation = _Compilation()
for _kind in ("numba:compile", "numba:compiler_lock"):
    event.register(_kind, compilation)
