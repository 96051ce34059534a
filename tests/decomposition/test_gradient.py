"""Adjoint gradients against central differences."""

import numpy as np
import pytest

import manyflow as mf
from tests.roads import KINDS, exact, grid, made, roads

STEP = 1e-4


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_a_gradient_agrees_with_central_differences(kind, seed):
    links, trips = grid(seed)
    random = np.random.default_rng(seed)
    weights, result = random.normal(size=24), mf.solve(made(kind, links, trips))
    names = {"plain": ["capacity", "free_flow_time"], "queues": [], "limited": ["capacity"]}
    names = names.get(kind, ["capacity", "free_flow_time"]) + ["toll"] * (
        kind in ("weighted", "classes")
    )
    for name in [*names, "demand"]:
        table = trips if name == "demand" else links
        direction = random.normal(size=len(table[name]))
        moved = [{name: table[name] + step * direction} for step in (STEP, -STEP)]
        up, down = (
            exact(made(kind, *((links, trips | own) if name == "demand" else (links | own, trips))))
            for own in moved
        )
        for of, change in (
            ("total_time", up.total_time - down.total_time),
            (weights, weights @ (up.flow - down.flow)),
        ):
            slope = getattr(mf.gradient(result, of), name) @ direction
            assert slope == pytest.approx(change / (2 * STEP), rel=2e-3, abs=2e-3), name


def test_at_a_system_optimum_no_toll_changes_the_total_time():
    slopes = mf.gradient(mf.solve(roads("plain").under("system")))
    assert np.abs(slopes.toll).max() < 1e-3 and slopes.capacity.min() < -1


def test_any_method_and_a_models_rows_will_do():
    problem = roads("plain")
    expected = mf.gradient(mf.solve(problem)).capacity
    assert mf.gradient(mf.solve(problem, "monolith")).capacity == pytest.approx(expected, abs=1e-3)
    model = mf.formulate(problem)
    model.flow[0].setub(3)
    model.link_cost[5] += model.flow[5] ** 2
    slopes = mf.gradient(mf.solve(model), np.eye(24)[0])
    assert np.abs(slopes.toll).max() < 1e-4  # Its limit binds, so nothing moves that flow.
    assert np.flatnonzero(np.isnan(slopes.capacity)).tolist() == [5]


def test_at_a_kink_the_paths_in_use_are_held():
    links = {"tail": [1, 1], "head": [2, 2], "a0": [1, 3], "a1": [1, 1]}
    result = mf.solve(mf.from_tables(links, {(1, 2): 2}, cost="polynomial", objective="user"))
    assert mf.gradient(result, [0, 1]).demand == pytest.approx([0])  # Beyond 2 it is a half.


def test_what_has_no_gradient_is_refused(tmp_path):
    result = mf.solve(roads("plain"))
    for of in ("time", [1, 2], np.full(24, np.nan)):
        with pytest.raises(mf.InputError, match="24 numbers"):
            mf.gradient(result, of)
    mf.save(result, tmp_path / "saved")
    for other in (mf.load(tmp_path / "saved"), mf.solve(mf.read("design:5,12,4"))):
        with pytest.raises(mf.UnsupportedError, match="routing or traffic"):
            mf.gradient(other)
