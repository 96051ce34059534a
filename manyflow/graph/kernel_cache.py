"""Where compiled kernels come from: Numba's cache on disk, or the ones that a wheel carries."""

import pickle
import platform
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite.binding
import numba
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

CARRIED = Path(__file__).with_name("compiled")

# On x86 a wheel's kernels use AVX2, which processors have had since 2013.
_X86 = platform.machine().lower() in ("x86_64", "amd64")
PORTABLE_PROCESSOR = "x86-64-v3" if _X86 else "generic"
_FEATURES = ("avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave") if _X86 else ()


class KernelCache(NullCache):
    """The user's own compiled code comes first, since it is for this very processor.

    Numba's own way to load imports all that it would need to compile, which takes a third of a
    second. Loading needs only its runtime.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        self._function, self._on_disk = function, None
        with suppress(RuntimeError):  # No folder can be written to.
            self._on_disk = FunctionCache(function)

    def load_overload(self, types: tuple, context: BaseContext) -> CompileResult | None:
        rtsys.initialize(context)
        found = None
        if self._on_disk is not None:
            with suppress(OSError):
                found = self._on_disk._load_overload(types, context)
        return self._carried(types, context) if found is None else found

    def save_overload(self, types: tuple, compiled: CompileResult) -> None:
        if self._on_disk is not None:
            with suppress(OSError):
                self._on_disk.save_overload(types, compiled)

    def _carried(self, types: tuple, context: BaseContext) -> CompileResult | None:
        try:
            data = zlib.decompress(_place(self._function, types).read_bytes())
        except (OSError, zlib.error):
            return None
        return CompileResult._rebuild(context, *pickle.loads(data)) if _is_fit() else None


def carry(function: Callable[..., object], types: tuple, compiled: CompileResult) -> None:
    """Put a kernel into the package. It must just have been compiled for `PORTABLE_PROCESSOR`."""
    if numba.config.CPU_NAME != PORTABLE_PROCESSOR or numba.config.CPU_FEATURES:
        raise RuntimeError(f"set NUMBA_CPU_NAME={PORTABLE_PROCESSOR} and NUMBA_CPU_FEATURES=''")
    (path := _place(function, types)).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(zlib.compress(dumps(compiled._reduce())))


def _place(function: Callable[..., object], types: tuple) -> Path:
    """Compiled code fits one platform, and one version each of Python, Numba
    and LLVM. A kernel's name ends in a checksum of its source."""
    python = sys.implementation.cache_tag + getattr(sys, "abiflags", "")
    system = f"{sys.platform}-{platform.machine()}"
    folder = f"{python}-{system}-numba{numba.__version__}-llvmlite{llvmlite.__version__}"
    return CARRIED / folder / f"{function.__qualname__}-{zlib.crc32(str(types).encode()):08x}.bin"


@cache
def _is_fit() -> bool:
    """Whether this processor can run them. Whoever tells Numba how to compile gets just that."""
    if numba.config.CPU_NAME is not None or numba.config.BOUNDSCHECK:
        return False
    has = llvmlite.binding.get_host_cpu_features() if _FEATURES else {}
    return all(has.get(feature) for feature in _FEATURES)
