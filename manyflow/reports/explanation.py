"""What manyflow sees in a model, in words."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from pyomo.core.base.component import ComponentBase

from manyflow.decomposition.benders.cuts import Tangents
from manyflow.decomposition.benders.partition import complicating_columns, convex_blocks
from manyflow.decomposition.methods import METHODS, as_method, candidates
from manyflow.errors import some_of
from manyflow.models.base import Subject, flow_program
from manyflow.program.obstacle import Refusal, obstacle_to
from manyflow.program.outer_routing import obstacle_to_pricing, routing_of
from manyflow.program.partition import OUTSIDE, ObjectiveParts, coupling_rows
from manyflow.program.program import FlowProgram

_MOST_REASONS = 5
Lines = Iterator[tuple[str, str]]


def explain(model: Subject, complicating: object = None) -> None:
    """Print the structure of a model and, for each method, that it applies or what is in its way.

    Parameters
    ----------
    model : Pyomo model or problem
        It is not changed.
    complicating : optional
        As for `Benders`.

    Examples
    --------
    >>> mf.explain(mf.formulate(mf.read("braess")))  # doctest: +ELLIPSIS
    Objective             minimise cost
    ...
    auto picks            path-newton
    """
    program = flow_program(model, finds=True)
    written = program.source or program.declared()
    lines = [
        *_leader(program),
        *_structure(written),
        *_benders(program.source or program.declared(complicating is None), complicating),
        *(
            _found(program, written)
            if program.source or not program.blocks
            else _shortcuts(program)
        ),
        *_methods(program),
    ]
    for title, text in lines:
        print(f"{title:22}{text}".rstrip())


def _leader(program: FlowProgram) -> Lines:
    if (levels := program.leader) is not None:
        yield "Leader", f"{'minimise' if levels.sign > 0 else 'maximise'} {levels.objective.name}"
        yield "  variables", _tally(levels.variables)
        yield "  rows", _tally(levels.leader_rows)


def _structure(program: FlowProgram) -> Lines:
    outer, compiled = program.outer, program.outer.compiled
    parts = ObjectiveParts.of(outer.program)
    yield "Objective", f"{'minimise' if outer.sign > 0 else 'maximise'} {compiled.objective.name}"
    yield (
        "  terms",
        f"{parts.linear:,} linear, {parts.separable:,} separable, {parts.other:,} other",
    )
    nonconvex = outer.nonconvexity
    yield "Convex", "yes" if nonconvex is None else f"no, because of {nonconvex.component}"
    integers = np.flatnonzero(outer.program.integer)
    yield "Integer variables", _tally(compiled.variables[column] for column in integers)
    if program.blocks:
        names = (f"{b.name}.commodity ({len(b.commodities):,})".lstrip(".") for b in program.blocks)
        yield "Blocks", some_of(names, len(program.blocks))
    yield "Coupling rows", _tally(compiled.constraints[row] for row in coupling_rows(outer))


def _benders(program: FlowProgram, given: object) -> Lines:
    compiled, matrices = program.outer.compiled, program.outer.program
    complicating = complicating_columns(program, given)
    try:
        blocks = convex_blocks(compiled, complicating)
    except Refusal:
        return
    linking = (abs(matrices.matrix) @ complicating > 0) & (blocks.of_row != OUTSIDE)
    analytic = len(Tangents(matrices.only_terms(np.flatnonzero(blocks.of_term == OUTSIDE))))
    yield "Benders' partition", ""
    yield "  complicating", _tally(compiled.variables[c] for c in np.flatnonzero(complicating))
    yield "  subproblems", f"{analytic:,} with analytic cuts, {blocks.count:,} for a solver"
    yield "  linking rows", _tally(compiled.constraints[row] for row in np.flatnonzero(linking))


def _shortcuts(program: FlowProgram) -> Lines:
    if (commodities := program.commodities) is None:
        return
    count, refused = len(commodities), commodities.refused
    yield "Shortcuts", ""
    oracle = "shortest paths" if commodities.pairs.allowed is None else "allowed paths"
    yield f"  {oracle}", f"{max(count - len(refused), 0):,} of {count:,} commodities"
    for commodity, obstacle in sorted(refused.items())[:_MOST_REASONS]:
        yield "", f"not commodity[{commodity}]: {obstacle}"
    to_pricing = obstacle_to_pricing(program)
    yield "  priced paths", "yes" if to_pricing is None else f"no, {to_pricing}"
    if not obstacle_to(routing_of, program) and (side := routing_of(program).side) and side.names:
        names = list(dict.fromkeys(side.names))
        yield "  priced rows", some_of(names, len(names))


def _found(program: FlowProgram, written: FlowProgram) -> Lines:
    """The commodities in the rows of a model that `formulate` did not write."""
    if (commodities := program.commodities) is None:
        yield "Commodities", "none found"
        return
    own, outer, network = written.outer.compiled, program.outer.compiled, commodities.network
    shape = f"on {network.node_count:,} nodes and {network.link_count:,} links"
    if (allowed := commodities.pairs.allowed) is not None:
        shape = f"on {allowed.path_count:,} paths"
    count, refused = len(commodities), commodities.refused
    yield (
        "Commodities",
        f"{count:,} found {shape}, with {len(commodities.demand):,} pairs set aside",
    )
    block = program.blocks[0]
    places = block.written
    assert places is not None
    yield "  flows", _tally(own.variables[column] for column in places.flows)
    yield "  balances", _tally(own.constraints[row] for row in places.balances)
    yield "  link limits", _tally(own.constraints[row] for row in places.limits if row >= 0)
    opened = (outer.variables[column] for column in block.open_columns)
    if len(block.open_columns):
        yield "  opened by", _tally(v for v in opened if own.columns_of([v])[0] >= 0)
    yield "  other rows", _tally(row for row in outer.constraints if own.rows_of([row])[0] >= 0)
    yield "  shortest paths", f"{count - len(refused):,} of {count:,} commodities"
    for obstacle in list(dict.fromkeys(map(str, refused.values())))[:_MOST_REASONS]:
        yield "", f"one keeps its variables: {obstacle}"


def _methods(program: FlowProgram) -> Lines:
    yield "Methods", ""
    for name in METHODS:
        if name != "auto":
            method = as_method(name)
            is_led = program.leader is not None and not method.takes_leader
            obstacle = "it takes no leader" if is_led else method.obstacle(program)
            yield f"  {name}", "applies" if obstacle is None else f"no, {obstacle}"
    yield "auto picks", next(candidates(program)).name


def _tally(members: Iterable[ComponentBase]) -> str:
    """Such as `total_flow (76), corridor (1)`."""
    counts = Counter(re.sub(r"\[.*?\]", "", member.name) for member in members)
    return some_of((f"{name} ({count:,})" for name, count in counts.items()), len(counts)) or "none"
