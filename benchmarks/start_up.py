"""The first answer: compiling from a checkout, a wheel's kernels, and what portable code loses."""

import os
import shutil
import sys
import zipfile
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks import common, pages
from benchmarks.common import Rows, Run, Unavailable, data, table

_TASKS = {"routing": ("tntp/Chicago-Sketch", 1e-10), "design": ("canad/c37.dow", 0.03)}
_PROGRAM = """
import manyflow as mf
problem = mf.read({!r})
solve = lambda: mf.solve(problem, gap={}, threads={}).seconds
solve()
print(min((solve() for _ in range({})), default=0))
"""


def _run(task: str, checkout: Path, cache: Path, repeats: int = 0) -> common.Process:
    name, gap = _TASKS[task]
    program = _PROGRAM.format(str(data(name)), gap, common.THREADS, repeats)
    settings = [f"NUMBA_CACHE_DIR={cache}", f"PYTHONPATH={checkout}"]
    return common.run_process(
        [shutil.which("env"), *settings, sys.executable, "-c", program], cache
    )


@table
def first_answer(run: Run) -> Rows:
    wheels = sorted((pages.ROOT / "dist").glob("*.whl"), key=os.path.getmtime)
    if not wheels or run.release is None:
        raise Unavailable("it needs `make wheel` and --release")
    yield [
        "A whole process",
        "The release, first, s",
        "A checkout, first, s",
        "A wheel, first, s",
        "Later, s",
        "A wheel's solve over a checkout's",
    ]
    with TemporaryDirectory() as name:
        zipfile.ZipFile(wheels[-1]).extractall(unpacked := Path(name, "wheel"))
        common.run_process([sys.executable, "-m", "compileall", "-q", unpacked])  # As pip does.
        places = [
            (own, Path(name, str(n))) for n, own in enumerate((run.release, pages.ROOT, unpacked))
        ]
        for _, cache in places:
            cache.mkdir()
        for task in _TASKS:
            firsts = [_run(task, *place).seconds for place in places]
            later = median(_run(task, *places[1]).seconds for _ in range(3))
            turns = [
                [float(_run(task, *place, 5).output.split()[0]) for place in places[1:]]
                for _ in range(3)
            ]
            yield [task, *firsts, later, median(wheel / native for native, wheel in turns)]
