"""A second solve reads only what has changed, and sees the same program as a first one would."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.algebra import from_pyomo
from manyflow.digest import digest
from manyflow.models.base import flow_program
from tests.helpers import random_problem


@pytest.fixture
def model():
    model = mf.formulate(random_problem(1))
    model.weight = pyo.Param(initialize=2, mutable=True)
    model.extra = pyo.Var(bounds=(0, 5), initialize=1)
    model.inner = pyo.Expression(expr=model.flow[1] ** 2)
    model.row = pyo.Constraint(expr=model.weight * model.inner <= model.flow[2] + 9 * model.extra)
    model.cost.expr += pyo.Expr_if(model.weight >= 1, model.extra**2, 3 * model.extra)
    return model


def test_only_what_changed_is_read_again(model, monkeypatch):
    read, plain = [], from_pyomo.read
    monkeypatch.setattr(from_pyomo, "read", lambda *given: read.append(given[0]) or plain(*given))

    def again():
        read.clear()
        mf.solve(model)
        return [
            str(part) for part in read if "commodity" not in str(part) and "load" not in str(part)
        ]

    assert len(again()) > len(model.links)
    assert not again()
    model.extra.setub(4)
    model.parameters.demand[0] = 1
    assert not again()
    model.parameters.free_flow_time[3] = 7
    assert again() == ["link_cost[3]"]


CHANGES = [
    lambda model, x: model.weight.set_value(round(2 * x)),
    lambda model, x: model.extra.fix(x),
    lambda model, x: model.extra.unfix(),
    lambda model, x: model.flow[1].fix(x),
    lambda model, x: model.flow[1].unfix(),
    lambda model, x: model.inner.set_value(x * model.flow[int(9 * x)] ** 4),
    lambda model, x: model.link_cost[2].set_value(x * model.flow[2]),
    lambda model, x: model.parameters.power[int(9 * x)].set_value(round(3 * x)),
    lambda model, x: model.row.set_value(model.inner + model.extra <= x),
    lambda model, x: model.row.deactivate() if x < 0.5 else model.row.activate(),
    lambda model, x: model.commodity[0].flow[next(iter(model.commodity[0].links))].setub(x),
]


@pytest.mark.parametrize("seed", range(4))
def test_it_reads_what_a_fresh_copy_does(model, seed):
    random = np.random.default_rng(seed)
    for _ in range(15):
        CHANGES[random.integers(len(CHANGES))](model, random.random())
        kept, fresh = (flow_program(each).outer.program for each in (model, model.clone()))
        assert digest(kept) == digest(fresh)


def test_a_solved_model_is_pickled_without_its_readings(model):
    size = len(pickle.dumps(model))
    flow_program(model)
    assert len(pickle.dumps(model)) < size + 200


def test_a_long_sum_of_parameters(model):
    model.parts = pyo.Param(range(3000), initialize=1e-3, mutable=True)
    model.floor = pyo.Constraint(expr=model.extra - sum(model.parts.values()) >= 0)
    for first, total in [(1e-3, 3), (1, 3.999)]:
        model.parts[0] = first
        mf.solve(model)
        assert model.extra.value == pytest.approx(total, rel=1e-3)
