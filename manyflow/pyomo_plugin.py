"""Importing this registers the solver "manyflow" with both of Pyomo's solver factories.

>>> import manyflow.pyomo_plugin
>>> results = pyo.SolverFactory("manyflow").solve(mf.formulate(mf.read("braess")))
>>> pyo.assert_optimal_termination(results)
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.config import Bool, ConfigValue
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common import solution_loader, util
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.core.base import BlockData, ConstraintData, VarData
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import OptSolver

from manyflow import __version__
from manyflow.api.solving import solve
from manyflow.arrays import Floats
from manyflow.display import figure
from manyflow.errors import InputError, UnboundedError, UnsupportedError
from manyflow.models.base import flow_program
from manyflow.program.deferred import unlisted
from manyflow.search.result import Progress, Result
from manyflow.solvers.compile import Compiled

_CONDITIONS = {
    "optimal": TerminationCondition.convergenceCriteriaSatisfied,
    "local": TerminationCondition.convergenceCriteriaSatisfied,
    "time_limit": TerminationCondition.maxTimeLimit,
    "iteration_limit": TerminationCondition.iterationLimit,
    "stalled": TerminationCondition.minStepLength,
    "interrupted": TerminationCondition.interrupted,
    "infeasible": TerminationCondition.provenInfeasible,
}
_KEYWORDS = {
    "gap": ("gap", "rel_gap", "mipgap", "mip_gap", "mip_rel_gap", "ratiogap"),
    "time_limit": ("time_limit", "timelimit", "seconds"),
    **{name: (name,) for name in ("threads", "method", "solver", "assume_convex", "callback")},
    **{name: (name,) for name in ("separators", "heuristics")},
}
"""Those of `mf.solve`, with the names that they may have among the options."""
_LOG_INTERVAL = 1.0  # Seconds between two lines, while the gap has not halved.
# Pyomo 6.10 renamed it.
_Loader: Any = (
    getattr(solution_loader, "SolutionLoader", None) or solution_loader.SolutionLoaderBase
)


class ManyflowConfig(BranchAndBoundConfig):
    """Pyomo's usual options, with `method`, `solver` and `warmstart`."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.declare(
            "method", ConfigValue("auto", description="A name or object, as for mf.solve.")
        )
        self.declare("solver", ConfigValue(None, description="For the methods that use a solver."))
        about = "Start from the last solve of this model, or else from the values that it holds."
        self.declare("warmstart", ConfigValue(False, Bool, about))


class Manyflow(SolverBase):
    """manyflow as a Pyomo solver. Its own result is `results.extra_info.result`.

    An entry of `solver_options` that is a keyword of `mf.solve`, or a usual name for the gap or the
    time limit, is taken as that. Any other goes on to HiGHS, Ipopt or Gurobi.
    """

    CONFIG = ManyflowConfig()

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._last: tuple[BlockData, Result] | None = None

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in re.findall(r"\d+", __version__)[:3])

    def solve(self, model: BlockData, **keywords: Any) -> Results:
        config, results = self.config(value=keywords, preserve_implicit=True), Results()
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, timer = config, config.timer or HierarchicalTimer()
        results.timing_info.start_timestamp, results.timing_info.timer = datetime.now(UTC), timer
        options = _options(config)
        log = _Log(config.tee, options.get("callback"))
        options["callback"] = log.iteration if config.tee else options.get("callback")
        if config.warmstart:
            options["start"] = self._start(model)
        StaleFlagManager.mark_all_as_stale()
        timer.start("solve")
        try:
            with _leaving_values(model), _with_objective(model) as has_objective:
                result = solve(model, **options)
                results.solution_loader = _Solution(model, result, has_objective)
        except UnboundedError as error:
            log.write(str(error))
            results.termination_condition = TerminationCondition.unbounded
            results.solution_loader = _Solution(model, None, True)
        except UnsupportedError as error:
            raise util.IncompatibleModelError(str(error)) from error
        else:
            log.end(result)
            _describe(result, results, has_objective)
            self._last = (model, result) if result.objective is not None else None
        finally:
            timer.stop("solve")
        elapsed = datetime.now(UTC) - results.timing_info.start_timestamp
        results.timing_info.wall_time, results.solver_log = elapsed.total_seconds(), log.text
        return self._finish(results, config)

    def _start(self, model: BlockData) -> Result | str:
        """The last result if it has paths to take up, and otherwise the values in the model."""
        if self._last is None or self._last[0] is not model or self._last[1].basis is None:
            return "values"
        return self._last[1]

    def _finish(self, results: Results, config: ManyflowConfig) -> Results:
        if (
            config.raise_exception_on_nonoptimal_result
            and results.solution_status != SolutionStatus.optimal
        ):
            raise util.NoOptimalSolutionError()
        if config.load_solutions and results.solution_status == SolutionStatus.noSolution:
            raise util.NoFeasibleSolutionError()
        if config.load_solutions:
            results.solution_loader.load_solution()
        return results


class LegacyManyflow(LegacySolverWrapper, Manyflow):
    """For `pyomo.environ.SolverFactory`, where a run without a solution raises nothing."""

    def solve(self, model: BlockData, **keywords: Any) -> Any:
        own = {
            name: keywords.pop(name)
            for name in ("warmstart", "method", "solver")
            if name in keywords
        }
        given = {
            name: keywords.pop(name)
            for name in ("gap", "time_limit", "threads")
            if name in keywords
        }
        given |= OptSolver._options_string_to_dict(keywords.pop("options_string", ""))
        for name in keywords.pop("suffixes", None) or ():
            if model.component(name) is None:
                model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
        before, options = self.config.value(), self.options.value()
        self.config.set_value(before | own)
        keywords["options"] = (
            options
            | given
            | dict(keywords.pop("solver_options", None) or {})
            | dict(keywords.get("options") or {})
        )
        try:
            return super().solve(model, **keywords)
        finally:  # What one call is given does not last.
            self.config.set_value(before)
            self.options.reset()
            self.options.set_value(options)

    def warm_start_capable(self) -> bool:
        return True

    def _finish(self, results: Results, config: ManyflowConfig) -> Results:
        return results

    def _solution_handler(
        self, load: bool, model: BlockData, results: Results, *legacy: Any
    ) -> Any:
        solution, answer = results.solution_loader, legacy[0]
        has_solution = results.solution_status != SolutionStatus.noSolution
        if load and has_solution:
            solution.load_solution()
        elif not load and has_solution:
            super()._solution_handler(False, model, results, *legacy)
        answer.solver.name, answer.solver.wallclock_time = self.name, results.timing_info.wall_time
        if (result := getattr(results.extra_info, "result", None)) is not None:
            answer.solver.message = f"{result.status} by {result.method}; {result.message}".rstrip(
                "; "
            )
        vars(answer)["result"] = result
        return answer


SolverFactory.register("manyflow", doc="Decomposition of the flows in any model")(
    Manyflow, LegacyManyflow
)


def _options(config: ManyflowConfig) -> dict[str, Any]:
    """The keywords of `mf.solve`."""
    if config.abs_gap:
        raise InputError("manyflow certifies a relative gap; give rel_gap in place of abs_gap")
    options = {name: config[name] for name in ("time_limit", "threads", "method", "solver")}
    options |= {"gap": config.rel_gap, "solver_options": {}}
    keyword_of = {name: keyword for keyword, names in _KEYWORDS.items() for name in names}
    for name, value in config.solver_options.value().items():
        if name.lower() in keyword_of:
            options[keyword_of[name.lower()]] = value
        else:
            options["solver_options"] |= value if name == "solver_options" else {name: value}
    return options


def _describe(result: Result, results: Results, has_objective: bool) -> None:
    results.termination_condition = _CONDITIONS.get(result.status, TerminationCondition.unknown)
    results.extra_info.result, results.extra_info.iteration_count = result, result.iterations
    if result.objective is not None:
        is_optimal = result.status in ("optimal", "local")
        results.solution_status = SolutionStatus.optimal if is_optimal else SolutionStatus.feasible
    if has_objective:
        is_maximised = util.get_objective(results.solution_loader.model).sense == pyo.maximize
        results.incumbent_objective = result.objective
        results.objective_bound = result.upper_bound if is_maximised else result.lower_bound


def _variables(model: BlockData) -> list[VarData]:
    """All of the model's and, for a block within another, the others that its rows use."""
    with unlisted():
        variables = list(model.component_data_objects(pyo.Var))
        if model.model() is not model:
            variables = list(model.model().component_data_objects(pyo.Var))
    return variables


@contextmanager
def _leaving_values(model: BlockData) -> Iterator[None]:
    """Pyomo loads a solution only when it is told to, so the model gets back what it held."""
    before = [(variable, variable.value) for variable in _variables(model)]
    suffix = model.component("dual")
    direction = suffix.direction if isinstance(suffix, pyo.Suffix) else None
    try:
        if direction is not None:
            suffix.direction = pyo.Suffix.LOCAL
        yield
    finally:
        if direction is not None:
            suffix.direction = direction
        for variable, value in before:
            if not variable.stale and not variable.fixed:
                variable.set_value(value, skip_validation=True)
                variable.stale = True


@contextmanager
def _with_objective(model: BlockData) -> Iterator[bool]:
    """A model without one asks for any feasible point. Gives whether it has one."""
    with unlisted():
        has_objective = any(True for _ in model.component_data_objects(pyo.Objective, active=True))
    if not has_objective:
        model.add_component("_any_feasible_point", pyo.Objective(expr=0))
    try:
        yield has_objective
    finally:
        if not has_objective:
            model.del_component("_any_feasible_point")


class _Solution(_Loader):
    """The values that a solve has left in a model, with the duals, reduced costs and slacks."""

    def __init__(self, model: BlockData, result: Result | None, has_objective: bool) -> None:
        self.model = self._pyomo_model = model
        self._result, self._has_objective = result, has_objective
        self._values = None
        if result is not None and result.objective is not None:
            solved = (v for v in _variables(model) if not (v.stale or v.fixed))
            self._values = ComponentMap((variable, variable.value) for variable in solved)

    def get_number_of_solutions(self) -> int:
        return int(self._values is not None)

    def get_vars(self, vars_to_load: Sequence[VarData] | None = None) -> Mapping[VarData, float]:
        if self._values is None:
            raise util.NoSolutionError()
        return _some(self._values, vars_to_load)

    get_primals = get_vars

    def get_duals(self, cons_to_load: Sequence[ConstraintData] | None = None) -> dict:
        if self._result is None or self._values is None or not self._result.duals:
            raise util.NoDualsError()
        return dict(_some(self._result.duals, cons_to_load))

    def get_reduced_costs(self, vars_to_load: Sequence[VarData] | None = None) -> Mapping:
        if self._result is None or self._values is None:
            raise util.NoReducedCostsError()
        compiled, x = self._point
        duals = np.array([self._result.duals.get(row, np.nan) for row in compiled.constraints])
        if compiled.program.undecided.any() or (len(duals) and np.isnan(duals).all()):
            raise util.NoReducedCostsError()
        reduced = compiled.sign * compiled.program.reduced_costs(x, compiled.sign * duals)
        known = zip(compiled.variables, reduced.tolist(), strict=True)
        return _some(ComponentMap((v, cost) for v, cost in known if cost == cost), vars_to_load)

    def get_slacks(self) -> dict[ConstraintData, float]:
        """How far each row is from its nearer side: that side less the row's value."""
        compiled, x = self._point
        room = [compiled.program.row_lower, compiled.program.row_upper] - compiled.program.evaluate(
            x
        )[1]
        nearer = np.where(np.abs(room[0]) < np.abs(room[1]), room[0], room[1])
        return dict(zip(compiled.constraints, nearer.tolist(), strict=True))

    @cached_property
    def _point(self) -> tuple[Compiled, Floats]:
        with _with_objective(self.model):
            compiled = flow_program(self.model, shortcuts=False).outer.compiled
        values = self.get_vars()
        return compiled, np.array([values.get(v, v.value) for v in compiled.variables], float)

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()

    def load_import_suffixes(self) -> None:
        """A suffix stays empty where its values are not known, as duals are not with integers."""
        getters: dict[str, Callable[[], Mapping]] = {
            "dual": self.get_duals,
            "rc": self.get_reduced_costs,
            "slack": self.get_slacks,
        }
        for name, get in getters.items():
            suffix = self.model.component(name)
            if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
                suffix.clear()
                with suppress(util.NoDualsError, util.NoReducedCostsError):
                    suffix.update(get())


def _some(known: Mapping, wanted: Sequence | None) -> Mapping:
    keys = known if wanted is None else [key for key in wanted if key in known]
    return ComponentMap((key, known[key]) for key in keys)


class _Log:
    """What `tee=True` shows: a line whenever the gap has halved, and otherwise every second."""

    def __init__(self, streams: Sequence[Any], callback: Callable | None) -> None:
        self._streams, self._callback, self.text = streams, callback, ""
        self._last: Progress | None = None
        self.write(f"manyflow {__version__}")
        self._line("iteration", "seconds", "objective", "lower bound", "gap")

    def iteration(self, now: Progress) -> object:
        last = self._last
        has_halved = now.gap is not None and (
            last is None or last.gap is None or now.gap <= last.gap / 2
        )
        if last is None or has_halved or now.seconds >= last.seconds + _LOG_INTERVAL:
            self._last = now
            self._line(*(figure(name, value) for name, value in now._asdict().items()))
        return self._callback and self._callback(now)

    def _line(self, *cells: str) -> None:
        self.write("".join(f"{c:>{w}}" for c, w in zip(cells, (9, 10, 20, 20, 10), strict=True)))

    def end(self, result: Result) -> None:
        names = ("objective", "lower_bound", "upper_bound", "gap", "seconds")
        figures = (f"{n.replace('_', ' ')} {figure(n, getattr(result, n))}" for n in names)
        self.write(f"{result.status} by {result.method}: {', '.join(figures)}")
        if result.message:
            self.write(result.message)

    def write(self, line: str) -> None:
        self.text += f"{line}\n"
        for stream in self._streams:
            print(line, file=stream, flush=True)
