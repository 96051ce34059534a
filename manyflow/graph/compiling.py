"""How kernels are compiled and cached, and how long that has taken."""

import gc
import sys
import threading
import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, update_wrapper
from pathlib import Path
from typing import TypeVar, cast

import numba
from numba.core import event, types
from numba.core.registry import CPUDispatcher

from manyflow.errors import notice
from manyflow.graph.kernel_cache import KernelCache

F = TypeVar("F", bound=Callable[..., object])

_SECONDS_BETWEEN_NOTICES = 3.0
_stamps: dict[str, int] = {}
entries: list[CPUDispatcher] = []
"""The kernels that Python has called so far."""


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
    if numba.config.DISABLE_JIT:
        return function
    options |= {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(F, update_wrapper(_Kernel(function, options), function))


class _Kernel:
    """Only a call from Python needs code that unpacks Python's objects, which takes longer to
    compile than most kernels do. A call from another kernel links in the bare function."""

    def __init__(self, function: Callable[..., object], options: Mapping[str, object]) -> None:
        self._function, self._options = function, options

    def __call__(self, *arguments: object, **keywords: object) -> object:
        return self._entry(*arguments, **keywords)

    @cached_property
    def _entry(self) -> CPUDispatcher:
        entry = CPUDispatcher(self._function, targetoptions=dict(self._options))
        entry._cache = KernelCache(self._function)
        entries.append(entry)
        return entry

    @cached_property
    def _linked(self) -> CPUDispatcher:
        return _Linked(self._function, targetoptions={**self._options, "no_cpython_wrapper": True})

    @property
    def _numba_type_(self) -> types.Type:
        return self._linked._numba_type_


class _Linked(CPUDispatcher):
    """Numba would compile it again for an argument that is a constant, or a narrower integer."""

    def get_call_template(self, arguments: Sequence[types.Type], keywords: Mapping) -> tuple:
        plain = [types.unliteral(argument) for argument in arguments]
        if self.targetoptions.get("forceinline"):  # LLVM then sees the narrow type all the same.
            plain = [types.int64 if own in (types.uint16, types.uint32) else own for own in plain]
        return super().get_call_template(tuple(plain), keywords)


def _stamp(name: str) -> int:
    """A checksum of a module's source and of the kernel modules that it imports from."""
    if name not in _stamps:
        module = sys.modules[name]
        sources = {getattr(value, "__module__", None) for value in vars(module).values()}
        imported = sum(stamp for source, stamp in _stamps.items() if source in sources)
        _stamps[name] = zlib.crc32(Path(str(module.__file__)).read_bytes(), imported % 2**32)
    return _stamps[name]


class _Compilation(event.Listener):
    """Tells how compiling gets on, and adds up the time for which Numba is at work, compiling or
    loading from its cache. Python collects no garbage meanwhile, which saves a tenth."""

    def __init__(self) -> None:
        self._spent, self.count = 0.0, 0
        self._lock, self._depth, self._began = threading.Lock(), 0, 0.0
        self._told, self._was_collecting = 0.0, False

    @property
    def seconds(self) -> float:
        """With the work that another thread has under way."""
        with self._lock:
            return self._spent + (time.perf_counter() - self._began if self._depth else 0)

    def on_start(self, work: event.Event) -> None:
        is_ours = work.kind == "numba:compile" and _is_kernel(work.data["dispatcher"])
        with self._lock:
            self._began = self._began if self._depth else time.perf_counter()
            self._depth += 1
            if is_ours and gc.isenabled():
                self._was_collecting = True
                gc.disable()
        if is_ours:
            self._tell()
            self.count += 1

    def on_end(self, work: event.Event) -> None:
        with self._lock:
            self._depth -= 1
            self._spent += 0 if self._depth else time.perf_counter() - self._began
            if self._was_collecting and not self._depth:
                self._was_collecting = False
                gc.enable()

    def _tell(self) -> None:
        if not self.count:
            notice("Compiling kernels; later runs will reuse them.")
        elif self.seconds > self._told + _SECONDS_BETWEEN_NOTICES:
            self._told = self.seconds
            notice(f"Compiling kernels: {self.count} in {self._told:.0f} s so far.")


def _is_kernel(dispatcher: CPUDispatcher) -> bool:
    return isinstance(dispatcher, _Linked) or dispatcher in entries


compilation = _Compilation()
for _kind in ("numba:compile", "numba:compiler_lock"):
    event.register(_kind, compilation)
