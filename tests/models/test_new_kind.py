"""A new kind of problem is one class, which no method or report needs to know of."""

from dataclasses import dataclass

import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.costs.link_costs import LinkCosts
from manyflow.instances.network import Demand
from manyflow.models.base import BaseProblem
from manyflow.models.link_terms import add_costed_flows
from manyflow.program.commodities import Commodities
from manyflow.program.declaration import Declaration


@dataclass(frozen=True, eq=False, repr=False)
class SoftCapacities(BaseProblem):
    """Linear routing, in which each unit over a link's capacity is fined."""

    demand: Demand
    fine: float

    def model(self, form):
        network = self.network
        declaration = Declaration(self, Commodities.of(network, self.demand))
        model = declaration.new_model("soft capacities")
        add_costed_flows(model, LinkCosts.bind(network, mf.Linear(capacity=float("inf")), None, {}))
        amounts = self.demand.amount.tolist()
        model.parameters.demand = pyo.Param(range(len(amounts)), initialize=amounts, mutable=True)
        family = declaration.add_commodities(model, model.parameters.demand.values())
        declaration.add_total_flow(model, family.loads())
        model.over = pyo.Var(model.links, within=pyo.NonNegativeReals)
        capacity = network.columns["capacity"].tolist()
        model.soft = pyo.Constraint(
            model.links, rule=lambda m, a: m.flow[a] <= capacity[a] + m.over[a]
        )
        model.cost = pyo.Objective(expr=sum(model.link_cost[:]) + self.fine * sum(model.over[:]))
        return model


@pytest.fixture
def problem():
    links = {"tail": "a", "head": ["b", "b"], "cost": [1, 5], "capacity": [4, 9]}
    plain = mf.from_tables(links, {"origin": ["a"], "destination": ["b"], "demand": [10]})
    return SoftCapacities(plain.network, plain.demand, fine=3)


@pytest.mark.parametrize("method", ["auto", "monolith", "benders", "column-generation", "bundle"])
def test_the_methods_solve_it_and_its_model(problem, method):
    for subject in (problem, mf.formulate(problem)):
        result = mf.solve(subject, method)
        assert (result.status, result.objective) == ("optimal", pytest.approx(10 + 3 * 6))
        assert result.links.flow.tolist() == pytest.approx([10, 0], abs=1e-4)


def test_it_is_explained_saved_varied_and_swept(problem, tmp_path, capsys):
    mf.explain(problem)
    assert "soft[0] is a constraint on flow[0]" in capsys.readouterr().out
    mf.save(mf.solve(problem), tmp_path / "saved.npz")
    assert mf.paths(mf.load(tmp_path / "saved.npz")).links.tolist() == [(0,)]
    assert mf.solve(mf.vary(problem, cost={1: 2})).objective == pytest.approx(4 + 2 * 6)
    table = mf.sweep(problem, [{"capacity[0]": 4}, {"capacity[0]": 10}], out=tmp_path / "sweep")
    assert table.objective.tolist() == pytest.approx([28, 10])
