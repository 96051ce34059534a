"""From a program as it was written to one with a flow block, in the form that `formulate` gives."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, components
from manyflow.program.finding.arcs import (
    ArcForm,
    arc_form,
    in_classes,
    link_and_arc_bounds,
)
from manyflow.program.finding.designs import catalogue_in, fixed_charge_form
from manyflow.program.finding.graphs import Graphs, find_graphs
from manyflow.program.finding.matching import (
    Keys,
    columns_by_arcs,
    common_nodes,
    shared_entries,
    weights,
)
from manyflow.program.finding.paths import path_form, path_weights
from manyflow.program.finding.stages import overlaid, scenarios_of, without_copies
from manyflow.program.finding.standard_form import StandardForm
from manyflow.program.finding.substitution import (
    RowsAsBounds,
    Substitution,
    TotalsWrittenOut,
    without_implied_sides,
)
from manyflow.program.finding.supplies import (
    excess_of_sinks,
    never_rewards_flow,
    with_tight_balances,
)
from manyflow.program.finding.totals import OnTotals, RowsAsLimits, SumsAsColumns, on_links
from manyflow.program.flow_block import FlowBlock, Written
from manyflow.program.program import FlowProgram
from manyflow.program.reduction import Reduction
from manyflow.tolerances import SUMMATION

_LEVELS_OF_TOTALS = 3


def with_found_blocks(source: FlowProgram) -> FlowProgram:
    """The program with a block for the commodities in its rows or, if it has none, itself."""
    program = source.outer.program
    graphs = with_tight_balances(find_graphs(program))
    integers = np.bincount(graphs.arc_owner, program.integer[graphs.column], graphs.count)
    if (integers > 0).all():
        return _with_single_paths(source, graphs)
    graphs = graphs.only(integers == 0)
    is_one_row = graphs.by_commodity(graphs.row >= 0) == 1
    if 2 * is_one_row[graphs.arc_owner].sum() > len(graphs.column):
        return _Finder(source, _as_paths(graphs.only(is_one_row))).in_path_form()
    return _Finder(source, graphs.only(~is_one_row)).in_arc_form()


def _with_single_paths(source: FlowProgram, graphs: Graphs) -> FlowProgram:
    """Several commodities in whole numbers that each send one unit are pairs on single paths.

    Their flows lose their integrality, so either all of them are set aside or none.
    """
    program = source.outer.program
    graphs = graphs.only(graphs.by_commodity(graphs.row >= 0) > 1)
    if graphs.count < 2 or not program.integer[graphs.column].all():
        return source
    found = _Finder(source, graphs, single_path=True).in_arc_form()
    return source if found.commodities is None or found.commodities.refused else found


def _as_paths(graphs: Graphs) -> Graphs:
    """Of commodities with one row, those whose columns all add to a demand."""
    is_row = graphs.row >= 0
    graphs = graphs.reversed(graphs.by_commodity(is_row & (graphs.least > 0)) > 0)
    leaves_row = np.bincount(graphs.arc_owner, is_row[graphs.tail], graphs.count) > 0
    return graphs.only(~leaves_row & (graphs.by_commodity(is_row & (graphs.most < 0)) > 0))


class _Finder:
    """Takes a program through the `reductions` that bring it to the standard form."""

    def __init__(self, source: FlowProgram, graphs: Graphs, single_path: bool = False) -> None:
        self._source, self._graphs, self._program = source, graphs, source.outer.program
        self._single_path = single_path
        self._reductions: list[Reduction] = []
        self._is_flow = np.isin(np.arange(len(self._program.cost)), graphs.column, kind="table")
        if single_path:
            self._program = replace(self._program, integer=self._program.integer & ~self._is_flow)
        self._is_other_row = np.ones(self._program.row_count, bool)
        self._is_other_row[graphs.balances] = False
        self._known_rows = self._program.row_count
        self._is_as_written = np.ones(len(self._is_flow), bool)

    def _take(
        self, reduction: TotalsWrittenOut | RowsAsBounds | RowsAsLimits | SumsAsColumns
    ) -> None:
        self._reductions.append(reduction)
        self._program = reduction.apply()

    def _write_out(self) -> None:
        """Whatever the style, the rows then hold sums of flows, and limits on one are bounds."""
        for _ in range(_LEVELS_OF_TOTALS):
            if not (step := TotalsWrittenOut.of(self._program, self._is_flow, ~self._is_other_row)):
                break
            self._take(step)
        self._program = without_implied_sides(self._program, self._is_other_row)
        self._take(RowsAsBounds.of(self._program, self._is_other_row, self._is_flow))

    def _complement(self, may: Bools) -> None:
        """An arc that earns, such as the demand that is served, becomes what it falls short of its
        bound by. That costs, and runs the other way."""
        program, graphs = self._program, self._graphs
        is_bounded = np.isfinite(program.upper) & self._is_flow
        middle = np.where(is_bounded, program.upper / 2, np.clip(1, program.lower, program.upper))
        earns = program.reduced_costs(middle, np.zeros(program.row_count)) < 0
        if not (turned := may & (earns & is_bounded)[graphs.column]).any():
            return
        columns, sign, shift = graphs.column[turned], np.ones(len(middle)), np.zeros(len(middle))
        sign[columns], shift[columns] = -1, program.upper[columns]
        self._substitute(sign, shift)

    def _lift_floors(self) -> None:
        """An arc with a lower bound becomes what it carries beyond that."""
        if (floor := np.where(self._is_flow, self._program.lower.clip(0), 0)).any():
            self._substitute(np.ones(len(floor)), floor)

    def _substitute(self, sign: Floats, shift: Floats) -> None:
        """Each column becomes `shift + sign * new`. What the shifts send is taken from supplies."""
        self._is_as_written &= (sign == 1) & (shift == 0)
        program, graphs = self._program, self._graphs
        self._reductions.append(step := Substitution(sparse.diags_array(sign).tocsr(), shift))
        lower, upper = np.sort(sign * ([program.lower, program.upper] - shift), axis=0)
        self._program = replace(step.apply(program), lower=lower + 0.0, upper=upper)
        flow, nodes = shift[graphs.column] * graphs.scale, len(graphs.owner)
        sent = np.bincount(graphs.tail, flow, nodes) - np.bincount(graphs.head, flow, nodes)
        is_turned = sign[graphs.column] < 0
        tail, head = np.where(is_turned, [graphs.head, graphs.tail], [graphs.tail, graphs.head])
        least, most = graphs.least - sent, graphs.most - sent
        self._graphs = replace(graphs, tail=tail, head=head, least=least, most=most)

    def _entries(self, graphs: Graphs) -> sparse.csr_array:
        """What a unit on each arc adds to the rows, the nonlinear arguments and the objective."""
        cost = sparse.csr_array(self._program.cost[None]) @ columns_by_arcs(self._program, graphs)
        return sparse.vstack([shared_entries(self._program, graphs), cost], format="csr")

    def _bounds(self, graphs: Graphs) -> Floats:
        """Lower and upper, on the flow of each arc that is a column."""
        own = graphs.column >= 0
        bounds = np.array([self._program.lower, self._program.upper])
        return bounds[:, graphs.column[own]] * graphs.scale[own]

    def _restate(
        self, graphs: Graphs, on_flows: sparse.csr_array, bounds: Floats, link: Ints
    ) -> tuple[OnTotals, dict[str, Any]]:
        """The reduction to totals, and the fields of a block that say where its rows are.

        The flows are the links' totals and then the arcs, of which `link` has the links. In path
        form it is empty, and the arcs are the first totals.
        """
        program, links = self._program, on_flows.shape[1] - len(link)
        arcs = sparse.eye_array(len(graphs.column), on_flows.shape[1], k=links if len(link) else 0)
        by_flows = sparse.csr_array(columns_by_arcs(program, graphs) @ arcs)
        self._reductions.append(step := OnTotals.of(program, by_flows, links, graphs.balances))
        self._program = step.apply(program, on_flows, bounds, link)
        totals = step.totals
        if sums := SumsAsColumns(self._program, totals):
            self._take(sums)
            totals = np.r_[totals, sums.columns]
        columns, self._known_rows = np.arange(len(self._program.cost)), self._program.row_count
        is_users = np.pad(self._is_other_row, (0, self._known_rows - len(self._is_other_row)))
        self._take(limits := RowsAsBounds.of(self._program, is_users, np.isin(columns, totals)))
        self._take(RowsAsLimits(self._program, columns >= len(step.others)))
        link_rows = len(self._is_other_row) + np.arange(links)
        flows = np.flatnonzero(self._is_flow)
        link_of = np.full(len(self._is_flow), -1)
        is_plain = (graphs.column >= 0) & (graphs.scale == 1) & self._is_as_written[graphs.column]
        link_of[graphs.column[is_plain]] = link[is_plain] if len(link) else -1
        written = Written(flows, graphs.balances, limits.upper_rows()[step.totals], link_of[flows])
        return step, {"link_rows": link_rows, "written": written}

    def in_path_form(self) -> FlowProgram:
        graphs, is_row = self._graphs, self._graphs.row >= 0
        self._write_out()
        is_loose = (graphs.least < graphs.most)[is_row].any()
        if graphs.count < 2 or (is_loose and not never_rewards_flow(self._program, graphs)):
            return self._source
        graphs = graphs.in_units(path_weights(graphs, shared_entries(self._program, graphs)))
        demand = graphs.by_commodity(np.where(is_row, -graphs.most, 0))
        commodities, entries = path_form(graphs, self._entries(graphs), demand)
        lower, upper = self._bounds(graphs)
        if not self._program.nonlinear:
            upper[upper >= demand[graphs.arc_owner] * (1 - SUMMATION)] = np.inf
        loops = np.zeros(entries.shape[1] - len(lower))
        bounds = np.array([np.r_[lower, loops], np.r_[upper, loops + np.inf]])
        step, rows = self._restate(graphs, entries, bounds, np.zeros(0, int))
        columns = np.r_[step.others, graphs.column]
        columns = np.pad(columns, (0, len(self._program.cost) - len(columns)), constant_values=-1)
        block = FlowBlock(commodities, step.totals, **rows)
        return self._standard(columns, step.totals[:0]).with_block(block, None)

    def in_arc_form(self) -> FlowProgram:
        if merged := without_copies(self._program):
            self._reductions.append(merged[0])
            self._program = merged[1]
        self._write_out()
        key, entry = Keys.of(self._program, self._graphs)
        self._lift_floors()
        self._complement(key < 0)
        graphs, has_entry = self._graphs, ~np.isnan(entry)
        own = graphs.arc_owner[has_entry], key[has_entry], entry[has_entry]
        graphs = graphs.in_units(weights(*own, graphs.count))
        graphs = graphs.reversed(excess_of_sinks(graphs) < 0)
        cost = self._program.cost[graphs.column] / graphs.scale
        row_key = np.where(has_entry, key, -1)
        if (scenario := scenarios_of(self._program, graphs, row_key)) is None:
            return self._matched(graphs, key, cost, 1)
        # Where each has one commodity, they may rather be the commodities of one design.
        count = int(scenario.max()) + 1
        if (
            count == graphs.count
            and (plain := self._matched(graphs, key, cost, 1)).terms.has_forcing_rows
        ):
            return plain
        return self._matched(graphs, row_key, cost, count)

    def _matched(self, graphs: Graphs, key: Ints, cost: Floats, scenarios: int) -> FlowProgram:
        node, is_reversed = common_nodes(graphs, key, cost)
        graphs = _towards_sinks(graphs.reversed(is_reversed), node)
        written_out, reductions = self._program, self._reductions
        for nodes in (node, np.arange(len(node))):  # Or else each has a network of its own.
            self._reductions = list(reductions)
            found = self._on_network(graphs, nodes, key, cost, scenarios)
            self._program, self._reductions = written_out, reductions
            if found is not None:
                return found
        return self._source

    def _on_network(
        self, graphs: Graphs, node: Ints, key: Ints, cost: Floats, scenarios: int
    ) -> FlowProgram | None:
        """None if the commodities have too little in common for a network with these nodes."""
        is_thrifty = never_rewards_flow(self._program, graphs)
        graphs, form, limit = arc_form(graphs, node, key, cost, is_thrifty)
        if self._single_path and not (is_thrifty and _send_one_unit(graphs, form)):
            return None
        bounds = np.c_[self._bounds(graphs), [np.zeros(len(limit)), limit]]
        bounds = link_and_arc_bounds(form, bounds, is_curved=bool(self._program.nonlinear))
        entries = on_links(self._entries(graphs), form.link, form.network.link_count)
        step, rows = self._restate(graphs, entries, bounds, form.link)
        arcs, totals = graphs.column, step.totals
        examples = arcs[np.unique(form.link, return_index=True)[1]]

        open_columns, class_of, catalogue = totals[:0], None, None
        if design := fixed_charge_form(self._program, form, totals, is_thrifty, scenarios):
            self._reductions.append(Substitution(design.columns, np.zeros(design.columns.shape[0])))
            self._program, form, open_columns = design.program, design.form, design.open_columns
            arcs = arcs[design.copied]
        else:
            self._program, form, class_of = in_classes(self._program, form, totals)
            catalogue = catalogue_in(self._program, form, totals)
        if not form.is_compact(class_of, is_design=bool(design)):
            return None
        if self._single_path and scenarios > 1:
            return None
        if design and scenarios > 1:
            form, commodities = overlaid(form, self._program.cost[-len(arcs) :])
        else:
            commodities = form.commodities(self._program.cost[-len(arcs) :], class_of)
        pairs = replace(commodities.pairs, single_path=self._single_path)
        commodities = replace(commodities, pairs=pairs)
        self._program, layout = form.with_balances(self._program, commodities)
        new = np.full(len(self._program.cost) - len(step.others) - len(arcs), -1)
        block = FlowBlock(
            commodities, totals, open_columns=open_columns, catalogue=catalogue, **rows
        )
        return self._standard(np.r_[step.others, new, arcs], examples).with_block(block, layout)

    def _standard(self, columns: Ints, examples: Ints) -> StandardForm:
        steps, rows = self._reductions, self._known_rows
        form = StandardForm.of(self._source, self._program, steps, columns, examples, rows)
        self._program = form.compiled.program  # The earlier matrix need not stay in memory.
        return form


def _send_one_unit(graphs: Graphs, form: ArcForm) -> bool:
    """Whether each commodity has one sink, and a unit of any of its columns is its demand."""
    has_one_sink = (np.bincount(form.sink_owner, minlength=len(form)) == 1).all()
    is_whole = np.isclose(graphs.scale, form.total[form.owner], SUMMATION, 0)
    return bool(has_one_sink and is_whole[graphs.column >= 0].all())


def _towards_sinks(graphs: Graphs, node: Ints) -> Graphs:
    """Each connected part of the network is turned the way in which it has the fewer sources."""
    part = components(node.max() + 1, node[graphs.tail], node[graphs.head])
    of_commodity = np.zeros(graphs.count, int)
    of_commodity[graphs.arc_owner] = part[node[graphs.tail]]
    return graphs.reversed(np.bincount(of_commodity, excess_of_sinks(graphs))[of_commodity] < 0)
