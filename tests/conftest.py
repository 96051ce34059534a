import gc
import os
import sys

import pytest

from manyflow.cli.main import main

os.environ["MPLBACKEND"] = "agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Its idle threads spin, and starve the other workers.


def pytest_collection_finish():
    """Modules and tests stay to the end, so the collector need not go over them again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(params=["built at once", "built late"])
def late(request, monkeypatch):
    """Whether a small model's commodities are built only when they are touched."""
    if request.param == "built late":
        monkeypatch.setattr("manyflow.program.declaration._BUILT_AT_ONCE", 0)
    return request.param == "built late"


@pytest.fixture
def run(monkeypatch, capsys):
    """The command line in this process: its exit code, stdout and stderr."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["manyflow", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run
