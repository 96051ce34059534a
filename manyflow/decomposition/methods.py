"""The table of methods, and `auto`, which picks one. A method is imported when it is wanted."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module

import numpy as np

from manyflow.errors import SolverError, UnsupportedError, choose
from manyflow.plugins import Method
from manyflow.program.commodities import Commodities
from manyflow.program.design_rows import fixed_charge_of
from manyflow.program.obstacle import obstacle_to
from manyflow.program.outer import Outer, Separable
from manyflow.program.outer_routing import obstacle_to_pricing, routing_of
from manyflow.program.program import FlowProgram
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.solvers.nonlinear import WIDE
from manyflow.tolerances import LEAST_GAP

METHODS = {
    "auto": "methods.Auto",
    "monolith": "monolith.Monolith",
    "path-newton": "path_newton.method.PathNewton",
    "benders": "benders.method.Benders",
    "ncp": "lagrangian.ncp.Ncp",
    "al-bundle": "lagrangian.al_bundle.AlBundle",
    "bundle": "lagrangian.bundle.Bundle",
    "column-generation": "lagrangian.column_generation.ColumnGeneration",
    "design-search": "design.methods.DesignSearch",
    "modular": "modular.method.ModularSearch",
    "branch-and-price": "single_path.method.BranchAndPrice",
    "volume": "design.methods.Volume",
    "subgradient": "design.methods.Subgradient",
    "lp": "design.methods.Lp",
    "frank-wolfe": "frank_wolfe.methods.FrankWolfe",
    "simplicial": "frank_wolfe.methods.Simplicial",
    "bilevel": "bilevel.method.Bilevel",
}
_LARGE = 20_000  # Commodity variables, beyond which the monolith takes many seconds.
_SMALL = 6_000  # Commodity variables, up to which HiGHS takes about a tenth of a second.
_MANY_FLOWS = 50_000
_MANY_COMMODITIES, _FEW_SOURCES, _FEW_INTEGERS = 8, 4, 12


def as_method(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    module, _, name = choose(METHODS, method, "method").rpartition(".")
    return getattr(import_module(f"manyflow.decomposition.{module}"), name)()


def candidates(program: FlowProgram, bound_only: bool = False) -> Iterator[Method]:
    """The methods to try in turn, fastest first. The monolith is among them in any case."""
    if program.has_single_paths:
        if (method := as_method("branch-and-price")).obstacle(program) is None:
            yield method
        yield as_method("monolith")
        return
    if bound_only and program.terms.has_forcing_rows and program.terms.is_linear:
        yield as_method("volume")
        return
    if program.leader is not None:
        has_obstacle = as_method("bilevel").obstacle(program) is not None
        is_small = program.commodities is None or program.commodities.size <= _SMALL
        yield as_method("monolith" if has_obstacle and is_small else "bilevel")
        return
    suited = []
    for name in _suited(program):
        suited.append(name)
        if (method := as_method(name)).obstacle(program) is None:
            yield method
    yield as_method("monolith").with_options({"arrays": "true"})
    if "benders" not in suited and (benders := as_method("benders")).obstacle(program) is None:
        yield benders


def _suited(program: FlowProgram) -> Iterator[str]:
    commodities, separable = program.commodities, program.separable
    if program.terms.integrality is not None:  # If not, it is continuous, and has duals.
        yield from _for_designs(program)
    if separable is not None and separable.investment is not None:
        yield "bilevel" if separable.bilevel else "simplicial"
    if commodities is None and program.problem is not None and not program.terms.is_linear:
        yield "simplicial"
    if program.source is not None and program.terms.is_linear:
        yield from ["path-newton"] * _beats_highs(program, program.source)
        yield from ["bundle"] * _suit_flows(program, len(program.source.outer.program.cost))
        return
    if (
        commodities is not None
        and not _is_incidental(program)
        and _suit_paths(commodities, program.terms)
    ):
        yield "path-newton"
    elif commodities is not None and commodities.supply is not None:
        yield from ["bundle"] * _suit_flows(program, commodities.size)
    is_large = separable is None and commodities is not None and commodities.size > _LARGE
    is_mixed = program.terms.integrality is not None and not program.terms.is_linear
    if is_mixed or (is_large and obstacle_to_pricing(program) is None):
        yield "benders"


def _is_incidental(program: FlowProgram) -> bool:
    """Whether the flows that were found in a nonlinear model are not where its difficulty lies: it
    has terms over many variables, or more integers than flows."""
    if program.source is None:
        return False
    outer, flows = program.outer.program, _found_flows(program, program.source)
    return bool(outer.nonlinear.arity.max(initial=0) > WIDE or outer.undecided.sum() > flows)


def _found_flows(program: FlowProgram, source: FlowProgram) -> int:
    """How many of the source's variables were found to be flows."""
    set_aside = len(source.outer.program.cost) - len(program.outer.program.cost)
    return set_aside + program.require_commodities().network.link_count


def _for_designs(program: FlowProgram) -> Iterator[str]:
    """Benders is ahead where scenarios ask mostly whether a design fits: where capacity is bought
    by rows, or where most of them have no costs."""
    if program.compiled is not None and not obstacle_to(fixed_charge_of, program):
        design = fixed_charge_of(program)
        has_costs = (
            np.bincount(design.part_of_node[design.network.tail], design.cost.any(axis=0)) > 0
        )
        is_opened = (design.lower < design.upper)[design.opens].any()
        if not design.is_plain and not (is_opened and has_costs.mean() >= 0.5):
            yield "benders"
    yield from ("design-search", "modular")


def _suit_paths(commodities: Commodities, terms: Separable | Outer) -> bool:
    """With supplies, HiGHS is faster on a small problem, on few commodities, and on many sources:
    to the engine each source is one more capacity that binds."""
    if commodities.supply is None or not (terms.is_linear or terms.has_forcing_rows):
        return True
    sources = (commodities.supply > 0).sum() / max(len(commodities), 1)
    is_large = commodities.size > _SMALL and len(commodities) >= _MANY_COMMODITIES
    return bool(is_large and sources <= _FEW_SOURCES and not terms.has_forcing_rows)


def _suit_flows(program: FlowProgram, variables: int) -> bool:
    """A bundle of least-cost flows overtakes HiGHS on a large program with many commodities."""
    if variables < _MANY_FLOWS or len(program.require_commodities()) < 2 * _MANY_COMMODITIES:
        return False
    from manyflow.decomposition.lagrangian.flow_dual import suits_flows

    is_plain = not (program.terms.has_forcing_rows or obstacle_to(routing_of, program))
    return is_plain and suits_flows(routing_of(program))


def _beats_highs(program: FlowProgram, source: FlowProgram) -> bool:
    """For a linear program whose blocks were found in a `source` that HiGHS could take at once.

    The engine gains where several commodities share each link and few have rows or sources of their
    own. It needs a large program for classes, listed paths or a few integers.
    """
    commodities, outer = program.require_commodities(), program.outer
    network, matrices = commodities.network, outer.program
    flows = _found_flows(program, source)
    is_large, integers = flows > _LARGE, int(matrices.undecided.sum())
    if commodities.pairs.allowed is not None:
        return is_large and not integers
    is_entered = np.isin(network.tail, network.head)
    feeds = np.count_nonzero(~is_entered & np.isfinite(matrices.upper[outer.flow_columns]))
    is_shared = flows >= 2 * network.link_count and 2 * len(commodities.refused) <= len(commodities)
    is_simple = commodities.are_plain and not integers
    has_few = feeds <= _FEW_SOURCES * len(commodities) and integers <= _FEW_INTEGERS
    return bool(is_shared and has_few and (is_simple or is_large) and not outer.has_forcing_rows)


@dataclass(frozen=True)
class Auto(Method):
    name = "auto"
    takes_leader = takes_single_paths = True

    def prefers_source(self, program: FlowProgram) -> bool:
        return False

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        """If a method stalls or fails, the next goes on from the best so far."""
        best, errors, separable = None, [], program.separable
        if separable is not None and separable.investment and separable.nonconvex_costs:
            from manyflow.decomposition.relaxations.investment import raise_to_envelope

            raise_to_envelope(separable.investment, tracker)
        for method in candidates(program, bound_only=tracker.settings.relaxation is not None):
            try:
                best = method.attempt(program, tracker)
            except (UnsupportedError, SolverError) as error:  # Some obstacles show only in the run.
                errors.append(error)
                continue
            if best.status not in ("stalled", "iteration_limit") or tracker.gap <= LEAST_GAP:
                break
            if best.objective is not None:
                tracker.hand_over(best)
        if best is None:
            raise errors[-1] if len(errors) == 1 else type(errors[-1])(". ".join(map(str, errors)))
        return best
