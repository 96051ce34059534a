import pytest

from manyflow.solvers import SOLVERS


@pytest.fixture(params=SOLVERS)
def name(request):
    if request.param == "gurobi":
        pytest.importorskip("gurobipy")
    return request.param
