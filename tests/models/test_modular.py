"""Modular design against enumeration, with flows from SciPy's linear programs."""

import json
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog, minimize_scalar

import manyflow as mf
from manyflow.decomposition.modular import level_tree
from manyflow.decomposition.modular import method as modular_method
from manyflow.decomposition.modular.separation import CutSetSeparator, Families
from manyflow.program.network_loading import NetworkLoading
from manyflow.search.settings import Settings
from manyflow.search.tracker import Tracker

EDGES = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
SIZES = np.array([4.0, 11.0])
KINDS = [(0, "one", True, 1), (1, "one", False, 1), (2, "any", True, 1), (3, "one", False, 0)]

NATIVE = """?SNDlib native format
NODES (
  A ( 0 0 )
  B ( 1 0 )
  C ( 1 1 )
)
LINKS (
  L1 ( A B ) 3 7 0.5 0 ( 5 4 16 9 )
  L2 ( B C ) 0 0 0.5 2 ( 5 4 )
  L3 ( B A ) 0 0 0 0 ( 1 100 )
)
DEMANDS (
  D1 ( A C ) 1 9 UNLIMITED
  D2 ( B A ) 1 8 UNLIMITED
)
"""
XML = """<network><networkStructure><links><link id="L"><source>A</source><target>B</target>
<preInstalledModule><capacity>3</capacity><cost>7</cost></preInstalledModule>
<setupCost>2</setupCost><routingCost>0.5</routingCost><additionalModules>
<addModule><capacity>5</capacity><cost>4</cost></addModule>
<addModule><capacity>16</capacity><cost>9</cost></addModule></additionalModules></link></links>
</networkStructure><demands><demand id="D"><source>A</source><target>B</target>
<demandValue>12</demandValue></demand></demands></network>"""


@cache
def drawn(seed, modules, shared, two_way):
    """A problem, and each of its feasible designs with its least cost. `any` has one size."""
    random = np.random.default_rng(seed)
    sizes = SIZES if modules == "one" else np.array([7.0])
    price = (sizes**0.6 * random.uniform(1, 2, (5, len(sizes)))).round(1)
    installed, setup = np.array([0, 2, 0, 0, 0]), np.array([3, 0, 0, 1, 0])
    unit = random.uniform(0, 0.3, 5).round(2)
    pairs = [(0, 2), (1, 3), (3, 0), (2, 1)]
    demand = dict(zip(pairs, random.integers(2, 5, 4) + 0.5 * (modules == "one"), strict=True))
    links = dict(zip(("tail", "head"), zip(*EDGES, strict=True), strict=True))
    links |= {"capacity": installed, "setup_cost": setup, "cost": unit, "two_way": [two_way] * 5}
    table = {"link": np.repeat(range(5), len(sizes)), "capacity": np.tile(sizes, 5)}
    table["cost"] = price.ravel()
    problem = mf.from_tables(
        links, demand, modules=modules, module_table=table, shared_capacity=shared
    )

    arcs = EDGES + [edge[::-1] for edge in EDGES] * two_way
    balance = np.array([[(v == t) - (v == h) for t, h in arcs] for v in range(4)])
    supply = [d * ((v == o) - (v == t)) for (o, t), d in demand.items() for v in range(4)]
    load = np.tile(np.eye(5), 2) if shared else np.eye(len(arcs))
    options = [(0, 0), (1, 0), (0, 1)] if modules == "one" else [(0,), (1,), (2,)]
    designs, too_small = {}, []
    for counts in map(np.array, product(options[::-1], repeat=5)):
        capacity = np.resize(installed + counts @ sizes, len(load))
        if any((capacity <= known).all() for known in too_small):
            continue
        fixed = (price * counts).sum() + setup @ counts.any(axis=1)
        if any((capacity >= c).all() and fixed > v for c, v in designs.values()):
            designs[tuple(counts.ravel())] = capacity, np.inf  # Feasible, and not the cheapest.
            continue
        rows = np.tile(load, 4), capacity, np.kron(np.eye(4), balance), supply
        flows = linprog(np.resize(unit, 4 * len(arcs)), *rows)
        if flows.success:
            designs[tuple(counts.ravel())] = capacity, fixed + flows.fun
        else:
            too_small.append(capacity)
    return problem, {counts: cost for counts, (_, cost) in designs.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_that_of_enumeration(kind):
    problem, designs = drawn(*kind)
    result = mf.solve(problem, threads=1 + kind[0] % 2, gap=1e-7)
    assert (result.status, result.method) == ("optimal", "modular")
    assert result.objective == pytest.approx(min(designs.values()))
    assert mf.check(problem, result).evidence == "paths"
    assert mf.check(problem, result)


@pytest.mark.parametrize("kind", KINDS)
def test_every_inequality_holds_for_every_feasible_design(kind):
    problem, designs = drawn(*kind)
    program, random = problem.flow_program(), np.random.default_rng(0)
    loading = NetworkLoading.of(program.commodities, problem.catalogue, program.outer)
    families, parts = Families(loading), np.array(list(product(range(4), repeat=4)))
    lengths = random.integers(0, 4, (40, problem.network.link_count)).astype(float)
    divisors, counts = np.r_[families.sizes, 3.0], np.array(list(designs)).T
    slacks = []
    for family in (
        families.cut_sets(parts < 2, divisors),
        families.partitions(parts, divisors),
        families.metrics(lengths, divisors),
    ):
        found = [(families.rows(f) @ counts - f.least[:, None])[f.least > 0] for f in family]
        slacks.append(np.vstack(found).min())
    assert min(slacks) == pytest.approx(0, abs=1e-7), slacks  # Valid, and some are tight.
    separator, point = CutSetSeparator(loading, random), random.uniform(0.05, 0.3, len(counts))
    for rows, least in (
        separator.by_shrinking(point, np.zeros(problem.network.link_count)),
        separator.by_routing(point, Tracker("", Settings(threads=1))),
    ):
        assert len(least)
        assert (rows @ point < least).all()
        assert (rows @ counts >= least[:, None] - 1e-7).all()


@pytest.fixture
def levels_alone(monkeypatch):
    """The tree on the levels must end the run, whatever its root promises."""
    for name in ("_FEWEST_CELLS", "_NARROW", "_WORTHWHILE", "_STALLED"):
        monkeypatch.setattr(level_tree, name, -np.inf)
    monkeypatch.setattr(level_tree, "_FEW_LEAVES", np.inf)
    monkeypatch.setattr(modular_method, "SolverRelaxation", None)
    monkeypatch.setattr(modular_method, "_PATIENCE", 0)


@pytest.mark.parametrize("cuts", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_tree_on_levels_proves_the_optimum_from_the_worst_design(kind, cuts, levels_alone):
    problem, designs = drawn(*kind)
    method = mf.ModularSearch(max_iterations=0, cuts=cuts)
    dearest = mf.formulate(problem)
    for count in dearest.modules.values():
        count.fix(2 if kind[1] == "any" else count.index()[1])
    result = mf.solve(problem, method, threads=1, gap=1e-7, start=mf.solve(dearest, "monolith"))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(min(designs.values()))


EDITS = {
    "no limit of one module": lambda model: model.one_module.deactivate(),
    "a module that must be bought": lambda model: model.modules[2, 0].setlb(1),
    "a dearer set-up": lambda model: model.parameters.setup_cost[0].set_value(9),
    "few large modules": lambda model: model.add_component(
        "few", pyo.Constraint(expr=sum(model.modules[:, 1]) <= 1)
    ),
    "a cap on a flow": lambda model: model.flow[8].setub(1),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("kind", KINDS[:2])
def test_the_tree_on_levels_holds_under_edits(kind, edit, levels_alone):
    model = mf.formulate(drawn(*kind)[0])
    EDITS[edit](model)
    twin = mf.solve(model, "monolith", gap=1e-7)
    model.cost.sense = pyo.maximize
    worst = mf.solve(model, "monolith", gap=0.5)
    model.cost.sense = pyo.minimize
    method = mf.ModularSearch(max_iterations=0, cuts=False)
    result = mf.solve(model, method, threads=1, gap=1e-7, start=worst)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(twin.objective)


def test_cuts_raise_the_bound_and_a_seed_repeats_its_design():
    problem, designs = drawn(*KINDS[2])
    method = mf.ModularSearch(seed=3, max_iterations=1, max_nodes=0)
    plain, first, again = (
        mf.solve(problem, m, threads=1) for m in (replace(method, cuts=False), method, method)
    )
    assert plain.status == "iteration_limit"
    assert plain.lower_bound + 1 < first.lower_bound <= min(designs.values()) + 1e-6
    assert first.modules.equals(again.modules)
    assert np.array_equal(first.flow, again.flow)
    warm = mf.solve(problem, replace(method, max_iterations=0), threads=1, start=first)
    assert warm.objective == pytest.approx(first.objective)


def test_edits_are_honoured_or_refused_by_name():
    problem, designs = drawn(*KINDS[0])
    best = np.reshape(min(designs, key=designs.get), (5, 2))
    (a, m), model = np.argwhere(best)[0].tolist(), mf.formulate(problem)
    model.modules[a, m].fix(0)
    model.few = pyo.Constraint(expr=sum(model.modules.values()) <= 4)
    result, twin = mf.solve(model, threads=1), mf.solve(model, "monolith")
    assert result.method == "modular"
    assert result.objective == pytest.approx(twin.objective)
    assert result.objective > min(designs.values()) + 1e-6

    model.capacity[0].deactivate()  # The cuts must then not count on it.
    free = mf.solve(model, "modular", threads=1)
    assert free.objective == pytest.approx(mf.solve(model, "monolith").objective)
    assert free.objective < result.objective
    model.commodity[0].balance.deactivate()
    with pytest.raises(mf.UnsupportedError, match=r"commodity\[0\]"):
        mf.solve(model, "modular")
    assert mf.solve(model).status == "optimal"


def test_allowed_paths_are_kept():
    problem, designs = drawn(*KINDS[0])
    restricted = problem.on_paths(1)
    result = mf.solve(restricted, threads=1)
    assert result.objective == pytest.approx(mf.solve(restricted, "monolith").objective)
    assert result.objective > min(designs.values()) + 1e-6
    assert mf.check(restricted, result)
    assert not mf.check(restricted, mf.solve(problem, threads=1))


@pytest.mark.parametrize("modules", ["any", "one"])
def test_delay_on_two_parallel_links(modules):
    links = {"tail": [0, 0], "head": [1, 1], "cost": [0, 0.1], "capacity": [0, 2]}
    table = {"capacity": [6], "cost": [3]}
    problem = mf.from_tables(
        links, {(0, 1): 9}, modules=modules, module_table=table, cost="kleinrock", delay_weight=4
    )
    values = []
    for counts in product(
        range(1, 5 if modules == "any" else 2), range(4 if modules == "any" else 2)
    ):
        one, other = 6 * counts[0], 2 + 6 * counts[1]

        def cost(x, one=one, other=other):
            return 4 * (x / (one - x) + (9 - x) / (other - 9 + x)) + 0.1 * (9 - x)

        if one + other > 9:
            bounds = max(9 - other, 0), min(one, 9)
            least = minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-9}).fun
            values.append(3 * sum(counts) + least)
    result = mf.solve(problem, threads=1)
    assert (result.status, result.method) == ("optimal", "modular")
    assert result.lower_bound - 1e-6 <= min(values) == pytest.approx(result.objective, rel=1e-4)
    assert mf.check(problem, result)


@pytest.fixture
def native(tmp_path):
    (tmp_path / "net.txt").write_text(NATIVE)
    return tmp_path / "net.txt"


def test_sndlib_files_by_hand(native, tmp_path):
    # L1: 7 installed, and 17 or 9 to hold. L2: set-up 2 and two modules. Routing: 26 * 0.5.
    assert mf.solve(mf.read(native, modules="any", shared_capacity=True)).objective == 7 + 9 + 23
    assert mf.solve(mf.read(native, modules="any")).objective == 7 + 8 + 23
    assert mf.solve(mf.read(native, modules="one")).status == "infeasible"
    (tmp_path / "net.xml").write_text(XML)
    for modules, cost in (("any", 8), ("one", 9)):
        result = mf.solve(mf.read(tmp_path / "net.xml", modules=modules))
        assert result.objective == pytest.approx(7 + 2 + 6 + cost)
    with pytest.raises(mf.InputError, match=r"no installed capacity.*--modules any"):
        mf.read(native)


def test_stored_results_say_what_to_install(native, tmp_path, run):
    flags = ["--modules", "any", "--shared-capacity"]
    files = ["--out", tmp_path / "out", "--save", tmp_path / "saved.npz"]
    code, printed, *_ = run("solve", native, *flags, *files, "--json")
    rows = [(m["link"], m["capacity"], m["count"]) for m in json.loads(printed)["modules"]]
    assert (code, rows) == (0, [(0, 16, 1), (1, 5, 2)])
    problem = mf.read(native, modules="any", shared_capacity=True)
    for stored in files[1::2]:
        result = mf.load(stored)
        assert result.links.modules.tolist() == ["1 x 16", "2 x 5", "", "", "", ""]
        assert result.links.utilisation[0] == pytest.approx(17 / 19)
        assert run("check", native, stored, *flags)[0] == 0
    fewer = replace(result.solution, modules=result.solution.modules.clip(0, 1))
    assert (
        "link 1 (B -> C) carries 9" in mf.check(problem, replace(result, solution=fewer)).faults[0]
    )
    assert "may have one" in mf.check(mf.read(native, modules="one"), result).faults[0]
    assert {"1 x 16", "2 x 5"} <= {text.get_text() for text in mf.plot_network(result).texts}


def test_scenarios(native):
    problem = mf.read(native, modules="any", shared_capacity=True)
    assert mf.solve(mf.vary(problem, module_cost_scale=2)).objective == pytest.approx(39 + 17)
    assert mf.solve(mf.vary(problem, capacity={4: 9})).objective == pytest.approx(39 - 10)
    assert mf.solve(mf.vary(problem, close=[3])).objective == pytest.approx(7 + 1700 + 14.5)


def test_a_table_of_modules_in_a_file(tmp_path):
    (tmp_path / "links.csv").write_text("link_id,from,to,setup cost\nab,A,B,1\nbc,B,C,0\n")
    (tmp_path / "demand.csv").write_text("origin,destination,demand\nA,C,9\nC,A,4\n")
    (table := tmp_path / "sizes.csv").write_text("link,size,price\n,5,4\nbc,10,6\n")
    options = {"demand": tmp_path / "demand.csv", "two_way": True, "module_table": table}
    assert mf.solve(mf.read(tmp_path / "links.csv", modules="any", **options)).objective == 15
    table.write_text("link,size,price\nxy,5,4\n")
    for more, message in [
        ({"modules": "any"}, "line 2: no link has the id 'xy'"),
        ({}, "--module-table needs --modules"),
        ({"modules": "any", "module_table": None}, "lists no modules"),
    ]:
        with pytest.raises(mf.InputError, match=message):
            mf.read(tmp_path / "links.csv", **options | more)
