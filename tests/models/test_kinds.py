"""Every kind of problem varies, is swept, checked and saved through the one protocol."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from typer.testing import CliRunner

import manyflow as mf
from manyflow.cli.main import app
from manyflow.digest import digest
from manyflow.models.base import BaseProblem, declared_problem

ROADS = {
    "tail": np.array([1, 1, 2, 3, 2, 1]),
    "head": np.array([2, 3, 4, 4, 3, 4]),
    "free_flow_time": np.array([1.0, 2, 2, 1, 0.5, 4]),
    "capacity": np.array([6.0, 5, 5, 6, 4, 3]),
}
ROUTES = {
    "facility": np.array(list("ffgghh")),
    "customer": np.array(list("cdcdcd")),
    "cost": np.array([1.0, 3, 2, 1, 4, 2]),
}
PLANTS = {"facility": list("fgh"), "capacity": [8, 9, 7], "producer": [0, 0, 1], "strain": 0.3}


def trips(scale, **more):
    return {"origin": [1, 2], "destination": [4, 4], "demand": [8 * scale, 3 * scale], **more}


def classes(links, scale):
    demand = {name: column * 2 for name, column in trips(scale).items()}
    demand["class"] = ["car", "car", "truck", "truck"]
    truck = {"equivalent": 2, "toll": "toll", "barred": [0]}
    return mf.traffic(links, demand, {"car": {}, "truck": truck})


def stochastic(routes, scale, plants=PLANTS, shortage_cost=20):
    laws = [stats.gamma(3, scale=3 * scale), stats.norm(9 * scale, 2 * scale)]
    customers = {"customer": list("cd"), "distribution": laws, "surplus_cost": 2}
    return mf.stochastic_transport(plants, routes, customers | {"shortage_cost": shortage_cost})


def intermediary(routes, scale, plants=PLANTS, **options):
    orders = {"customer": list("ccd"), "buyer": [0, 1, 0], "demand": scale * np.array([4, 3, 6])}
    return mf.intermediary(plants, routes, orders, **options)


PRICED = ROADS | {"capacity_price": np.full(6, 0.3)}
DESIGN = {"fixed_cost": np.full(6, 5.0), "cost": ROADS["free_flow_time"]}
DESIGN |= {"tail": ROADS["tail"], "head": ROADS["head"], "capacity": 3 * ROADS["capacity"]}
KINDS = {
    # The links, the problem for some links and a multiple of the demand, and a column to vary.
    "routing": (ROADS, lambda links, s: mf.from_tables(links, trips(s)), "capacity"),
    "design": (DESIGN, lambda links, s: mf.from_tables(links, trips(s)), "fixed_cost"),
    "classes": (ROADS | {"toll": np.arange(6.0), "background": np.ones(6)}, classes, "toll"),
    "linear": (ROADS, lambda links, s: mf.traffic(links, trips(s, slope=s / 2)), "capacity"),
    "exponential": (
        ROADS | {"background": np.ones(6)},
        lambda links, s: mf.traffic(links, trips(s, slope=0.1), curve="exponential"),
        "background",
    ),
    "capacity": (PRICED, lambda links, s: mf.capacity_design(links, trips(s)), "capacity_price"),
    "bilevel": (
        PRICED,
        lambda links, s: mf.capacity_design(links, trips(s), bilevel=True),
        "capacity",
    ),
    "stochastic": (ROUTES, stochastic, "cost"),
    "intermediary": (ROUTES, intermediary, "cost"),
}
CLOSED = 3
every_kind = pytest.mark.parametrize("kind", KINDS)


@cache
def solved(kind):
    links, make, _ = KINDS[kind]
    problem = make(links, 1)
    return problem, mf.solve(problem, gap=1e-9)


@every_kind
def test_a_varied_problem_is_that_of_the_changed_tables(kind):
    links, make, column = KINDS[kind]
    changed = links | {column: 1.5 * links[column]}
    fresh = mf.solve(make({n: np.delete(c, CLOSED) for n, c in changed.items()}, 1.2), gap=1e-9)
    problem, before = solved(kind)
    varied = mf.vary(problem, demand_scale=1.2, close=CLOSED, **{f"{column}_scale": 1.5})
    assert before.flow[CLOSED] > 0.1
    results = [mf.solve(varied, gap=1e-9), mf.solve(varied, gap=1e-9, start=before)]
    if kind != "bilevel":
        results.append(mf.solve(mf.formulate(varied), "monolith"))
    for result in results:
        assert result.objective == pytest.approx(fresh.objective, rel=1e-4)
        assert result.flow[CLOSED] == pytest.approx(0, abs=1e-6)
        assert mf.check(varied, result).faults == []
    assert not mf.check(mf.vary(problem, close=CLOSED), before).feasible


@every_kind
def test_a_true_result_passes_in_every_stored_form(kind, tmp_path):
    problem, result = solved(kind)
    mf.save(result, tmp_path / "saved")
    for stored in (result, tmp_path / "saved"):
        found = mf.check(problem, stored, gap=None if kind in ("design", "bilevel") else 1e-4)
        assert (found.faults, found.objective) == ([], pytest.approx(result.objective))
        assert found.evidence != "link totals"
    loaded = mf.load(tmp_path / "saved")
    assert loaded.links.equals(result.links)
    assert mf.skims(loaded).equals(mf.skims(result))
    mf.export(result, tmp_path / "links.csv")
    assert mf.check(problem, tmp_path / "links.csv").faults == []


@every_kind
def test_a_tampered_result_fails(kind):
    problem, result = solved(kind)
    assert not mf.check(problem, replace(result, objective=result.objective + 0.01))
    for name in ("flow", "by_commodity", "demand", "added"):
        if (values := getattr(result.solution, name)) is not None:
            solution = replace(result.solution, **{name: 0.9 * values})
            assert not mf.check(problem, replace(result, solution=solution)), name


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("design", "bilevel")])
def test_the_bound_from_a_poor_solution_is_valid(kind):
    problem, best = solved(kind)
    poor = mf.solve(mf.vary(problem, close=CLOSED))
    found = mf.check(problem, replace(poor, lower_bound=None), gap=1e-4)
    assert found.faults == ["a gap of 0.0001 is not shown"]
    assert found.lower_bound <= best.objective < found.objective


def test_a_system_optimum_is_no_bilevel_solution():
    assert "no equilibrium" in mf.check(solved("bilevel")[0], solved("capacity")[1]).faults[0]


@every_kind
def test_a_sweep_solves_each_variant_and_resumes(kind, tmp_path):
    links, make, column = KINDS[kind]
    rows = [{"demand_scale": 1.1}, {"close": CLOSED}, {f"{column}_scale": 2}]
    first = mf.sweep(make(links, 1), rows, out=tmp_path)
    expected = [mf.solve(mf.vary(make(links, 1), **row)).objective for row in rows]
    assert first.objective.tolist() == pytest.approx(expected, rel=1e-3)
    Path(first.file[1]).unlink()
    new = []
    again = mf.sweep(make(links, 1), rows, out=tmp_path, callback=new.append)
    assert [row["message"] for row in new if row["status"] == "failed"] == []
    assert len(new) == 1
    assert again.objective.tolist() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("kind", ["design", "classes", "capacity", "stochastic"])
def test_a_sweep_closes_a_link_of_a_model(kind):
    problem = solved(kind)[0]
    of_model = mf.sweep(mf.formulate(problem), [{"close": CLOSED}]).objective[0]
    assert of_model == pytest.approx(mf.solve(mf.vary(problem, close=CLOSED)).objective, rel=1e-4)


def test_different_problems_have_different_identities():
    def priced(power):
        return intermediary(ROUTES, 1, pricing={1: lambda output: output["h"] ** power})

    problems = [make(links, scale) for links, make, _ in KINDS.values() for scale in (1, 2)]
    digests = {digest(problem.identity()) for problem in [*problems, priced(2), priced(3)]}
    assert len(digests) == len(problems) + 2
    assert digest(priced(2).identity()) in digests


def test_a_pricing_function_is_checked():
    problem = intermediary(ROUTES, 1, pricing={1: lambda output: pyo.exp(output["h"] / 3)})
    assert mf.check(problem, mf.solve(problem))
    with pytest.raises(mf.InputError, match="cannot vary 'price' of 'h'"):
        mf.vary(problem, price=1)


def test_the_keywords_of_a_kind():
    costly = {"cost": "kleinrock", "delay_weight": 3}
    for varied, fresh in [
        (
            mf.vary(stochastic(ROUTES, 1), capacity={"f": 2}, shortage_cost_scale=2),
            stochastic(ROUTES, 1, PLANTS | {"capacity": [2, 9, 7]}, 40),
        ),
        (
            mf.vary(intermediary(ROUTES, 1), price={"g": 2}, strain_scale=2),
            intermediary(ROUTES, 1, PLANTS | {"price": [0, 2, 0], "strain": 0.6}),
        ),
        (
            mf.vary(mf.from_tables(DESIGN, trips(1), cost="kleinrock"), delay_weight=3),
            mf.from_tables(DESIGN, trips(1), **costly),
        ),
        (
            mf.vary(solved("capacity")[0], demand=trips(2), most_added=1),
            mf.capacity_design(PRICED | {"most_added": 1}, trips(2)),
        ),
        (
            mf.vary(solved("linear")[0], background=2),
            mf.traffic(ROADS | {"background": 2}, trips(1, slope=0.5)),
        ),
    ]:
        assert mf.solve(varied).objective == pytest.approx(mf.solve(fresh).objective, rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("design", {"toll_weight": 1}, "a design or multiflow takes no new demand table"),
        ("design", {"delay_weight": 2}, "needs a cost such as kleinrock"),
        ("classes", {"demand": trips(1)}, "cannot vary 'demand'"),
        ("classes", {"close": [1, 5]}, "class 'truck': .* unreachable demand"),
        ("capacity", {"capacity_price": 0}, "free and unlimited"),
        ("stochastic", {"capacity": {"c": 1}}, "cannot vary 'capacity' of 'c'"),
        ("stochastic", {"cost": -1}, "cost is negative"),
        ("intermediary", {"capacity": 1}, "cannot vary 'capacity'"),
        ("intermediary", {"close": [0, 2, 4]}, "no open route leads to 'c'"),
    ],
)
def test_what_makes_no_sense_is_refused(kind, changes, message):
    with pytest.raises(mf.InputError, match=message):
        mf.vary(solved(kind)[0], **changes)


@pytest.mark.parametrize("kind", ["classes", "capacity"])
def test_a_column_that_nothing_reads_is_refused(kind):
    links, make, _ = KINDS[kind]
    with pytest.raises(mf.InputError, match="'length' would change nothing"):
        mf.vary(make(links | {"length": 1}, 1), length=2)


@every_kind
def test_the_tables_add_up_to_the_flow(kind):
    _, result = solved(kind)
    assert sum(path.flow * len(path.links) for path in mf.paths(result).itertuples()) == (
        pytest.approx(result.flow.sum())
    )
    assert mf.commodity_flows(result, "pair").flow.sum() == pytest.approx(result.flow.sum())
    assert mf.select_link(result, CLOSED).pairs.flow.sum() == pytest.approx(result.flow[CLOSED])


@every_kind
def test_a_model_knows_its_problem(kind):
    problem = solved(kind)[0]
    assert declared_problem(mf.formulate(problem).clone()) is problem


@pytest.mark.parametrize("name", ["classes:5,12,3", "stochastic:2,3"])
def test_the_command_line_sweeps_and_checks(name, tmp_path):
    (tmp_path / "rows.csv").write_text("scenario,demand_scale\nbase,\npeak,1.2\n")
    arguments = ["sweep", name, str(tmp_path / "rows.csv"), "--out", str(tmp_path)]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    for scenario, code in (("base", 0), ("peak", 1)):
        (file,) = tmp_path.glob(f"{scenario}-*")
        assert CliRunner().invoke(app, ["check", name, str(file)]).exit_code == code


def test_a_new_kind_varies_its_columns_and_refuses_the_rest():
    @dataclass(frozen=True, eq=False, repr=False)
    class Budgeted(BaseProblem):
        budget: float

        def model(self, form):
            raise NotImplementedError

    problem = Budgeted(solved("routing")[0].network, 5)
    assert mf.vary(problem, capacity=2).capacity.tolist() == [2] * 6
    assert digest(problem.identity()) != digest(replace(problem, budget=6).identity())
    with pytest.raises(mf.InputError, match="cannot vary 'close' in <Budgeted"):
        mf.vary(problem, close=1)
