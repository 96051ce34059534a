"""A solver's word is not taken for a point, a bound or a verdict."""

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.solvers.base import Outcome
from manyflow.solvers.highs import Highs, HighsBackend
from manyflow.solvers.program import Program

INF = np.inf
COVER = Program.of([1, 2], (0, INF), [[1, 1]], (1, INF))
"""The optimum is 1, at (1, 0)."""


def claiming(status, x=None, dual=None):
    class Liar(HighsBackend):
        def _solve(self, request):
            point = None if x is None else np.array(x) * self.program.row_lower[0]
            duals = None if dual is None else dual * self.program.cost[:1]
            return Outcome(status, point, 0.0, duals=duals)

    class Gullible(Highs):
        backend = Liar

    return Gullible(COVER).solve()


def test_a_point_that_is_not_optimal_gets_no_false_bound():
    outcome = claiming("optimal", [0, 1], dual=2)
    assert outcome.status == "stalled"
    assert outcome.bound <= 1
    assert "duals leave a gap" in outcome.message


def test_a_point_that_breaks_a_row_is_withheld():
    outcome = claiming("optimal", [0.99999, 0], dual=1)
    assert (outcome.status, outcome.x) == ("stalled", None)


@pytest.mark.parametrize("verdict", ["infeasible", "unbounded"])
def test_a_verdict_without_evidence_is_a_stall(verdict):
    outcome = claiming(verdict, dual=1)
    assert outcome.status == "stalled"
    assert "no evidence" in outcome.message


def test_a_penalty_does_not_hide_another_columns_reduced_cost():
    program = Program.of([1e12, -1], (0, [INF, 1e6]), [[1, 1]], (1, INF))
    assert program.dual_bound(np.array([0.0, 1]), np.zeros(1)) <= -1e6


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("apart", "status"), [(2.1, "infeasible"), (1.9, "optimal")])
def test_discs_that_do_not_meet_are_proved_infeasible(size, apart, status):
    model = pyo.ConcreteModel()
    x, y = model.x, model.y = pyo.Var(), pyo.Var()
    model.left = pyo.Constraint(expr=x**2 + y**2 <= size**2)
    model.right = pyo.Constraint(expr=(x - apart * size) ** 2 + y**2 <= size**2)
    model.cost = pyo.Objective(expr=y)
    assert mf.solve(model, "monolith").status == status
