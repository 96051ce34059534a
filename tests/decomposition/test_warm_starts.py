from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition.benders import starts as benders_memory
from manyflow.decomposition.lagrangian import memory as bundle_memory
from tests.helpers import assert_agree, assert_conserves_flow, largest_scale, random_tables

GAP = 1e-5
METHODS = {
    "path-newton": mf.PathNewton(),
    "simplicial": mf.Simplicial(),
    "simplicial by origin": mf.Simplicial("origin"),
    "biconjugate": mf.FrankWolfe("biconjugate"),
    "benders": mf.Benders(),
    "benders, arc": mf.Benders(form="arc"),
    "al-bundle": mf.AlBundle(),
    "ncp": mf.Ncp(),
    "bundle": mf.Bundle(),
    "bundle by origin": mf.Bundle(cuts="origin"),
    "column-generation": mf.ColumnGeneration(),
}


def changed(problem, change, result):
    busiest = int(result.links.utilisation.idxmax())
    if change == "pairs":
        names, demand = problem.network.names, problem.demand
        pairs = dict(
            zip(
                zip(names[demand.origin], names[demand.destination], strict=True),
                demand.amount,
                strict=True,
            )
        )
        first, second, *_ = pairs
        return mf.vary(
            problem, demand=pairs | {first: 0, second: 2 * pairs[second], first[::-1]: 50}
        )
    options = {
        "scale": {"demand_scale": 1.05},
        "capacity": {"capacity_scale": {busiest: 0.7}},
        "cost": {"free_flow_time_scale": {busiest: 2}},
        "closure": {"close": busiest},
    }
    return mf.vary(problem, **options[change])


@pytest.fixture(scope="module")
def city():
    return mf.read("city:4,5")


@cache
def solved(problem, method, gap):
    return mf.solve(problem, method, gap=gap)


@pytest.mark.parametrize("change", ["scale", "pairs", "capacity", "cost", "closure"])
@pytest.mark.parametrize("name", METHODS)
def test_a_warm_start_reaches_the_changed_optimum(city, name, change, tmp_path):
    earlier = solved(city, METHODS[name], gap=GAP)
    flow, problem = earlier.flow.copy(), changed(city, change, earlier)
    mf.save(earlier, tmp_path / "earlier")
    reference = mf.solve(problem, gap=1e-10)
    for start in (earlier, tmp_path / "earlier"):
        warm = mf.solve(problem, METHODS[name], gap=GAP, start=start)
        assert_agree(warm, reference, 2 * GAP)
        assert mf.check(problem, warm).feasible
    assert np.array_equal(earlier.flow, flow)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("as_model", [False, True])
def test_a_small_change_takes_fewer_iterations(city, name, as_model):
    subjects = [city, mf.vary(city, demand_scale=1.001)]
    before, after = map(mf.formulate, subjects) if as_model else subjects
    earlier = (mf.solve if as_model else solved)(before, METHODS[name], gap=GAP)
    cold = mf.solve(after, METHODS[name], gap=GAP)
    warm = mf.solve(after, METHODS[name], gap=GAP, start=earlier)
    assert_agree(warm, cold, 2 * GAP)
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize("method", ["path-newton", "simplicial", "benders", "ncp", "al-bundle"])
def test_any_method_starts_from_any_other(city, method):
    reference = mf.solve(later := mf.vary(city, demand_scale=0.9), gap=1e-10)
    for other in ("monolith", "path-newton", "bundle", mf.FrankWolfe(max_iterations=9)):
        warm = mf.solve(later, method, gap=GAP, start=solved(city, other, gap=1e-6))
        assert_agree(warm, reference, 2 * GAP)


@pytest.mark.parametrize("cost", ["bpr", "kleinrock", "linear"])
@pytest.mark.parametrize("method", ["path-newton", "benders", "bundle"])
@pytest.mark.parametrize("seed", range(2))
def test_links_may_be_removed_reordered_and_zones_closed(seed, method, cost):
    links, demand = random_tables(seed, extra_links=18, pairs=4)
    fewer = links.drop(index=[8, 9, 10]).sample(frac=1, random_state=seed)
    options = {"cost": cost, "demand_scale": 0.7 * largest_scale(fewer, demand)}
    earlier = mf.solve(mf.from_tables(links, demand, **options), method, gap=GAP)
    for problem in (
        mf.from_tables(fewer, demand, **options),
        mf.from_tables(links, demand, closed_zones=[2], **options),
    ):
        warm, cold = mf.solve(problem, method, gap=GAP, start=earlier), mf.solve(problem, gap=1e-9)
        assert warm.status == cold.status
        if cold.status == "optimal":
            assert_agree(warm, cold, 2 * GAP)
            assert_conserves_flow(problem, warm.flow)


@pytest.mark.parametrize("method", ["auto", "benders", "bundle"])
def test_edits_to_a_model_between_solves(city, method):
    model = mf.formulate(city)
    result = mf.solve(model, method, gap=GAP)
    first, second = result.links.nlargest(2, "flow").link
    model.limit = pyo.Param(initialize=0.8 * result.flow[first], mutable=True)
    user = next(b for b in model.commodity.values() if second in b.links and b.flow[second].value)
    edits = [
        lambda: model.add_component("cap", pyo.Constraint(expr=model.flow[first] <= model.limit)),
        lambda: model.limit.set_value(0.5 * model.limit.value),
        lambda: user.flow[second].fix(0),
        lambda: model.flow[first].fix(0),
    ]
    for edit in edits:
        edit()
        result = mf.solve(model, method, gap=GAP, start=result)
        assert_agree(result, mf.solve(model.clone(), "monolith"), 2 * GAP)


@pytest.fixture
def recalled(monkeypatch):
    """What each run has kept of its start."""
    kept = []
    for module in (benders_memory, bundle_memory):

        def spy(*arguments, recall=module.recall):
            kept.append(recall(*arguments))
            return kept[-1]

        monkeypatch.setattr(module, "recall", spy)
    return kept


def two_stage():
    """Capacity is bought first, and then serves three markets."""
    model = pyo.ConcreteModel()
    model.need = pyo.Param(range(3), initialize=[4, 7, 9], mutable=True)
    model.price = pyo.Param(initialize=3, mutable=True)
    model.size = pyo.Var(range(2), bounds=(0, 20))

    @model.Block(range(3))
    def market(block, k):
        block.make = pyo.Var(range(2), bounds=(0, 20))
        block.short = pyo.Var(bounds=(0, 3))
        block.serve = pyo.Constraint(expr=sum(block.make.values()) + block.short >= model.need[k])
        block.fits = pyo.Constraint(range(2), rule=lambda b, i: b.make[i] <= model.size[i])

    running = sum(b.make[0] + 2 * b.make[1] + 4 * b.short for b in model.market.values())
    model.cost = pyo.Objective(expr=model.price * model.size[0] + model.size[1] + running)
    return model


def test_benders_keeps_the_cuts_of_unchanged_subproblems(recalled, tmp_path):
    model = two_stage()
    mf.save(earlier := mf.solve(model, "benders"), tmp_path / "earlier")
    cuts = len(earlier.master.optimality_cuts) + len(earlier.master.feasibility_cuts)
    model.price = 5
    assert_agree(
        mf.solve(model, "benders", start=tmp_path / "earlier"), mf.solve(model, "monolith"), 1e-6
    )
    assert len(recalled[-1].owner) == cuts
    model.need[2] = 2  # Its old cuts would now cut off the optimum.
    assert_agree(mf.solve(model, "benders", start=earlier), mf.solve(model, "monolith"), 1e-6)
    assert set(recalled[-1].source) == {0, 1}


@pytest.mark.parametrize("split", [True, False])
def test_benders_takes_tangents_again_when_costs_fall(city, recalled, split):
    method = mf.Benders(split=split)
    earlier = mf.solve(city, method, gap=1e-3)
    for options, kept in (({"demand_scale": 1.1}, True), ({"free_flow_time_scale": 0.5}, split)):
        problem = mf.vary(city, **options)
        assert_agree(mf.solve(problem, method, gap=1e-3, start=earlier), mf.solve(problem), 2e-3)
        assert bool(len(recalled[-1].owner)) == kept


def test_a_bundle_keeps_the_pieces_that_are_still_feasible(city, recalled):
    earlier = mf.solve(city, "ncp")
    busiest = int(earlier.flow.argmax())
    mf.solve(mf.vary(city, demand_scale=2, capacity_scale=3), "ncp", start=earlier)
    mf.solve(mf.vary(city, close=busiest), "ncp", start=earlier)
    every, open_only = recalled[-2:]
    assert len(every.owner) > len(city.demand)
    assert len(open_only.owner) == np.count_nonzero(every.primal[:, [busiest]].toarray() == 0)

    model = two_stage()
    earlier = mf.solve(model, "bundle")
    model.price, counts = 5, []
    for need in (9, 15):
        model.need[2] = need
        assert_agree(mf.solve(model, "bundle", start=earlier), mf.solve(model, "monolith"), 2e-6)
        counts.append(len(recalled[-1].owner))
    assert counts[0] > counts[1] > 0


def test_designs_and_their_bounds(tmp_path):
    design = mf.read("design:10,40,15")
    earlier, bound = mf.solve(design), mf.bound(design)
    dearer = mf.vary(design, fixed_cost_scale=1.01)
    first = mf.solve(dearer, start=earlier, callback=lambda _: True)
    assert first.objective <= 1.01 * earlier.objective
    warm, cold = (mf.bound(dearer, mf.Volume(max_iterations=3), start=s) for s in (bound, None))
    assert cold.lower_bound < warm.lower_bound <= mf.solve(dearer).objective
    opened = int(earlier.links["open"].idxmax())
    shut = mf.solve(mf.vary(design, close=opened), start=earlier)
    assert shut.flow[opened] == 0
    assert_agree(shut, mf.solve(mf.vary(design, capacity={opened: 0}), "monolith"), 2e-4)


def test_classes_start_from_an_earlier_result():
    problem = mf.read("classes:12,40,30")
    assert mf.solve(problem, start=mf.solve(problem, gap=1e-10)).iterations == 1


def test_a_start_on_the_command_line_and_one_that_is_of_no_use(tmp_path, run, caplog):
    run("solve", "city:6,8", "--gap", "1e-10", "--save", tmp_path / "saved", "--out", tmp_path)
    assert (
        '"iterations": 1,' in run("solve", "city:6,8", "--start", tmp_path / "saved", "--json")[1]
    )
    assert run("solve", "city:6,8", "--start", tmp_path)[0] == 0
    assert "no paths to offer" in caplog.text
    assert run("solve", "city:3,3", "--method", "monolith", "--start", tmp_path / "saved")[0] == 0
    assert "monolith makes no use of a start" in caplog.text
    assert "another network" in run("solve", "bottleneck:2,2,2", "--start", tmp_path / "saved")[2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capacty": 3}, "cannot vary 'capacty'; the link columns are"),
        ({"length_scale": 2}, "the cost does not read it"),
        ({"capacity": {0: -1}}, "capacity is negative"),
        ({"capacity": [1, 2]}, "one for each link"),
        ({"close": 999}, "no link 999"),
        ({"close": range(48)}, "unreachable demand"),
    ],
)
def test_a_change_is_made_or_refused(city, changes, message):
    with pytest.raises(mf.InputError, match=message):
        mf.vary(city, **changes)


@pytest.mark.parametrize("method", ["auto", "monolith", mf.Monolith("path"), "frank-wolfe"])
def test_closing_the_middle_link_of_braess(method):
    result = mf.solve(mf.vary(mf.read("braess"), close=3), method)
    assert (result.total_cost, result.flow[3]) == pytest.approx((498, 0), abs=1e-3)
