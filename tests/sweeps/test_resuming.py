"""A sweep reuses a stored result only if it is sure to be for the same scenario."""

import pyomo.environ as pyo
import pytest

import manyflow as mf
from tests.helpers import two_roads


def pipes():
    return two_roads(5, "linear", free_flow_time=[1, 3], capacity=[10, 10])


def swept(subject, row, folder, *method):
    """The objective, and whether it was solved."""
    solved = []
    table = mf.sweep(subject, [row], *method, out=folder, callback=solved.append)
    return pytest.approx(table.objective[0], rel=1e-5), bool(solved)


def tolled(link, toll=0):
    model = mf.formulate(pipes())
    model.toll = pyo.Param(initialize=toll, mutable=True)
    model.cost.expr += (model.toll - toll) * model.flow[link]
    return model


@pytest.mark.parametrize("present", [0, 7])
def test_a_param_whose_present_value_hides_where_it_enters(present, tmp_path):
    row = {"toll": present + 1}
    assert swept(tolled(0, present), row, tmp_path) == (10, True)
    assert swept(tolled(1, present), row, tmp_path) == (5, True)
    assert swept(tolled(0, present), row, tmp_path) == (10, False)


def test_a_file_of_an_earlier_release_is_not_trusted_with_such_a_param(tmp_path):
    swept(tolled(0), {"toll": 1}, tmp_path)
    (file,) = tmp_path.glob("*.npz")
    file.rename(file.with_stem(file.stem.rpartition("-")[0]))
    assert swept(tolled(1), {"toll": 1}, tmp_path) == (5, True)


def test_a_weight_on_a_column_of_zeros(tmp_path):
    links = {"tail": ["a"], "head": ["b"], "cost": [1], "toll": [0]}
    for weight in (2, 3):
        problem = mf.from_tables(links, {("a", "b"): 5}, cost="linear", toll_weight=weight)
        assert swept(problem, {"toll": 1}, tmp_path) == (5 * (1 + weight), True)


def test_the_sense_of_the_objective(tmp_path):
    for sense in (1, -1):
        model = mf.formulate(pipes())
        model.cost.set_value(sense * model.cost.expr)
        model.cost.sense = sense
        assert swept(model, {"demand_scale": 1}, tmp_path) == (5 * sense, True)


def test_a_hook_whose_data_have_changed(tmp_path, caplog):
    limit = [2]
    method = mf.Simplicial(extend=lambda master: master.flow[0].setub(limit[0]))
    assert swept(pipes(), {"demand_scale": 1}, tmp_path, method) == (2 + 3 * 3, True)
    limit[0] = 4
    assert swept(pipes(), {"demand_scale": 1}, tmp_path, method) == (4 + 1 * 3, True)
    assert "holds a function" in caplog.text
