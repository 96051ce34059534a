import numpy as np
import pytest

import manyflow as mf
from manyflow.decomposition.path_newton import engine
from manyflow.decomposition.path_newton.method import saturated_example
from manyflow.graph import paths
from tests.helpers import (
    assert_agree,
    assert_conserves_flow,
    largest_scale,
    random_problem,
    random_tables,
    shortest_distances,
    two_roads,
)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("objective", ["user", "system"])
@pytest.mark.parametrize("cost", ["bpr", "kleinrock", "linear"])
def test_agrees_with_the_monolith_and_never_overstates_the_bound(seed, cost, objective):
    problem = random_problem(seed, cost, objective=objective)
    result, reference = mf.solve(problem, gap=1e-9), mf.solve(problem, "monolith", gap=1e-9)
    assert result.method == "path-newton"
    assert_agree(result, reference, 1e-8)
    assert_conserves_flow(problem, result.flow)
    assert (result.history.lower_bound <= reference.objective * (1 + 1e-9)).all()


@pytest.mark.parametrize("seed", range(5))
def test_wardrops_conditions_from_the_returned_flows(seed):
    problem = mf.from_tables(*random_tables(seed, 40, 400, 300), closed_zones=range(5))
    result = mf.solve(problem, gap=1e-4)
    paid = result.links.flow @ result.links.cost
    excess = paid - shortest_distances(problem, result.links.cost) @ problem.demand.amount
    assert excess <= 1e-4 * paid
    assert result.relative_gap == pytest.approx(excess / paid, abs=1e-13)
    assert result.average_excess_cost == pytest.approx(excess / problem.demand.total, abs=1e-11)


def test_the_coupled_step_solves_what_pairwise_shifts_cannot():
    links, demand = random_tables(1, 15, 40, 40)
    scale = 0.999 * largest_scale(links, demand)
    problem = mf.from_tables(links, demand, cost="kleinrock", demand_scale=scale)
    result = mf.solve(problem, gap=1e-8)
    assert_agree(result, mf.solve(problem, "monolith", gap=1e-7), 1e-6)
    pairwise = mf.PathNewton(coupled=False, max_iterations=result.iterations)
    assert mf.solve(problem, pairwise, gap=1e-8).status == "iteration_limit"


def test_the_warm_up_reaches_the_coupled_step(monkeypatch):
    calls, step = [], engine.newton_step
    monkeypatch.setattr(engine, "newton_step", lambda *arguments: calls.append(step(*arguments)))
    assert mf.solve(saturated_example()).status == "optimal"
    assert calls


def test_threads_do_not_change_the_answer():
    problem = mf.from_tables(*random_tables(0, 300, 1200, 2000))
    first, *others = (mf.solve(problem, threads=threads) for threads in (1, 2, 2, 3))
    for other in others:
        assert np.array_equal(first.flow, other.flow)
        assert first.lower_bound == other.lower_bound


@pytest.mark.parametrize("method", ["path-newton", "monolith"])
@pytest.mark.parametrize(
    ("cost", "load"), [("kleinrock", 3), ("kleinrock", 1.0001), ("kleinrock", 1), ("linear", 1.001)]
)
@pytest.mark.parametrize("seed", range(4))
def test_overload_comes_with_a_valid_certificate(seed, cost, load, method):
    problem = random_problem(seed, cost, load)
    result = mf.solve(problem, method)
    assert (result.status, result.objective, result.lower_bound) == ("infeasible", None, None)
    assert result.links.empty
    proof, lengths = result.certificate, np.zeros(problem.network.link_count)
    lengths[proof.link] = proof.length
    needed = shortest_distances(problem, lengths) @ problem.demand.amount
    assert needed >= (proof.length @ proof.capacity) * (1 - 1e-11)
    assert f"link {proof.link[0]} " in result.message


def test_only_the_links_that_bind_are_named():
    result = mf.solve(mf.read("bottleneck:6,2,6,middle=0.9"))
    assert result.certificate["tail"].tolist() == ["in1", "in2"]


def test_hard_capacities_may_be_exactly_full():
    result = mf.solve(two_roads(20, "linear", unit_cost=[1, 2], capacity=[8, 12]))
    assert result.status == "optimal"
    assert result.flow == pytest.approx([8, 12], rel=1e-8)


def test_an_unreachable_gap_stalls_or_closes_exactly():
    result = mf.solve(random_problem(3, "kleinrock", 0.99), gap=0)
    assert result.gap < 1e-11
    assert result.status == ("stalled" if result.gap else "optimal")


def test_an_earlier_result_is_a_start():
    tables = random_tables(0, 40, 200, 300)
    earlier = mf.solve(mf.from_tables(*tables), gap=1e-10)
    flow = earlier.flow.copy()
    assert mf.solve(mf.from_tables(*tables), start=earlier).iterations == 1
    busier = mf.from_tables(*tables, demand_scale=1.1)
    assert_agree(mf.solve(busier, start=earlier), mf.solve(busier), 1e-6)
    assert np.array_equal(earlier.flow, flow)
    with pytest.raises(mf.InputError, match="another network"):
        mf.solve(mf.read("braess"), start=earlier)


def test_two_byte_link_numbers_change_nothing(monkeypatch):
    problem = random_problem(3, "linear")
    wide = mf.solve(problem, threads=1)
    monkeypatch.setattr(paths, "MANY_PAIRS", 1)
    narrow = mf.solve(problem, threads=1)
    assert (wide.basis.paths.links.itemsize, narrow.basis.paths.links.itemsize) == (4, 2)
    assert narrow.flow.tolist() == wide.flow.tolist()
    assert narrow.path_flows.links.tolist() == wide.path_flows.links.tolist()
    assert mf.check(problem, narrow)
    assert_agree(mf.solve(problem, start=narrow), wide, 1e-6)
    assert paths.Paths.none(1, link_count=2**16 + 1).links.itemsize == 4
