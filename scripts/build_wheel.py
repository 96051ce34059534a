"""Build a wheel in dist/ that carries kernels for this Python, this Numba and this platform.

They are compiled in a copy of the source, so that nothing compiled lands in the checkout.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from manyflow.graph.kernel_cache import PORTABLE_PROCESSOR

ROOT = Path(__file__).resolve().parents[1]
CARRY = """
import manyflow
from manyflow.graph import compiling, kernel_cache

manyflow.compile_kernels()
for entry in compiling.entries:
    for types, compiled in entry.overloads.items():
        kernel_cache.carry(entry.py_func, types, compiled)
"""

with TemporaryDirectory() as folder:
    copy = Path(folder, "source")
    shutil.copytree(
        ROOT / "manyflow", copy / "manyflow", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    portable = {
        "NUMBA_CPU_NAME": PORTABLE_PROCESSOR,
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(Path(folder, "cache")),
        "PYTHONPATH": str(copy),
    }
    subprocess.run([sys.executable, "-c", CARRY], cwd=copy, env=os.environ | portable, check=True)
    build = ["pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", ROOT / "dist", copy]
    subprocess.run([sys.executable, "-m", *map(str, build)], check=True)
