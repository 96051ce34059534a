"""The parts of the design search, each against enumeration or the monolith."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import manyflow as mf
from manyflow.decomposition.design import node_bounds, search
from manyflow.decomposition.design.annealing import anneal
from manyflow.decomposition.design.flow_cuts import cut_rounds
from manyflow.decomposition.design.flows import Flows
from manyflow.decomposition.design.node_bounds import CompiledVolume, VolumeState
from manyflow.decomposition.design.root import solve_root, with_cuts
from manyflow.decomposition.relaxations import knapsack
from manyflow.decomposition.relaxations.knapsack import Knapsack
from manyflow.decomposition.relaxations.subgradient import volume
from manyflow.program.design_rows import fixed_charge_of
from manyflow.search import anytime, tree
from manyflow.search.settings import Settings
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Request
from tests.designs import best_by_enumeration, tiny, tiny_tables
from tests.helpers import assert_agree

TIGHT = "design:8,36,7,capacity=5,fixed=0.3"


def tight_tiny(seed):
    links, demand = tiny_tables(seed)
    return mf.from_tables(links.assign(capacity=0.55 * links.capacity), demand)


@cache
def tight():
    design = mf.read(TIGHT)
    return design, mf.solve(design, "monolith", gap=1e-7)


@pytest.fixture
def tree_alone(monkeypatch):
    """No move but branching, after a first design with every link open."""
    monkeypatch.setattr(anytime.Schedule, "take", lambda *_: ("branch", 0.0))
    monkeypatch.setattr(search.FixedChargeSearch, "claim_proof", lambda _: False)
    monkeypatch.setattr(search._Worker, "dive", lambda *_, **__: None)
    monkeypatch.setattr(search, "slope_scaling", lambda *_: ())


@pytest.mark.parametrize("seed", [0, 2])
def test_no_solution_breaks_a_flow_cut_and_the_cuts_lift_the_strong_bound(seed):
    problem = mf.read(f"design:8,36,4,capacity=7,fixed=0.3,seed={seed}")
    design = fixed_charge_of(problem.flow_program())
    rounds = list(itertools.islice(cut_rounds(design, Request, np.random.default_rng(seed)), 6))
    (bound, cuts), whole = rounds[-1], design.program(design.usable)
    rows = LinearConstraint(whole.matrix.toarray(), whole.row_lower, whole.row_upper)

    def least(cost, integrality):
        return milp(
            cost, integrality=integrality, bounds=Bounds(whole.lower, whole.upper), constraints=rows
        ).fun

    assert 1.005 * least(whole.cost, 0) < bound <= least(whole.cost, whole.integer) + 1e-6
    with_flows = np.flatnonzero(np.diff(cuts.matrix.indptr) > 2)[:12]
    assert cuts.matrix[with_flows][:, len(design.fixed) :].nnz
    for cut in with_flows:
        row = cuts.matrix[[cut]].toarray()[0]
        assert least(row, whole.integer) >= cuts.row_lower[cut] - 1e-5


@pytest.mark.parametrize("seed", range(1, 4))
def test_every_cut_holds_for_every_feasible_design(seed):
    design, random = fixed_charge_of(tight_tiny(seed).flow_program()), np.random.default_rng(seed)
    flows, feasible = Flows(design), []
    for y in sorted(map(np.array, itertools.product([0, 1], repeat=8)), key=sum):
        is_superset = any((y >= other).all() for other in feasible)
        leaves_origins = np.isin(design.origin, design.network.tail[y > 0]).all()
        if is_superset or (leaves_origins and flows.settle(1.0 * y, 1.0 * y, 10)[0] < np.inf):
            feasible.append(y)
    rows = 0
    for point in random.uniform(0, 1, (20, 8)):
        cut = with_cuts(design, point).side
        assert (cut.on_y @ point > cut.limit).all()
        assert (np.array(feasible) @ cut.on_y.T <= cut.limit + 1e-9).all()
        rows += len(cut.limit)
    assert rows > 20


def test_the_cuts_lift_the_root_above_the_strong_bound():
    design, optimum = tight()
    _, guide = solve_root(fixed_charge_of(design.flow_program()), Tracker("root", Settings()))
    assert 1.001 * mf.bound(design, "lp").lower_bound < guide.bound <= optimum.objective


@pytest.mark.parametrize("seed", range(3))
def test_a_nodes_bound_approaches_its_linear_program(seed):
    problem, random = tight()[0], np.random.default_rng(seed)
    design, model = fixed_charge_of(problem.flow_program()), mf.formulate(problem)
    opened, closed = np.split(random.choice(36, 4, replace=False), 2)
    lower, upper = design.lower.copy(), design.upper.copy()
    lower[opened], upper[closed] = 1, 0
    for link, variable in model.open.items():
        variable.domain, variable.bounds = pyo.Reals, (lower[link], upper[link])
    exact = mf.solve(model, "monolith").objective
    oracle = Knapsack(design)
    *_, root = itertools.islice(volume(oracle, oracle.start), 300)
    start = VolumeState(root.u)
    found = CompiledVolume(design).solve(lower, upper, start, np.inf, 3000, patient=True)
    assert 0.98 * exact <= found.bound <= exact * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(1, 3))
def test_the_tree_alone_matches_enumeration(seed, tree_alone):
    design = tight_tiny(seed)
    result = mf.solve(design, gap=1e-9, threads=seed)
    assert (result.status, result.objective) == (
        "optimal",
        pytest.approx(best_by_enumeration(design)),
    )


def test_the_tree_alone_refutes_what_enumeration_does(tree_alone):
    assert best_by_enumeration(design := tight_tiny(0)) == np.inf
    assert mf.solve(design).status == "infeasible"


def test_the_tree_honours_rows_on_open(tree_alone):
    model = mf.formulate(tiny(0))
    free = mf.solve(model, "monolith")
    used = np.flatnonzero(free.links.open)
    model.rival = pyo.Constraint(expr=model.open[used[0]] + model.open[used[1]] <= 1)
    assert_agree(mf.solve(model, "design-search"), mf.solve(model, "monolith"), 1e-4)
    model.few = pyo.Constraint(expr=sum(model.open.values()) <= 2)
    assert mf.solve(model, "design-search").status == "infeasible"


@pytest.mark.parametrize("memory", [tree.MEMORY, 2e4])
def test_the_tree_proves_the_optimum_within_its_memory(memory, tree_alone, monkeypatch):
    sizes, push = [], tree.Frontier.push
    monkeypatch.setattr(
        tree.Frontier, "push", lambda s, node: sizes.append(len(s)) or push(s, node)
    )
    monkeypatch.setattr(tree, "MEMORY", memory)
    design, optimum = tight()
    assert_agree(mf.solve(design, threads=2), optimum, 1e-4)
    assert (max(sizes) <= 15) == (memory == 2e4)


def test_annealing_keeps_its_flows_feasible_and_nears_the_optimum():
    problem, optimum = tight()
    design = fixed_charge_of(problem.flow_program())
    design = replace(design, bound=np.minimum(design.bound, 0.999 * design.demand.max()))
    start, network = Flows(design).evaluate(design.upper, 10), design.network
    x = anneal(design, start.x, (1.0, 0.05), 3e6, np.random.default_rng(0))
    nodes = np.arange(network.node_count)[:, None]
    signs = 1.0 * (nodes == network.tail) - (nodes == network.head)
    assert x @ signs.T == pytest.approx(design.supply, abs=1e-6)
    assert (x.sum(axis=0) <= design.capacity + 1e-7).all()
    assert ((x >= 0) & (x <= design.bound + 1e-7)).all()
    assert design.value(x.any(axis=0), x) <= 1.03 * optimum.objective < start.value


@pytest.mark.parametrize("limit", [{"max_iterations": 4}, {"max_nodes": 5}])
def test_a_counted_run_on_one_thread_repeats_itself(limit):
    design = mf.read("design:14,90,25,capacity=4,fixed=0.1")
    first, second = (mf.solve(design, mf.DesignSearch(3, **limit), threads=1) for _ in range(2))
    assert first.status == "iteration_limit"
    assert (first.objective, first.lower_bound) == (second.objective, second.lower_bound)
    assert first.links.open.tolist() == second.links.open.tolist()
    assert mf.check(design, first)


def laid_out(arguments, spacing):
    """Copies of the arrays in one block of memory, so many bytes apart."""
    block, used, placed = np.zeros(100_000, np.uint8), 0, []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            view = block[used : used + argument.nbytes].view(argument.dtype).reshape(argument.shape)
            view[:], used, argument = argument, used + argument.nbytes + spacing, view
        placed.append(argument)
    return placed


@pytest.mark.parametrize("size", [9, 12, 25, 40, 100])
def test_sums_do_not_depend_on_where_the_arrays_lie_in_memory(size):
    random = np.random.default_rng(size)
    for _ in range(20):
        double = [*random.standard_normal((3, size)), *random.random((3, size))]
        single = [array.astype(np.float32) for array in double]
        supply, (u, bound), load = single[0][None], single[1:4:2], float(single[3].sum())
        calls = [
            (knapsack._fill, double),
            (node_bounds._fill, single),
            (node_bounds._begin, [supply, bound, u, 0 * supply, 0 * u]),
            (node_bounds._shed, [-single[4], bound, load, 0.7 * load, -float(single[4] @ bound)]),
        ]
        for function, arguments in calls:
            assert function(*laid_out(arguments, 0)) == function(*laid_out(arguments, 4096))
