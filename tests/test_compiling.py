"""Kernels that a wheel carries are used where they fit, and nowhere else."""

import os
import subprocess
import sys

import pytest

import manyflow as mf
from manyflow.graph import kernel_cache

CALL = """
import pathlib, sys
from manyflow.graph import compiling, kernel_cache, trees
kernel_cache.CARRIED = pathlib.Path(sys.argv[1])
{}
assert list(trees.new_heap(2).position) == [-1, -1]
{}
print(compiling.compilation.count)
"""
CARRY = """
(entry,) = compiling.entries
kernel_cache.carry(entry.py_func, *next(iter(entry.overloads.items())))
"""


def compiles(folder, cache, before="", after="", **variables):
    command = [sys.executable, "-c", CALL.format(before, after), folder / "carried"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / cache), **variables}
    return int(subprocess.check_output(command, env=environment)) > 0


@pytest.mark.skipif(not kernel_cache._is_fit(), reason="this processor takes no carried kernels")
def test_a_carried_kernel_serves_only_where_it_fits(tmp_path):
    portable = {"NUMBA_CPU_NAME": kernel_cache.PORTABLE_PROCESSOR, "NUMBA_CPU_FEATURES": ""}
    assert compiles(tmp_path, "build", after=CARRY, **portable)
    assert not compiles(tmp_path, "new")
    assert compiles(tmp_path, "numba", "kernel_cache.llvmlite.__version__ = '0.1'")
    assert compiles(tmp_path, "processor", "kernel_cache._FEATURES = ('from the future',)")
    next((tmp_path / "carried").rglob("*.bin")).write_bytes(b"damaged")
    assert compiles(tmp_path, "damaged")


def test_nothing_is_compiled_twice():
    mf.compile_kernels("single-paths")
    assert mf.compile_kernels("single-paths") == 0
    with pytest.raises(mf.InputError, match="unknown family 'all'"):
        mf.compile_kernels("all")
