"""The recipes over a leader, their commands, and the appraisal of what they decide."""

import itertools
import json

import h5py
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import manyflow as mf
from manyflow.cli.main import app
from tests.helpers import public
from tests.roads import exact, grid, made, roads


@pytest.mark.parametrize("kind", ["weighted", "classes"])
def test_tolls_keep_their_limits_and_their_unit(kind):
    problem = roads(kind)
    table = {"tail": [0, 0, 1], "head": [1, 3, 0], "max_toll": [0.3, None, 9]}
    result = mf.best_tolls(problem, table, min_toll=0.1, max_toll=2)
    found, least = result.decisions, grid(0)[0]["toll"] + np.bincount([0, 6, 12], [0.1] * 3, 24)
    assert found.link.tolist() == [0, 6, 12]
    assert (found.toll >= 0.1).all() and (found.toll <= [0.3, 2, 9]).all()
    again = exact(
        mf.vary(problem, toll=grid(0)[0]["toll"] + np.bincount(found.link, found.toll, 24))
    )
    assert (result.objective, result.toll_revenue) == pytest.approx(
        (again.total_time, again.toll_revenue), rel=1e-5
    )
    assert result.objective <= exact(mf.vary(problem, toll=least)).total_time * (1 + 1e-9)
    assert mf.check(result.problem, result)


def test_tolls_on_hearns_nine_nodes_reach_the_system_optimum():
    folder = public("bilevel/tolls")
    problem = mf.read(folder / "nine-node-links.csv", demand=folder / "nine-node-demand.csv")
    assert mf.best_tolls(problem).total_time == pytest.approx(2253.918, abs=2e-3)


PROJECTS = {
    "project": ["east", "east", "south", "wide", "wider", "loop"],
    "link": [2, 14, 7, 6, 6, (4, 5)],
    "cost": [1, 1, 2, 1, 3, 2],
    "capacity": [None, None, None, 12, 20, None],
}


@pytest.mark.parametrize(("kind", "budget"), [("plain", 0), ("plain", 5), ("classes", 4)])
def test_projects_are_the_best_that_the_budget_buys(kind, budget):
    problem, table, times = roads(kind), pd.DataFrame(PROJECTS), {}
    for count in range(5):
        for built in itertools.combinations(table.project.unique(), count):
            rows = table[table.project.isin(built)]
            if rows.cost.sum() <= budget and rows.capacity.count() < 2:
                closed = table[table.capacity.isna()].drop(rows.index, errors="ignore").link
                capacity = dict(rows.dropna()[["link", "capacity"]].itertuples(index=False))
                times[built] = exact(
                    mf.vary(problem, close=list(closed), capacity=capacity)
                ).total_time
    result = mf.select_projects(problem, PROJECTS, budget)
    assert (result.status, result.objective) == ("optimal", pytest.approx(min(times.values())))
    built = tuple(result.decisions.query("built").project)
    assert times[built] == pytest.approx(result.total_time)
    assert result.decisions.cost.tolist() == [2, 2, 1, 3, 2]


def test_reys_first_case_is_proved():
    folder = public("bilevel/projects/SiouxFalls")
    problem = mf.read(folder / "SF_DNDP_10_1.txt", demand=folder / "trips.txt")
    result = mf.select_projects(problem, None, problem.network.columns["build_cost"].sum() / 2)
    assert (result.status, result.objective) == ("optimal", pytest.approx(5678135.367))
    assert result.decisions.query("built").project.tolist() == [3, 4, 5, 6, 10]


@pytest.mark.parametrize("kind", ["plain", "classes", "exponential"])
def test_an_estimate_nears_the_demand_behind_its_counts(kind):
    links, trips = grid(0)
    counts = dict(enumerate(exact(made(kind, links, trips)).flow))
    prior = made(kind, links, trips | {"demand": trips["demand"] * [1.3, 0.7, 1.2, 0.8, 1.1]})
    result = mf.estimate_demand(prior, counts, prior_weight=1e-6)
    found = result.decisions.sort_values(["origin", "destination"])
    before, after = (np.linalg.norm(found[name] - trips["demand"]) for name in ("prior", "demand"))
    assert after < before / 3
    table = result.counts
    assert result.rmse == pytest.approx(np.sqrt(np.mean((table.flow - table["count"]) ** 2)))
    assert result.rmse < result.summary()["prior_rmse"] / 30 and result.geh == table.geh.mean()
    timid = mf.estimate_demand(prior, counts, prior_weight=1e4)
    assert timid.decisions.demand.tolist() == pytest.approx(timid.decisions.prior, rel=1e-2)
    flow, count = timid.counts.flow, timid.counts["count"]
    assert timid.counts.geh.tolist() == pytest.approx(
        np.nan_to_num(np.abs(flow - count) / np.sqrt((flow + count) / 2))
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: mf.best_tolls(p, [0, 99]), "links, row 1: no link 99"),
        (lambda p: mf.best_tolls(p, [0, (0, 1)]), "row 1: this link is listed before"),
        (lambda p: mf.best_tolls(p, {0: (2, 1)}), "row 0: min_toll is above"),
        (lambda p: mf.best_tolls(p, []), "has no rows"),
        (lambda p: mf.best_tolls(mf.formulate(p)), "takes routing or traffic"),
        (lambda p: mf.estimate_demand(p, {0: 1, 1: -2}), "counts, row 1: count is negative"),
        (lambda p: mf.estimate_demand(p, {"link": [0], "count": ["x"]}), "row 0: count is not a"),
        (lambda p: mf.estimate_demand(p, {(0, 8): 1}), "row 0: there is no link 0 -> 8"),
        (lambda p: mf.select_projects(p, {"link": [0], "cost": [1]}, 1), "no column 'project'"),
        (lambda p: mf.select_projects(p, PROJECTS, -1), "budget must be zero or more"),
        (
            lambda p: mf.select_projects(p, {"project": [*"abc"], "link": [3, 0, 6], "cost": 2}, 1),
            "projects, row 2: a budget of 1 cannot connect the demand.*0 -> 5",
        ),
    ],
)
def test_a_bad_row_is_named(call, message):
    with pytest.raises(mf.InputError, match=message):
        call(roads("plain"))


@pytest.mark.parametrize("kind", ["weighted", "turns", "classes"])
def test_totals_and_skims_add_up_along_the_paths(kind, tmp_path):
    problem, links = roads(kind), grid(0)[0]
    result = exact(problem)
    time = links["free_flow_time"] * (1 + 0.15 * (result.flow / links["capacity"]) ** 4)
    turning = (result.turns.flow * result.turns.penalty.replace(np.inf, 0)).sum()
    assert result.total_time == pytest.approx(result.flow @ time + turning)
    cars = {"car": 1, "truck": 2} if kind == "classes" else {"all": 1}
    vehicles = result.commodity_flows if kind == "classes" else result.flow[None]
    assert result.totals.index.tolist() == list(cars)
    assert result.totals.time @ list(cars.values()) == pytest.approx(result.total_time)
    assert result.totals.distance.tolist() == pytest.approx(vehicles @ links["length"])
    assert result.toll_revenue == pytest.approx(vehicles.sum(axis=0) @ links["toll"])
    mf.save(result, tmp_path / "saved")
    assert mf.load(tmp_path / "saved").totals.equals(result.totals)
    mf.export(mf.load(tmp_path / "saved"), tmp_path / "skims.omx")
    with h5py.File(tmp_path / "skims.omx") as store:
        zones, paths = store["lookup/zone"][...].tolist(), mf.paths(result)
        for number, (users, equivalent) in enumerate(cars.items()):
            own = paths[paths.commodity == number] if kind == "classes" else paths
            cells = [zones.index(z) for z in own.origin], [zones.index(z) for z in own.destination]
            for name, total in zip(
                ("time", "distance", "toll"), result.totals.loc[users], strict=True
            ):
                matrix = store[f"data/{users}_{name}".replace("all_", "")][...]
                assert matrix[cells] @ own.flow / equivalent == pytest.approx(total)


def test_a_pair_without_trips_is_skimmed_on_its_cheapest_path():
    links = {"tail": [1, 1, 2], "head": [2, 2, 3], "cost": [1, 2, 1], "length": [7, 3, 1]}
    result = mf.solve(mf.from_tables(links, {(1, 3): 1, (2, 3): 1}, cost="linear"))
    assert mf.skims(result, "distance").loc[1].tolist() == pytest.approx([0, 7, 8])
    assert mf.skims(result, "distance", along="shortest").loc[1, 2] == 3
    assert mf.skims(result, "time").loc[3, 1] == np.inf
    with pytest.raises(mf.InputError, match="car, truck"):
        mf.skims(mf.solve(roads("classes")), "time")


def test_an_appraisal_leads_with_the_totals_and_zooms(tmp_path):
    links = pd.DataFrame(grid(0)[0]).rename(columns={"free_flow_time": "Time (min)"})
    problem = mf.from_tables(links, grid(0)[1], cost="bpr")
    before, after = exact(problem), mf.best_tolls(problem, [0, 6])
    mf.report(before, after, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert page.index("vehicle-minutes") < page.index("<svg") and "Map of the decisions" in page
    assert f"{after.total_time - before.total_time:+,.6g}" in page
    city = mf.read("city:12,24")
    before = mf.solve(city)
    after = mf.solve(mf.vary(city, capacity_scale={int(before.flow.argmax()): 0.98}), gap=1e-10)
    whole, near = (mf.plot_change(exact(city), after, zoom=zoom).dataLim for zoom in (False, True))
    assert near.width * near.height < 0.8 * whole.width * whole.height


@pytest.mark.parametrize(
    ("command", "table", "column"),
    [
        (["tolls", "--max-toll", "3", "--links"], "from;to\n0;1\n0;3\n", "toll"),
        (
            ["projects", "--budget", "50%", "--projects"],
            "project,link,cost\na,2,1\nb,7,1\n",
            "built",
        ),
        (["estimate", "--counts"], "link,count\n0,9\n0->3,14\n", "demand"),
    ],
)
def test_each_recipe_has_a_command(command, table, column, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, own in zip(("links.csv", "trips.csv"), grid(0), strict=True):
        pd.DataFrame(own).to_csv(name, index=False)
    (tmp_path / "table.csv").write_text(table)
    words = [*command, "table.csv", "links.csv", "--demand", "trips.csv"]
    run = CliRunner().invoke(app, [*words, "--out", "out", "--save", "all", "--report", "r.html"])
    assert run.exit_code == 0, run.exception
    written = pd.read_csv("out/decisions.csv")[column].tolist()
    printed = json.loads(CliRunner().invoke(app, [*words, "--json"]).stdout)["decisions"]
    assert [row[column] for row in printed] == pytest.approx(written)
    for stored in ("out", "all"):
        assert mf.load(stored).decisions[column].tolist() == pytest.approx(written)
    assert "Before and after" in (tmp_path / "r.html").read_text()
    (tmp_path / "table.csv").write_text(
        table.replace("0;3", "0;8").replace("7", "77").replace("14", "-1")
    )
    assert "table.csv, line 3" in str(CliRunner().invoke(app, words).exception)
