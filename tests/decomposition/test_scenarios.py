"""One design for many scenarios, against an extensive form that is written here in plain Pyomo."""

import csv
import gzip
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import manyflow as mf
from tests.helpers import public

MODULES = {"capacity": [5, 14], "cost": [9, 20]}
PAIRS = [(0, 2), (1, 4), (3, 0), (0, 3)]
METHODS = ["design-search", "benders", mf.Benders(split=False), "monolith"]


def tables(seed, count=3, robust=False):
    """A ring of five nodes with two chords, in both directions."""
    random = np.random.default_rng(seed)
    edges = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (1, 3)]
    links = pd.DataFrame([*edges, *((j, i) for i, j in edges)], columns=["tail", "head"])
    links["cost"], links["capacity"] = random.uniform(1, 4, 14), random.uniform(16, 22, 14)
    links["fixed_cost"] = random.uniform(10, 50, 14)
    demand = pd.DataFrame(PAIRS, columns=["origin", "destination"]).assign(demand=3.0)
    rows = pd.DataFrame({f"demand[{o}->{d}]": random.uniform(1, 7, count) for o, d in PAIRS})
    rows["cost[2]"], rows["capacity[5]"] = random.uniform(1, 9, count), random.uniform(2, 9, count)
    weights = random.uniform(1, 2, count) * (np.arange(count) >= robust)
    rows["close"], rows["probability"] = ["", "6", *[""] * count][:count], weights / weights.sum()
    return links, demand, rows


def problem_of(seed, modular=False, count=3, robust=False, **options):
    links, demand, rows = tables(seed, count, robust)
    if modular:
        links = links.drop(columns="fixed_cost").assign(capacity=0.0)
        options |= {"modules": "any", "module_table": MODULES}
    return mf.from_tables(links, demand, scenarios=rows, **options)


def extensive_form(seed, modular=False, count=3, robust=False, **options):
    (links, _, rows), model = tables(seed, count, robust), pyo.ConcreteModel()
    every, price = range(len(links)), options.get("unserved_cost")
    model.y = pyo.Var(every, within=pyo.Binary)
    model.n = pyo.Var(every, [0, 1], within=pyo.NonNegativeIntegers)
    model.x, model.rows = pyo.VarList(within=pyo.NonNegativeReals), pyo.ConstraintList()
    model.paid = paid = []
    for s, row in rows.iterrows():
        for failed in [None, *every] if options.get("survive_failures") else [None]:
            usable = [a for a in every if a != failed and str(a) != row["close"]]
            x = {(pair, a): model.x.add() for pair in PAIRS for a in usable}
            cost = sum((row["cost[2]"] if a == 2 else links.cost[a]) * x[p, a] for p, a in x)
            for pair in PAIRS:
                amount = row["demand[{}->{}]".format(*pair)]
                if price is not None and failed is None and row.probability:
                    lost = model.x.add()
                    amount, cost = amount - lost, cost + price * lost
                for node in range(5):
                    signs = 1 * (links["tail"] == node) - (links["head"] == node)
                    sent = sum(signs[a] * x[pair, a] for a in usable if signs[a])
                    model.rows.add(sent == amount * ((node == pair[0]) - (node == pair[1])))
            for a in usable:
                own = row["capacity[5]"] if a == 5 else 0 if modular else links.capacity[a]
                room = own + 5 * model.n[a, 0] + 14 * model.n[a, 1] if modular else own * model.y[a]
                model.rows.add(sum(x[pair, a] for pair in PAIRS) <= room)
            paid += [cost] if failed is None else []
        assert len(paid) == s + 1
    modules = sum(9 * model.n[a, 0] + 20 * model.n[a, 1] for a in every)
    model.building = modules if modular else sum(links.fixed_cost[a] * model.y[a] for a in every)
    expected = sum(p * cost for p, cost in zip(rows.probability, paid, strict=True))
    model.goal = pyo.Objective(expr=model.building + expected)
    return model


def optimum(model):
    pyo.SolverFactory("highs").solve(model, options={"mip_rel_gap": 1e-8})
    return pyo.value(model.goal)


def assert_optimal(result, expected):
    assert result.status == "optimal", result
    assert result.objective == pytest.approx(expected, rel=1.1e-4)
    assert result.lower_bound <= expected * (1 + 1e-7)


CASES = [
    {},
    {"count": 9},
    {"robust": True},
    {"unserved_cost": 11.0},
    {"unserved_cost": 11.0, "robust": True},
    {"survive_failures": True, "count": 1},
    {"survive_failures": True, "unserved_cost": 2.0, "count": 1},
    {"modular": True},
    {"modular": True, "unserved_cost": 9.0, "robust": True},
]


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)))
def test_every_method_agrees_with_the_extensive_form(seed, case):
    problem, expected = problem_of(seed, **case), optimum(extensive_form(seed, **case))
    for method in METHODS[bool(case.get("modular")) :]:
        assert_optimal(result := mf.solve(problem, method), expected)
        assert mf.check(problem, result).objective == pytest.approx(result.objective)
        assert mf.check(problem, result)


@pytest.mark.parametrize("case", [{}, {"unserved_cost": 11.0}, {"modular": True}])
def test_a_users_own_two_stage_model_gets_the_same_methods(case):
    expected = optimum(extensive_form(3, **case))
    result = mf.solve(model := extensive_form(3, **case))
    assert result.method == ("benders" if "modular" in case else "design-search")
    assert_optimal(result, expected)
    assert pyo.value(model.goal) == pytest.approx(result.objective)
    assert_optimal(mf.solve(model, "benders"), expected)


def test_copies_of_the_design_and_several_sources_are_recognised():
    random, model = np.random.default_rng(1), pyo.ConcreteModel()
    links = [(i, j) for i in range(5) for j in range(5) if i != j]
    model.y = pyo.Var(range(3), links, within=pyo.Binary)
    model.x, model.rows = pyo.Var(range(3), links, bounds=(0, None)), pyo.ConstraintList()
    for (s, i, j), x in model.x.items():
        model.rows.add(x <= random.uniform(3, 9) * model.y[s, i, j])
        if s:
            model.rows.add(model.y[s, i, j] == model.y[0, i, j])
    for s in range(3):
        for node, supply in enumerate([4 + s, 3, -2, -5 - s, 0]):
            model.rows.add(sum(model.x[s, node, :]) - sum(model.x[s, :, node]) == supply)
    costs = (random.uniform(5, 9) * y + model.x[key] for key, y in model.y.items())
    model.goal = pyo.Objective(expr=sum(costs))
    expected = optimum(model.clone())
    assert_optimal(mf.solve(model, "design-search"), expected)
    assert all(y.value == model.y[0, i, j].value for (_, i, j), y in model.y.items())


def test_the_table_of_scenarios_and_their_flows():
    problem = problem_of(4, unserved_cost=5.0, robust=True)
    result, (links, _, rows) = mf.solve(problem), tables(4, robust=True)
    table, opened = result.scenarios, result.links.open.to_numpy()
    assert table.probability.tolist() == pytest.approx(rows.probability)
    assert links.fixed_cost @ opened + table.probability @ table.cost == pytest.approx(
        result.objective
    )
    assert table.unserved[0] == 0 < table.unserved.sum()
    assert table.probability.to_numpy() @ result.scenario_flows == pytest.approx(result.flow)
    for s, row in rows.iterrows():
        flow, capacity = result.flows_in(s).sum(axis=0), links.capacity.to_numpy().copy()
        capacity[5] = row["capacity[5]"]
        assert flow == pytest.approx(result.scenario_flows[s])
        assert table.utilisation[s] == pytest.approx((flow / capacity).max())
    twin = extensive_form(4, unserved_cost=5.0, robust=True)
    for a, y in twin.y.items():
        y.fix(opened[a])
    twin.goal.expr = twin.paid[0]  # A scenario without weight is still routed at least cost.
    assert table.cost[0] == pytest.approx(optimum(twin))


@pytest.mark.parametrize("modular", [False, True])
def test_results_are_stored_whole_and_checked(tmp_path, run, modular):
    links, demand, rows = tables(5, 2)
    links.to_csv(tmp_path / "links.csv", index=False)
    demand.to_csv(tmp_path / "demand.csv", index=False)
    rows.drop(columns="close").assign(scenario=["dry", "wet"]).to_csv(
        tmp_path / "s.csv", index=False
    )
    pd.DataFrame(MODULES).to_csv(tmp_path / "m.csv", index=False)
    given = [tmp_path / "links.csv", "--demand", tmp_path / "demand.csv", "--survive-failures"]
    given += ["--scenarios", tmp_path / "s.csv", "--unserved-cost", 30]
    given += ["--modules", "any", "--module-table", tmp_path / "m.csv"] * modular
    out, saved, page = tmp_path / "out", tmp_path / "saved", tmp_path / "report.html"
    code, _, errors = run("solve", *given, "--out", out, "--save", saved, "--report", page)
    assert code == 0, errors
    assert "design for the mean demand would" in page.read_text()
    rows.drop(columns="close").assign(demand_scale=1.5).to_csv(
        more := tmp_path / "more.csv", index=False
    )
    first, second = mf.load(out), mf.load(saved)
    assert first.scenarios.scenario.tolist() == second.scenarios.scenario.tolist() == ["dry", "wet"]
    assert first.flows_in(1, failed=3) == pytest.approx(second.flows_in(1, failed=3))
    assert not second.flows_in(1, failed=3)[:, 3].any()
    for stored in (out, saved):
        assert run("check", given[0], stored, *given[1:])[0] == 0
        assert (
            run("check", given[0], stored, *given[1:], "--unserved-cost", 3, "--scenarios", more)[0]
            == 1
        )


def test_check_finds_the_scenario_that_does_not_fit():
    problem = problem_of(1)
    result = mf.solve(problem)
    found = result.solution.scenarios
    flows = found.flows.copy()
    flows.data[-1] *= 1.5
    broken = replace(
        result, solution=replace(result.solution, scenarios=replace(found, flows=flows))
    )
    assert "scenario 2" in mf.check(problem, broken).faults[0]
    robust = replace(problem, survives_failures=True)
    assert "without link" in mf.check(robust, result).faults[0]


def with_cvar(model, costs, weights):
    model.level, model.excess = pyo.Var(bounds=(0, 1e3)), pyo.Var(range(3), bounds=(0, 1e3))
    model.tail = pyo.Constraint(range(3), rule=lambda m, s: m.excess[s] >= costs[s] - m.level)
    return model.level + sum(p * model.excess[s] for s, p in enumerate(weights)) / 0.4


@pytest.mark.parametrize("method", ["design-search", "benders"])
@pytest.mark.parametrize("edit", ["budget", "cvar", "one commodity", "expected cost", "odds"])
def test_edits_keep_the_decomposition(method, edit):
    model, twin = mf.formulate(problem_of(2)), extensive_form(2)
    weights, plain = tables(2)[2].probability.tolist(), optimum(extensive_form(2))
    if edit == "budget":
        model.more = pyo.Constraint(expr=sum(model.open.values()) >= 9)
        twin.more = pyo.Constraint(expr=sum(twin.y.values()) >= 9)
    elif edit == "cvar":
        model.cost.expr += with_cvar(
            model, [block.cost for block in model.scenario.values()], weights
        )
        twin.goal.expr += with_cvar(twin, twin.paid, weights)
    elif edit == "one commodity":
        model.more = pyo.Constraint(expr=model.scenario[0].commodity[0].flow[3] >= 0.5)
        twin = model.clone()
        twin.goal = pyo.Expression(expr=twin.cost.expr)
    elif edit == "expected cost":
        most = 0.97 * float(mf.solve(problem_of(2)).scenarios.cost @ weights)
        model.more = pyo.Constraint(expr=model.expected_cost <= most)
        twin.more = pyo.Constraint(expr=twin.goal.expr - twin.building <= most)
    else:
        model.parameters.probability[1] = 3
        twin.goal.expr += (3 - weights[1]) * twin.paid[1]
    assert_optimal(result := mf.solve(model, method), expected := optimum(twin))
    assert expected > plain * 1.0001 and pyo.value(model.cost) == pytest.approx(result.objective)


def test_blocks_are_built_only_when_touched_and_then_hold_the_solution():
    model = mf.formulate(problem_of(1, count=1, survive_failures=True))
    result = mf.solve(model)
    assert (len(model.scenario.unbuilt), len(model.failure.unbuilt)) == (1, 14)
    assert pyo.value(model.scenario[0].cost) == pytest.approx(result.scenarios.cost[0])
    assert model.failure[0, 5].flow[5].value == 0 and len(model.failure.unbuilt) == 13
    for copy in (model.clone(), pickle.loads(pickle.dumps(model))):
        assert mf.solve(copy).objective == pytest.approx(result.objective, rel=1e-4)
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.cost) == pytest.approx(result.objective, rel=2e-4)


def test_the_master_can_be_extended_and_read():
    def robust(master):
        master.worst = pyo.Var()
        master.above = pyo.Constraint(range(3), rule=lambda m, s: m.worst >= m.theta[s])
        master.cost.expr += 2 * master.worst
        master.open[0].fix(1)

    twin, weights = extensive_form(2), tables(2)[2].probability
    twin.worst = pyo.Var()
    twin.above = pyo.Constraint(range(3), rule=lambda m, s: m.worst >= weights[s] * m.paid[s])
    twin.goal.expr += 2 * twin.worst
    twin.y[0].fix(1)
    assert_optimal(result := mf.solve(problem_of(2), mf.Benders(extend=robust)), optimum(twin))
    assert len(result.master.optimality_cuts) and len(result.master.theta) == 3
    assert len(mf.solve(problem_of(2), mf.Benders(split=False)).master.theta) == 1


@pytest.mark.parametrize("method", ["design-search", "benders"])
def test_a_start_is_taken_up(method):
    problem = problem_of(6, count=9)
    best = mf.solve(problem)
    for start in (best, best.links.open.tolist()):
        first = mf.solve(problem, method, start=start, callback=lambda now: True)
        assert first.objective == pytest.approx(best.objective, rel=1e-4)


@pytest.mark.parametrize("method", ["design-search", "benders"])
def test_a_scenario_that_cannot_fit_is_named(method):
    links, demand, _ = tables(1)
    result = mf.solve(mf.from_tables(links, demand, scenarios={"demand_scale": [1, 40]}), method)
    assert result.status == "infeasible" and "scenario[1]" in result.message


def test_a_demand_below_the_solvers_tolerance_is_routed():
    links, demand, _ = tables(1)
    problem = mf.from_tables(links, demand, scenarios={"demand[3]": [1e-10, 1e-8]})
    assert mf.check(problem, result := mf.solve(problem)) and result.status == "optimal"


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ({"probability": [1.5, -0.5]}, r"row 1: the probability"),
        ({"probability": [0.5, 0.4]}, r"sum to 0.9"),
        ({"scenario": ["a", "b"], "probability": [1, None]}, r"row 1 \(b\)"),
        ({"demand[2->4]": [1, 2]}, r"row 0: demand\[2->4\]: unknown pair"),
        ({"demand[4]": [None, 2]}, r"row 1: demand\[4\]: unknown pair"),
        ({"demand[1]": [1, -2]}, r"row 1: demand\[1\] must be"),
        ({"close": ["", "0 5 11"]}, r"row 1: .*unreachable"),
        ({"fixed_cost_scale": [1, 2]}, r"scenario 1: fixed_cost is settled"),
        ({"demnad_scale": [1]}, r"unknown heading 'demnad_scale'"),
    ],
)
def test_a_bad_table_is_refused_with_its_row(rows, cause):
    with pytest.raises(mf.InputError, match=cause):
        mf.from_tables(*tables(1)[:2], scenarios=rows)


def test_a_closure_may_cut_off_demand_that_can_go_unserved():
    problem = mf.from_tables(*tables(1)[:2], scenarios={"close": ["0 5 11"]}, unserved_cost=90)
    assert mf.solve(problem).scenarios.unserved[0] == pytest.approx(6)


def test_a_failure_that_cuts_the_network_is_named():
    links, demand, _ = tables(1)
    with pytest.raises(mf.InputError, match=r"failure of link 0 \(0 -> 1\)"):
        mf.from_tables(links.drop([5, 11]), demand, survive_failures=True)
    with pytest.raises(mf.InputError, match="for a design"):
        mf.read("braess", survive_failures=True)


def test_a_sweep_takes_a_pairs_demand_too():
    problem = mf.read("braess")
    table = mf.sweep(problem, {"demand[0]": [3.0]})
    assert table.objective[0] == pytest.approx(
        mf.solve(mf.vary(problem, demand_scale=0.5)).objective
    )


def test_published_scenarios_give_their_proved_values():
    with public("scenarios/r/computed.csv").open() as file:
        proved = [row for row in csv.DictReader(file) if row["status"] == "Optimal"]
    for row in proved:
        with gzip.open(public(f"scenarios/r/{row['scenarios']}.gz")) as file:
            numbers = np.abs(np.loadtxt(file, skiprows=1))
        names = ["probability", *(f"demand[{k}]" for k in range(numbers.shape[1] - 1))]
        table = pd.DataFrame(numbers, columns=names)
        result = mf.solve(mf.read(public(f"canad/{row['network']}.dow"), scenarios=table))
        assert_optimal(result, float(row["upper"]))
