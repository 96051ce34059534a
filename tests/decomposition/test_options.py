"""Each option of the design methods, path-newton, bilevel and the monolith has its effect."""

from itertools import islice

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition.design import search
from manyflow.decomposition.path_newton import outer_engine
from manyflow.decomposition.path_newton.method import saturated_example
from manyflow.decomposition.relaxations.flow_relaxation import FlowRelaxation
from manyflow.decomposition.relaxations.knapsack import Knapsack
from manyflow.decomposition.relaxations.subgradient import Evaluation, subgradient, volume
from manyflow.program.design_rows import fixed_charge_of
from manyflow.solvers.highs import HighsBackend

DESIGN = "design:7,24,8,capacity=4,fixed=0.1,seed=1"


def oracle_of(relaxation):
    arrays = fixed_charge_of(mf.read(DESIGN).flow_program())
    return Knapsack(arrays) if relaxation == "knapsack" else FlowRelaxation(arrays, relaxation)


def printed_subgradient(oracle, steps, rule, project, warm_start, factor):
    """The values along equations (20) to (23) of Crainic, Frangioni and Gendron."""
    u, d, values = oracle.start * warm_start, 0 * oracle.start, []
    for _ in range(steps):
        value, g, _ = oracle(u)
        values.append(value)
        theta = 0.7 * (rule == "crowder")
        if g @ d < 0 and "camerini" in rule:
            theta = -1.5 * g @ d / (d @ d) if rule == "camerini" else np.sqrt(g @ g / (d @ d))
        d = g + theta * d
        inward = (u > oracle.lower) | (not project)
        step, usable = (v * (inward | (v > 0)) for v in (d, g))
        target = max(values) + (abs(max(values)) or 1)
        length = factor * (target - value) / max(g @ step, usable @ usable / 10)
        u = np.maximum(u + length * step, oracle.lower)
    return values


class TestBounds:
    @pytest.mark.parametrize(
        ("relaxation", "change"),
        [
            ("knapsack", {"rule": "plain"}),
            ("knapsack", {"rule": "camerini"}),
            ("knapsack", {"rule": "modified-camerini"}),
            ("knapsack", {"warm_start": False}),
            ("knapsack", {"factor": 0.02}),
            ("projected", {"project": False}),
        ],
    )
    def test_subgradient_steps_as_printed(self, relaxation, change):
        options = {"rule": "crowder", "project": True, "warm_start": True, "factor": 0.05}
        expected = []
        for given in (options, options | change):
            values = printed_subgradient(oracle_of(relaxation), 10, **given)
            expected.append(np.maximum.accumulate(values))
            method = mf.Subgradient(**given, max_iterations=10)
            result = mf.bound(mf.read(DESIGN), method, relaxation=relaxation)
            assert result.status == "iteration_limit"
            assert result.history.lower_bound.tolist() == pytest.approx(expected[-1])
        assert expected[0] != pytest.approx(expected[1])

    @pytest.mark.parametrize("relaxation", ["knapsack", "shortest-path", "projected", "weak"])
    def test_volume_runs_on_the_relaxation_that_is_named(self, relaxation):
        oracle = oracle_of(relaxation)
        expected = [best.value for best in islice(volume(oracle, oracle.start), 30)]
        result = mf.bound(mf.read(DESIGN), mf.Volume(max_iterations=30), relaxation=relaxation)
        assert result.status == "iteration_limit"
        assert result.history.lower_bound.tolist() == pytest.approx(expected)

    def test_the_volume_algorithms_average_estimates_the_primal_optimum(self):
        class Dual:
            """Of: minimise x over [0, 1], with x >= 0.3. Each relaxed solution is 0 or 1."""

            lower, upper, start = np.zeros(1), np.full(1, np.inf), np.full(1, 0.5)

            def __call__(self, u):
                x = 1.0 * (u > 1)
                return Evaluation((x + u * (0.3 - x)).item(), 0.3 - x, x)

        *_, best = volume(Dual(), Dual.start)
        assert (best.value, *best.primal) == pytest.approx((0.3, 0.3), rel=0.05)
        assert {best.primal.item() for best in subgradient(Dual(), "plain", True, 0.3)} == {0, 1}

    def test_lp_uses_the_solver_that_is_named(self, monkeypatch):
        pytest.importorskip("gurobipy")
        exact = mf.bound(mf.read(DESIGN), "lp").lower_bound
        monkeypatch.delattr(HighsBackend, "_solve")
        assert mf.bound(mf.read(DESIGN), "lp", solver="gurobi").lower_bound == pytest.approx(exact)


def test_the_seed_decides_the_searchs_random_numbers(monkeypatch):
    def first_draws(seed):
        draws = []

        def dive(self, noise, keep):
            draws.append(self._random.random())
            self._search.done.set()

        monkeypatch.setattr(search._Worker, "dive", dive)
        mf.solve(mf.read(DESIGN), mf.DesignSearch(seed), threads=1)
        return draws

    assert first_draws(1) == first_draws(1) != first_draws(2)


class TestPathNewtonUnderEdits:
    @staticmethod
    def capped():
        model = mf.formulate(saturated_example())
        model.toll = pyo.Var(bounds=(0, None))
        model.cap = pyo.Constraint(expr=model.flow[0] <= model.toll)
        model.cost.expr += model.toll
        return model

    @pytest.mark.parametrize("coupled", [True, False])
    def test_the_coupled_step(self, coupled, monkeypatch):
        calls, step = [], outer_engine.newton_step
        monkeypatch.setattr(outer_engine, "newton_step", lambda *a: calls.append(a) or step(*a))
        mf.solve(self.capped(), mf.PathNewton(coupled, max_iterations=10))
        assert bool(calls) == coupled

    @pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
    def test_the_iteration_limit(self, domain):
        model = self.capped()
        model.toll.domain = domain
        result = mf.solve(model, mf.PathNewton(max_iterations=1), gap=1e-10)
        assert (result.status, result.iterations) == ("iteration_limit", 1)


def test_bilevel_ends_at_its_resolution():
    design = mf.read("capacity:4,7,3,bilevel=1,seed=2")
    coarse, fine = (mf.solve(design, mf.Bilevel(resolution)) for resolution in (0.5, 1e-6))
    assert fine.iterations > coarse.iterations
    assert fine.objective <= coarse.objective


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("bottleneck:3,2,3", {"form": "path"}),
        ("bottleneck:3,2,3", {"commodities": "pair"}),
        ("design:5,12,4", {"form": "weak"}),
    ],
)
def test_the_monolith_solves_the_form_that_is_named(source, options, monkeypatch):
    def size(model):
        return [len(list(model.component_data_objects(kind))) for kind in (pyo.Var, pyo.Constraint)]

    problem, built = mf.read(source), []
    expected, default = size(mf.formulate(problem, **options)), size(mf.formulate(problem))
    model = type(problem).model
    monkeypatch.setattr(type(problem), "model", lambda *a: built.append(model(*a)) or built[-1])
    assert mf.solve(problem, mf.Monolith(**options)).status == "optimal"
    assert size(built[-1]) == expected != default
