"""Designs and their certified gaps on the Canad files, beside HiGHS, SCIP and a release."""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from itertools import repeat
from math import inf
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import pyomo.environ as pyo

import manyflow as mf
from benchmarks import common, highs
from benchmarks.common import THREADS, Rows, Run, Unavailable, Wrong, data, table
from benchmarks.design import values
from manyflow.program.design_rows import fixed_charge_of

GAP = 1e-4
SPANNING = (
    *("r10.5", "c49", "c35", "c37", "c45", "c53", "c57", "c64"),
    *("c25_100_30_F_T_5", "c100_400_10_F_T_10", "c100_400_30_F_T_10", "r18.5"),
)
_RELEASE = """
import sys, manyflow as mf
mf.solve(mf.read("design:5,12,4"))
file, threads, seconds = sys.argv[1:]
result = mf.solve(mf.read(file), threads=int(threads), time_limit=float(seconds))
print(result.objective or "inf", result.lower_bound)
"""


class Bounds(NamedTuple):
    upper: float
    lower: float

    @property
    def gap(self) -> float:
        """Without a design or a bound, it counts as 100%."""
        return min(max(1 - self.lower / self.upper, 0.0), 1.0) if self.upper < inf else 1.0


@table
def designs(run: Run) -> Rows:
    yield [
        f"After {run.seconds:g} s",
        *("Files", "Over best known: mean", "Worst", "Mean gap", "Proved", "Longest overrun, s"),
    ]
    best_known = values("best_known") | values("objective")
    for title, pattern in (("c33 to c64", "c??.dow"), ("c25 and c100", "c*_*.dow")):
        excesses, gaps, overruns = [], [], [0.0]
        for name in run.some(sorted(name for name in best_known if Path(name).match(pattern)), 3):
            seconds, found = _ours(data(f"canad/{name}"), run.seconds)
            if found.lower > best_known[name] + 1:  # The recorded values are whole numbers.
                raise Wrong(f"{name}: the bound {found.lower} is over {best_known[name]}")
            excesses.append(found.upper / best_known[name] - 1)
            gaps.append(found.gap)
            overruns.append(seconds - run.seconds)
            common.log(name, f"{found.upper:.1f}", f"{excesses[-1]:.2%}", f"{found.gap:.2%}")
        shares = (f"{share:.2%}" for share in (fmean(excesses), max(excesses), fmean(gaps)))
        yield [title, len(gaps), *shares, _proved(gaps), max(overruns)]


@table
def design_gaps(run: Run) -> Rows:
    if run.release is None:
        raise Unavailable("it needs a checkout of an earlier release; give --release")
    try:
        run.peers.add(f"pyscipopt {version('pyscipopt')}")
    except PackageNotFoundError:
        raise Unavailable("it needs SCIP: pip install pyscipopt") from None
    yield [f"Gap after {run.seconds:g} s", "manyflow", run.release.name, "HiGHS", "SCIP"]
    files = [data(f"canad/{name}.dow") for name in run.some(SPANNING, 2)]
    columns = [
        [_ours(file, run.seconds)[1] for file in files],
        [_released(run.release, file, run.seconds) for file in files],
        _best_of_highs(files, run.seconds),
        _in_processes(_scip, files, run.seconds, at_once=THREADS),
    ]
    for file, *found in zip(files, *columns, strict=True):
        if max(own.lower for own in found) > (1 + 1e-6) * min(own.upper for own in found):
            raise Wrong(f"{file.stem}: a bound is over a design in {found}")
        yield [file.stem, *(f"{own.gap:.2%}" if own.upper < inf else "none" for own in found)]
    gaps = [[found.gap for found in column] for column in columns]
    yield ["Mean", *(f"{fmean(column):.2%}" for column in gaps)]
    yield ["Proved", *map(_proved, gaps)]


def _idle_row(model: Any, free: mf.Result) -> None:
    model.row = pyo.Constraint(expr=model.flow[0] + model.flow[1] <= 1e6)


def _cap_on_two_links(model: Any, free: mf.Result) -> None:
    links = free.links.nlargest(2, "flow")
    model.row = pyo.Constraint(
        expr=sum(model.flow[a] for a in links.link) <= 0.6 * links.flow.sum()
    )


def _soft_budget(model: Any, free: mf.Result) -> None:
    fixed = free.problem.network.columns["fixed_cost"]
    model.over = pyo.Var(within=pyo.NonNegativeReals)
    spent = sum(fixed[a] * model.open[a] for a in model.links)
    model.row = pyo.Constraint(expr=spent <= 0.8 * float(fixed @ free.links.open) + model.over)
    model.cost.expr += 0.5 * model.over


def _row_on_one_commodity(model: Any, free: mf.Result) -> None:
    k = int(free.commodity_flows.sum(axis=1).argmax())
    flows, own = free.commodity_flows[k], model.commodity[k].flow
    model.row = pyo.Constraint(expr=sum(own[a] for a in own if flows[a] > 0) <= 0.5 * flows.sum())


@table
def design_edits(run: Run) -> Rows:
    """Each edit but the first binds at the unedited model's design."""
    edits = (_idle_row, _cap_on_two_links, _soft_budget, _row_on_one_commodity)
    seconds = min(run.seconds, 20)
    names = (edit.__name__.replace("_", " ").strip() for edit in edits)
    yield [f"Gap after {seconds:g} s", "unedited", *names, "inside a Block", "Target"]
    for name in run.some(("c37", "c49"), 1):
        design, models = mf.read(data(f"canad/{name}.dow")), []
        free = common.solve(mf.formulate(design), time_limit=seconds)[1]
        for edit in edits:
            models.append(mf.formulate(design))
            edit(models[-1], free)
        models.append(pyo.ConcreteModel())
        models[-1].inner = mf.formulate(design)
        gaps = [common.solve(model, time_limit=seconds)[1].gap for model in models]
        yield [
            name,
            *(f"{1 if gap is None else gap:.2%}" for gap in (free.gap, *gaps, 2 * free.gap + 0.01)),
        ]


@table
def optima(run: Run) -> Rows:
    yield ["Recorded optima proved", "Worst error", "Slowest, s"]
    errors, times = [], []
    for name, optimum in run.some(list(values("objective").items()), 4):
        seconds, result = common.solve(design := mf.read(data(f"canad/{name}")))
        _verify(design, result)
        errors.append(abs(result.objective / optimum - 1))
        times.append(seconds)
    yield [len(errors), max(errors), max(times)]


def _proved(gaps: list[float]) -> int:
    return sum(gap <= 1.001 * GAP for gap in gaps)


def _verify(design: Any, result: mf.Result) -> None:
    if not (found := mf.check(design, result)):
        raise Wrong(f"{design}: {found.faults}")


@cache
def _ours(file: Path, limit: float) -> tuple[float, Bounds]:
    seconds, result = common.solve(design := mf.read(file), gap=GAP, time_limit=limit)
    _verify(design, result)
    return seconds, Bounds(result.objective, result.lower_bound)


def _released(checkout: Path, file: Path, limit: float) -> Bounds:
    command = [sys.executable, "-c", _RELEASE, file.resolve(), THREADS, limit]
    return Bounds(*map(float, common.run_process(command, checkout).output.split()[:2]))


def _in_processes(solver: Any, files: list[Path], limit: float, at_once: int) -> list[Bounds]:
    with ProcessPoolExecutor(at_once, get_context("spawn")) as pool:
        return list(pool.map(solver, files, repeat(limit)))


def _strong_formulation(file: Path, **options: Any) -> Any:
    arrays = fixed_charge_of(mf.read(file).flow_program())
    return highs.loaded(arrays.program(arrays.usable), **options)


def _best_of_highs(files: list[Path], limit: float) -> list[Bounds]:
    """Where the simplex method has not solved the root, the interior-point method gets a run."""
    found = dict(zip(files, _in_processes(_highs, files, limit, at_once=1), strict=True))
    stuck = [file for file in files if found[file].gap > 0.99]
    again = _in_processes(_highs_with_interior_root, stuck, limit, at_once=1)
    for file, bounds in zip(stuck, again, strict=True):
        found[file] = min(found[file], bounds, key=lambda own: own.gap)
    return list(found.values())


def _highs_with_interior_root(file: Path, limit: float) -> Bounds:
    return _highs(file, limit, mip_lp_solver="ipm")


def _highs(file: Path, limit: float, **options: Any) -> Bounds:
    solver = _strong_formulation(
        file, threads=THREADS, parallel="on", mip_rel_gap=GAP, time_limit=limit, **options
    )
    solver.run()
    info = solver.getInfo()
    return Bounds(info.objective_function_value, info.mip_dual_bound)


def _scip(file: Path, limit: float) -> Bounds:
    """Its search is sequential."""
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    with tempfile.TemporaryDirectory() as folder:
        _strong_formulation(file).writeModel(path := f"{folder}/design.mps")
        model.readProblem(path)
    model.setParams({"limits/time": limit, "limits/gap": GAP})
    model.optimize()
    return Bounds(model.getPrimalbound() if model.getNSols() else inf, model.getDualbound())
