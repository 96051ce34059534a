"""The table of methods, and `auto`, which picks one."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from manyflow.decomposition.benders.method import Benders
from manyflow.decomposition.bilevel import Bilevel
from manyflow.decomposition.design.methods import DesignSearch, Lp, Subgradient, Volume
from manyflow.decomposition.frank_wolfe.methods import FrankWolfe, Simplicial
from manyflow.decomposition.lagrangian.methods import AlBundle, Bundle, ColumnGeneration, Ncp
from manyflow.decomposition.method import Method
from manyflow.decomposition.monolith import Monolith
from manyflow.decomposition.path_newton.method import PathNewton
from manyflow.errors import InputError, UnsupportedError, choose
from manyflow.kernels.path_flows import PathFlows
from manyflow.models.capacity import CapacityDesign
from manyflow.models.design import Design, is_design
from manyflow.models.extension import Extension
from manyflow.models.multiflow import Multiflow
from manyflow.models.problem import Problem
from manyflow.models.supply import Supply
from manyflow.models.traffic import Traffic
from manyflow.runs.result import Result
from manyflow.runs.tracker import Settings, Tracker

_LARGE = 20_000  # Commodity variables, beyond which the monolith takes many seconds.


def candidates(subject: Any) -> list[Method]:
    """The methods to try, fastest first, for a problem or the reading of a model.

    Each refuses what it cannot take, and the monolith, which comes last, takes anything.
    """
    if is_design(subject):
        return [DesignSearch(), *[Benders()] * _is_congested(subject), Monolith()]
    if isinstance(subject, Traffic):
        return [PathNewton(), Monolith()]
    if isinstance(subject, Extension):
        bilevel = isinstance(subject, CapacityDesign) and subject.bilevel
        return [Bilevel() if bilevel else Simplicial(), Monolith()]
    if isinstance(subject, Multiflow):
        return [Monolith()]
    if isinstance(subject, Problem):
        return [Monolith()] if len(subject.nonconvex_links) else [PathNewton(), Monolith()]
    from manyflow.structure.monotone import obstacle_to_pricing

    program = subject.compiled.program
    if isinstance(getattr(subject.compiled.block, "_extension", None), Supply):
        return [Simplicial(), Monolith()]
    large = subject.formulation is not None and subject.formulation.size > _LARGE
    decomposed = (program.integer.any() and program.nonlinear) or (
        large and not obstacle_to_pricing(subject)
    )
    return [PathNewton(), *[Benders()] * bool(decomposed), Monolith()]


def _is_congested(design_or_model: Any) -> bool:
    return getattr(design_or_model, "_multiflow", design_or_model).delay is not None


@dataclass(frozen=True)
class Auto(Method):
    name = "auto"
    reads = (Design, Extension)

    def solve(self, subject: Any, tracker: Tracker) -> Result:
        if not isinstance(subject, Problem | Extension) and not is_design(subject):
            from manyflow.structure.reading import read_model

            subject = read_model(subject, tracker)
        *preferred, last = candidates(subject)
        for method in preferred:
            tracker.method = method.name
            if isinstance(subject, Design) and Design not in method.reads:
                subject = subject.model()
            with suppress(UnsupportedError):
                return method.solve(subject, tracker)
            tracker.restart()
        tracker.method = last.name
        return last.solve(
            subject.model() if isinstance(subject, Design | Extension) else subject, tracker
        )


METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Auto,
        Monolith,
        PathNewton,
        Benders,
        Ncp,
        AlBundle,
        Bundle,
        ColumnGeneration,
        DesignSearch,
        Volume,
        Subgradient,
        Lp,
        FrankWolfe,
        Simplicial,
        Bilevel,
    )
}


def as_method(method: str | Method) -> Method:
    return method if isinstance(method, Method) else choose(METHODS, method, "method")()


def for_bound(method: Method, subject: Any) -> Method:
    """Where only a bound is wanted, `auto` means a relaxation of a linear design."""
    linear = is_design(subject) and not _is_congested(subject)
    return Volume() if linear and isinstance(method, Auto) else method


def run(method: Method, subject: Any, settings: Settings) -> Result:
    result = _run(method, subject, settings)
    solution = result.solution
    pathless = solution.flow is not None and solution.paths is None and solution.split is None
    alone = getattr(method, "comm", None) is None
    if pathless and alone and isinstance(subject, Problem | CapacityDesign):
        again = replace(
            settings,
            time_limit=None,
            callback=None,
            keep_paths=True,
            start=_unchained(settings.start),
        )
        split = partial(_replay, method, subject, again, result.iterations, solution.flow)
        return replace(result, solution=replace(solution, split=split))
    return result


def _unchained(start: Any) -> Any:
    """A start without its own replay, which would keep every run before it alive."""
    if isinstance(start, Result) and getattr(start.solution.split, "func", None) is _replay:
        return replace(start, solution=replace(start.solution, split=None))
    return start


def _replay(
    method: Method, subject: Any, settings: Settings, iterations: int, flow: Any
) -> PathFlows:
    """Link totals do not tell the paths, but the same iterations with the paths kept do."""
    result = _run(
        method, subject, replace(settings, callback=lambda now: now.iteration >= iterations)
    )
    if result.flow is None or np.abs(result.flow - flow).max() > 1e-7 * flow.max():
        raise UnsupportedError(f"{method.name} could not retrace its paths; use path-newton")
    return result.path_flows


def _run(method: Method, subject: Any, settings: Settings) -> Result:
    tracker = Tracker(method.name, settings)
    try:
        with tracker.catching_interrupts():
            if not isinstance(subject, method.reads):
                with tracker.abandonable():
                    subject = check_subject(subject)
            return method.solve(subject, tracker)
    except KeyboardInterrupt:
        return tracker.result("interrupted")


def check_subject(subject: Any) -> Any:
    """The subject as methods take it: a routing problem or a Pyomo model."""
    if isinstance(subject, Problem | Multiflow | Extension):
        return subject if isinstance(subject, Problem) else subject.model()
    if not hasattr(subject, "component_data_objects"):
        raise InputError(f"expected a problem from read, or a Pyomo model, not {subject!r:.80}")
    if not subject.parent_component().is_constructed():
        raise InputError("the model is abstract; solve the result of its create_instance()")
    return subject
