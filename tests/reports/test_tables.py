import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from tests.helpers import random_problem, shortest_distances
from tests.samples import NET, write_mnetgen, write_tntp


def assert_paths_carry(result, demand=None):
    """The paths are walks, and they add up to the link flows and to each pair's demand."""
    paths, links = mf.paths(result), result.links
    load = np.zeros(len(links))
    for path in paths.itertuples():
        assert tuple(links["tail"][list(path.links)]) == path.nodes[:-1]
        assert (path.origin, path.destination) == (path.nodes[0], path.nodes[-1])
        load[list(path.links)] += path.flow
    assert load == pytest.approx(result.flow, abs=1e-5 * load.max())
    if demand is not None:
        assert paths.groupby("commodity").flow.sum().to_numpy() == pytest.approx(demand, rel=1e-5)


METHODS = [
    "path-newton",
    "monolith",
    mf.Monolith(form="path"),
    "benders",
    "al-bundle",
    "ncp",
    "bundle",
    "column-generation",
    mf.Simplicial(max_iterations=10),
    mf.Simplicial(blocks="origin"),
    mf.FrankWolfe(max_iterations=40),
    mf.FrankWolfe(variant="biconjugate", max_iterations=40),
    mf.FrankWolfe(variant="regularized", max_iterations=5),
]


@pytest.mark.parametrize("method", METHODS, ids=range(len(METHODS)))
@pytest.mark.parametrize("seed", [1, 2])
def test_every_method_gives_paths_on_request(method, seed):
    problem = random_problem(seed, "kleinrock")
    assert_paths_carry(mf.solve(problem, method, gap=1e-5), problem.demand.amount)


def test_paths_of_an_edited_model_are_those_of_its_own_solve():
    model = mf.formulate(problem := mf.read("bottleneck:3,2,3"))
    first = next(iter(model.commodity[0].links))
    model.limit = pyo.Constraint(expr=model.commodity[0].flow[first] <= 0.01)
    results = [mf.solve(model, method) for method in ("monolith", "benders", "bundle")]
    model.limit.deactivate()
    mf.solve(model)
    for result in results:
        assert_paths_carry(result, problem.demand.amount)


def test_paths_of_designs_multiflows_and_extended_models(tmp_path):
    design = mf.read("design:6,18,5")
    assert_paths_carry(mf.solve(design), design.demand)
    for source in (write_mnetgen(tmp_path), "classes:6,18,4", "elastic:6,18,4", "capacity:6,18,4"):
        assert_paths_carry(mf.solve(mf.read(source), gap=1e-4))


def test_braess_has_three_paths_of_equal_cost():
    paths = mf.paths(mf.solve(mf.read("braess"), gap=1e-12))
    assert paths[["flow", "cost"]].to_numpy() == pytest.approx(np.array([[2, 92]] * 3))


@pytest.mark.parametrize("by", [None, "destination", "pair", "commodity"])
@pytest.mark.parametrize("source", ["bottleneck:3,2,4", "design:6,18,5"])
def test_commodity_flows_add_up(source, by):
    result = mf.solve(mf.read(source))
    total = mf.commodity_flows(result, by).groupby("link").flow.sum()
    assert total.reindex(result.links.link, fill_value=0).to_numpy() == pytest.approx(result.flow)


def test_skims_include_zones_without_demand_and_respect_closed_ones(tmp_path):
    net = NET.replace("ZONES> 3", "ZONES> 5")
    result = mf.solve(mf.read(write_tntp(tmp_path, net)), gap=1e-12)
    skims = mf.skims(result)
    assert skims.index.tolist() == skims.columns.tolist() == [1, 2, 3, 5]
    assert skims.loc[1].tolist() == pytest.approx([0, 30, 1, 0])
    assert skims.loc[3].tolist() == [np.inf, 1, 0, np.inf]
    assert mf.skims(result, "length").loc[1, 2] == 4


@pytest.mark.parametrize("seed", range(3))
def test_skims_agree_with_floyd_and_warshall(seed):
    problem = random_problem(seed)
    result, names, demand = mf.solve(problem), problem.network.names, problem.demand
    found = mf.skims(result).stack()[
        list(zip(names[demand.origin], names[demand.destination], strict=True))
    ]
    assert found.to_numpy() == pytest.approx(shortest_distances(problem, result.links.cost))


def test_select_link():
    result = mf.solve(mf.read("braess"), gap=1e-12)
    middle = mf.select_link(result, 3)
    assert middle.pairs[["flow", "share"]].to_numpy().tolist() == [pytest.approx([2, 1 / 3])]
    assert middle.links.flow.tolist() == pytest.approx([2, 2, 2])
    ends = tuple(result.links.loc[0, ["tail", "head"]])
    assert mf.select_link(result, [ends, 3]).pairs.flow.sum() == pytest.approx(4)
    assert mf.select_link(result, [ends, 3], "all").pairs.flow.sum() == pytest.approx(2)
    with pytest.raises(mf.InputError, match="no link 5"):
        mf.select_link(result, 5)


def test_utilisation_and_price_follow_an_edit():
    model = mf.formulate(mf.read("bottleneck:2,2,2"))
    model.parameters.capacity[0] = 50
    links = mf.solve(model, gap=1e-12).links
    assert links.utilisation[0] == pytest.approx(links.flow[0] / 50)
    assert links.price[0] == pytest.approx(50 / (50 - links.flow[0]) ** 2)


def test_a_result_without_flows_says_so():
    with pytest.raises(mf.InputError, match="no flows; its status is infeasible"):
        mf.paths(mf.solve(mf.read("bottleneck:2,2,2", demand_scale=100)))
