"""The rows by which integers buy capacity: forcing rows of a fixed charge, or whole modules."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, selection_matrix
from manyflow.program.catalogue import Catalogue
from manyflow.program.finding.arcs import ArcForm, can_bind
from manyflow.program.goals import Circuits
from manyflow.program.network_loading import capacity_rows
from manyflow.solvers.program import Program

_MOST_FLOWS = 5_000_000  # Pairs times links, since a design has tables of those.


class FixedChargeForm(NamedTuple):
    """A program in which each link has a binary and a forcing row, and each commodity is a pair."""

    program: Program
    form: ArcForm
    open_columns: Ints
    columns: sparse.csr_array
    """The earlier columns as a matrix times these."""
    copied: Ints
    """The earlier arc that each is a copy of."""


def forcing_rows(program: Program) -> tuple[Ints, Ints, Ints, Floats]:
    """The rows `x <= most * y` for a binary y: each row, its x, its y and that most."""
    matrix = program.matrix
    is_limit = (program.row_upper == 0) & np.isinf(program.row_lower)
    rows = np.flatnonzero((np.diff(matrix.indptr) == 2) & is_limit)
    entries = matrix.indptr[rows, None] + np.arange(2)
    entries = np.take_along_axis(entries, np.argsort(matrix.data[entries], axis=1), axis=1)
    (y, x), (negative, positive) = matrix.indices[entries].T, matrix.data[entries].T
    is_binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
    found = (negative < 0) & (positive > 0) & is_binary[y]
    return rows[found], x[found], y[found], (-negative / positive)[found]


def fixed_charge_form(
    program: Program, form: ArcForm, totals: Ints, is_thrifty: bool, scenarios: int = 1
) -> FixedChargeForm | None:
    """For a linear program whose last columns are the arcs, if some links have a binary each.

    A commodity's own forcing rows become bounds, from which the design's methods make strong rows.
    In a program that `is_thrifty` no pair sends more than its demand on a link, whatever its big M.
    The links with no binary get one that is held at 1. Several `scenarios` may share their
    binaries, have none, or have commodities that cannot be split into pairs.
    """
    links, width, (rows, x, y, most) = len(totals), len(program.cost), forcing_rows(program)
    arcs = np.arange(width - len(form.link), width)
    opener = np.full(width, -1)
    opener[x] = y
    lowest, highest = np.full(links, width), np.full(links, -1)
    np.minimum.at(lowest, form.link, opener[arcs])
    np.maximum.at(highest, form.link, opener[arcs])
    is_forced = opener[totals] >= 0
    opened = np.where(is_forced, opener[totals], np.where(lowest == highest, lowest, -1))
    binaries = opened[opened >= 0]
    is_plain = 0 < len(binaries) == len(np.unique(binaries))
    if program.nonlinear or not (is_plain or scenarios > 1):
        return None

    upper, row_upper = program.upper.copy(), program.row_upper.copy()
    is_own = (x >= arcs[0]) & (opened[form.link[(x - arcs[0]).clip(0)]] == y)
    np.minimum.at(upper, x[is_own], most[is_own])
    row_upper[rows[is_own]] = np.inf
    sinks = np.bincount(form.sink_owner, minlength=len(form))
    can_split = is_thrifty & ~can_bind(form, upper[arcs])
    has_pairs = (can_split | (sinks[form.owner] == 1)).all() and len(binaries) > 0
    if has_pairs and 0 < sinks.sum() * links <= _MOST_FLOWS * scenarios:
        form, copied = form.by_pair()
    elif scenarios > 1:
        copied = np.arange(len(arcs))
    else:
        return None
    own_upper = upper[arcs[copied]]
    if is_thrifty:
        own_upper = np.minimum(own_upper, form.total[form.owner])
    capacity = np.minimum(upper[totals], np.bincount(form.link, own_upper, links))
    if not np.isfinite(capacity[~is_forced]).all():
        return None

    always = np.flatnonzero(opened < 0)
    held = len(always) if scenarios == 1 else min(len(always), 1)
    opened[always] = arcs[0] + np.arange(held)
    origins = np.r_[np.arange(arcs[0]), np.full(held, -1), arcs[copied]]
    columns, is_new = selection_matrix(origins, width).T.tocsr(), origins < 0
    lower, upper = np.where(is_new, 1.0, [program.lower[origins], upper[origins]])
    upper[len(origins) - len(copied) :] = own_upper
    sides = program.row_lower, row_upper
    design = Program.of(program.cost @ columns, (lower, upper), program.matrix @ columns, sides)
    design = replace(design, integer=program.integer[origins] | is_new, offset=program.offset)
    flows, switches = (selection_matrix(c[~is_forced], len(origins)) for c in (totals, opened))
    forcing = flows - sparse.diags_array(capacity[~is_forced]) @ switches
    nothing = np.zeros(forcing.shape[0])
    return FixedChargeForm(
        design.with_rows(forcing, nothing - np.inf, nothing), form, opened, columns, copied
    )


def catalogue_in(program: Program, form: ArcForm, totals: Ints) -> Catalogue | None:
    """How the links take modules, if most of them do. What is on offer stays in the rows.

    Two opposite links are a circuit if the same integers buy their capacity.
    """
    network = form.network
    links, bought = np.arange(network.link_count), dict[tuple[int, ...], set[int]]()
    rows = {own: row for own, row in capacity_rows(program, totals).items() if row[1]}
    for loaded, (_, counts, _) in rows.items():
        bought.setdefault(counts, set()).update(loaded)
    opposite, equipped = links.copy(), 0
    for own in map(sorted, bought.values()):
        are_opposite = (network.tail[own] == network.head[own[::-1]]).all() and len(own) == 2
        if are_opposite and (opposite[own] == own).all():
            opposite[own] = own[::-1]
        equipped += len(own) if are_opposite or len(own) == 1 else 0
    is_shared = np.bincount(form.link) >= min(len(form), 2)
    if 2 * equipped <= is_shared.sum():
        return None
    shared = 2 * sum(len(own) == 2 for own in rows) > len(rows)
    circuits, nothing = Circuits(opposite, np.zeros(len(links))), np.zeros(len(links))
    no_offers = np.zeros((0, len(links)))
    exclusive = _take_one_module(program, list(bought))
    return Catalogue(circuits, shared, exclusive, no_offers, no_offers, nothing, nothing)


def _take_one_module(program: Program, circuits: list[tuple[int, ...]]) -> bool:
    """Whether some row lets a circuit have only one of all its modules."""
    matrix, several = program.matrix.sorted_indices(), {own for own in circuits if len(own) > 1}
    sums = abs(matrix).sum(axis=1)
    rows = np.flatnonzero((np.diff(matrix.indptr) > 1) & (program.row_upper > 0))
    rows = rows[sums[rows] == np.diff(matrix.indptr)[rows] * program.row_upper[rows]]
    spans = (slice(*matrix.indptr[row : row + 2]) for row in rows)
    return any(tuple(matrix.indices[span].tolist()) in several for span in spans)
