"""The Lagrangian dual of any compiled model, with some of its linear rows dualised."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, layers, selection_matrix
from manyflow.deadline import check_deadline
from manyflow.decomposition.lagrangian.block_oracles import (
    Scalars,
    SolverBlock,
    Supplied,
    scalars_of,
)
from manyflow.decomposition.lagrangian.dual import RAY, Legend, Pieces
from manyflow.decomposition.routing.path_pieces import PathPieces
from manyflow.decomposition.sizes import cost_size, row_sizes, usual_point
from manyflow.errors import InputError
from manyflow.instances.names import positions
from manyflow.program.obstacle import Cause, refusal
from manyflow.program.outer import Outer
from manyflow.program.partition import Blocks
from manyflow.program.solution import Solution
from manyflow.search.tracker import Tracker
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program
from manyflow.tolerances import SUMMATION

_FEASIBILITY = 2e-9
_TRACE, _NOISE = 1e-6, 1e-9
_MOST_PASSES = 10


class ModelDual:
    """A dualised equation has one free multiplier. Each side of another row has one from zero up.

    A primal point is the model's columns, followed by what `paths` keeps. With `paths`, which
    stands for the recognised commodities, the link rows are read as `flow >= load`.
    """

    def __init__(
        self,
        outer: Outer,
        column_sizes: Floats,
        dualised: Bools,
        tracker: Tracker,
        paths: PathPieces | None = None,
        oracles: Sequence[tuple[Ints, Callable]] = (),
        shortcuts: bool = True,
    ) -> None:
        self._outer, self.paths, self._column_sizes = outer, paths, column_sizes
        compiled, program = outer.compiled, outer.program
        if len(curved := np.intersect1d(np.flatnonzero(dualised), program.nonlinear.row)):
            fault = "{} is not linear, and cannot be dualised"
            raise refusal(Cause.NONLINEAR, compiled.name_rows(curved), fault)
        lower, upper = program.row_lower, program.row_upper
        self._link_rows = outer.link_rows if paths else np.zeros(0, int)
        floors = np.flatnonzero(dualised & np.isfinite(lower))
        caps = np.flatnonzero(dualised & np.isfinite(upper) & (lower != upper))
        self.rows, sign = np.r_[floors, caps], np.repeat([1.0, -1.0], [len(floors), len(caps)])
        self.signs = sparse.csr_array(
            (sign, (np.arange(len(sign)), self.rows)), (len(sign), len(lower))
        )
        """Multipliers by rows. The dual of a row is `u @ signs`."""
        self._slopes = sparse.csr_array(-(self.signs @ program.matrix).T)
        self.constant, self.linear = program.offset, sign * np.r_[lower[floors], upper[caps]]
        self.lower = np.where((lower == upper)[self.rows], -np.inf, 0.0)
        self._parts = _split(outer, column_sizes, dualised, oracles, tracker, shortcuts)
        self.sizes = row_sizes(program.matrix[self.rows], column_sizes, ~program.integer)
        self.cost_size = cost_size(program, column_sizes)
        self._magnitudes = abs(self._slopes)
        self.components = sum(part.components for _, part in self._parts) + (
            paths.components if paths else 0
        )
        self.variables = compiled.variables
        firsts = [columns[: part.components] for columns, part in self._parts]
        self.leaders = np.concatenate([np.zeros(0, int), *firsts])
        """The first column of each component that is not of paths."""
        self.start = self._start()

    def names(self) -> list[str]:
        return [self._outer.compiled.name_rows([row]) for row in self.rows]

    def legend(self) -> Legend:
        """Links have prices if all of their rows are dualised."""
        rows = self._outer.link_rows
        usage = sparse.csr_array(self.signs[:, rows if np.isin(rows, self.rows).all() else []].T)
        return Legend(np.zeros(usage.shape[0]), usage, self.names(), np.zeros(len(self.rows)))

    def _start(self) -> Floats:
        """Zero, except that a link's price starts from its marginal cost."""
        outer, program = self._outer, self._outer.program
        duals = np.zeros(program.row_count)
        if outer.has_links:
            slope = program.reduced_costs(usual_point(program, self._column_sizes), duals)
            present = (outer.flow_columns >= 0) & (outer.link_rows >= 0)
            duals[outer.link_rows[present]] = np.maximum(slope[outer.flow_columns[present]], 0)
        return np.maximum(self.signs @ duals, self.lower)

    def evaluate(self, u: Floats, weight: float = 1.0) -> tuple[float, Pieces]:
        """Rounding noise in the prices can make flow gain round a cycle, which leaves no bound.
        It is then taken for zero."""
        value, pieces = self._evaluate(u, weight)
        multipliers = np.abs(u) * self.sizes
        is_noise = (multipliers > 0) & (multipliers < _NOISE * multipliers.max(initial=0))
        if value == -np.inf and is_noise.any():
            return self._evaluate(np.where(is_noise, 0.0, u), weight)
        return value, pieces

    def _evaluate(self, u: Floats, weight: float) -> tuple[float, Pieces]:
        """A master's prices may lie a trace outside the dual's domain, and are then moved in."""
        program, inside = self._outer.program, self._within_domain(u, weight)
        if np.abs(u - inside) @ self.sizes <= _TRACE * (np.abs(u) @ self.sizes):
            u = inside
        charge, width = self._slopes @ u, len(program.cost)
        # A charge that cancels the column's own cost, to the rounding of its own terms, does so.
        own = weight * program.cost
        rounding = SUMMATION * (self._magnitudes @ np.abs(u) + np.abs(own))
        charge = np.where(np.abs(own + charge) <= rounding, -own, charge)
        value, pieces, first = weight * self.constant + float(self.linear @ u), [], 0
        for columns, part in self._parts:
            bound, points, costs, rays = part.minimise(charge[columns], weight)
            x = sparse.vstack([points, rays], format="csr")
            x = sparse.csr_array((x.data, columns[x.indices], x.indptr), (x.shape[0], width))
            owner = np.r_[first + np.arange(len(costs)), np.full(rays.shape[0], RAY)]
            pieces.append(
                Pieces(owner, np.r_[costs, rays @ program.cost[columns]], x @ self._slopes, x)
            )
            value, first = value + bound, first + len(costs)
        if self.paths is not None:
            cost, flows, primal = self.paths.load(u @ self.signs[:, self._link_rows])
            pieces.append(self.path_pieces(np.arange(flows.shape[0]), flows, primal))
            value += cost
        return value, Pieces.join(pieces)

    def _within_domain(self, u: Floats, weight: float) -> Floats:
        """Shrink the multipliers that make a single column's cost fall without end."""
        for columns, part in self._parts:
            if not isinstance(part, Scalars):
                continue
            rays = part.rays(weight)
            entries = (rays @ self._slopes[columns]).tocoo()
            cost = weight * (rays @ part.program.cost)
            for _ in range(_MOST_PASSES):
                terms = entries.data * u[entries.col]
                gain = np.bincount(entries.row, np.maximum(-terms, 0), len(cost))
                loss = cost + np.bincount(entries.row, np.maximum(terms, 0), len(cost))
                falling = (terms < 0) & ((1 - SUMMATION / 2) * gain > loss)[entries.row]
                if not falling.any():
                    break
                ray, shares = entries.row[falling], np.ones(len(u))
                np.minimum.at(shares, entries.col[falling], np.maximum(loss[ray], 0) / gain[ray])
                u = u * shares
        return u

    def path_pieces(self, owner: Ints, flows: sparse.csr_array, primal: sparse.csr_array) -> Pieces:
        primal = sparse.hstack([sparse.csr_array((len(owner), len(self.variables))), primal], "csr")
        slope = flows @ self.signs[:, self._link_rows].T
        return Pieces(len(self.leaders) + owner, np.zeros(len(owner)), slope, primal)

    def pieces_at(self, leader: Ints, points: sparse.csr_array) -> Iterator[Pieces]:
        """The pieces of those points that are feasible in the component of the column `leader`."""
        owner, first = positions(self.leaders, leader, "start"), 0
        for columns, part in self._parts:
            rows = np.flatnonzero((owner >= first) & (owner < first + part.components))
            for layer in layers(owner[rows]):
                own = owner[rows[layer]]
                found, costs = part.at(points[rows[layer]][:, columns].sum(axis=0))
                kept = own[np.isfinite(costs[own - first])]
                x = found[kept - first] @ selection_matrix(columns, points.shape[1])
                yield Pieces(kept, costs[kept - first], x @ self._slopes, x)
            first += part.components

    def recover(self, primal: Floats) -> tuple[float, Solution] | None:
        outer, program = self._outer, self._outer.program
        x, paths = primal[: len(program.cost)].copy(), None
        load, upper = np.zeros(program.row_count), program.row_upper.copy()
        upper[self._link_rows] = program.row_lower[self._link_rows]
        if self.paths is not None:
            load[self._link_rows], paths = self.paths.unpack(primal[len(x) :])
        if outer.has_links:  # Each link's flow follows from its row.
            present = (outer.flow_columns >= 0) & (outer.link_rows >= 0)
            present &= (program.row_lower == upper)[outer.link_rows]
            rows = outer.link_rows[present]
            x[outer.flow_columns[present]] -= (
                program.matrix[rows] @ x - (load + program.row_lower)[rows]
            )
        x = np.clip(x, program.lower, program.upper)
        x = np.where(program.integer, np.round(x), x)
        loaded = replace(program, row_lower=program.row_lower + load, row_upper=upper + load)
        if loaded.violation(x) > _FEASIBILITY:
            return None
        return program.evaluate(x)[0], Solution(paths=paths, values=x)

    def priced(self, solution: Solution, u: Floats) -> Solution:
        duals = np.full(self.signs.shape[1], np.nan)
        duals[self.rows] = (u @ self.signs)[self.rows]
        return replace(solution, row_duals=duals)

    def refutes(self, u: Floats, primal: Floats) -> str | None:
        """With the objective left out, the dual of a feasible model is never positive."""
        multipliers = np.abs(u) * self.sizes
        if not multipliers.any():
            return None
        for level in (0.3, 1e-3, 0):  # What the objective adds to u soon matters little.
            direction = np.where(multipliers > level * multipliers.max(), u, 0) / multipliers.max()
            direction = self._within_domain(direction, weight=0.0)
            value, pieces = self.evaluate(direction, weight=0.0)
            size = np.abs(direction) @ (np.abs(self.linear) + abs(pieces.slope).sum(axis=0))
            if value > 1e-8 * size:
                rows = self.rows[
                    np.argsort(-np.abs(direction * self.linear))[: np.count_nonzero(direction)]
                ]
                return f"no solution of the blocks meets {self._outer.compiled.name_rows(rows)}"
        return None


def _split(
    outer: Outer,
    sizes: Floats,
    dualised: Bools,
    oracles: Sequence[tuple[Ints, Callable]],
    tracker: Tracker,
    shortcuts: bool,
) -> list[tuple[Ints, Scalars | SolverBlock | Supplied]]:
    """Each part with its columns: the user's, the solvers', and all single columns as one."""
    compiled = outer.compiled
    lower = np.where(dualised, -np.inf, compiled.program.row_lower)
    upper = np.where(dualised, np.inf, compiled.program.row_upper)
    program = replace(compiled.program, offset=0.0, row_lower=lower, row_upper=upper)
    blocks = Blocks.find(program, coupling=dualised)
    rows, terms = blocks.nonconvex()
    if len(rows) or terms.any():
        culprit = compiled.name_rows(rows if len(rows) else [OBJECTIVE])
        raise refusal(Cause.NONCONVEX, culprit, "{} is not convex")

    def part(columns: Ints) -> tuple[str, Program]:
        check_deadline("setting up the blocks")
        members = np.unique(blocks.of_column[columns])
        terms, rows = (
            np.flatnonzero(np.isin(of, members)) for of in (blocks.of_term, blocks.of_row)
        )
        name = f"the block of {compiled.name_columns(columns)}"
        return name, program.only_terms(terms).only_rows(rows).only_columns(columns)

    parts: list[tuple[Ints, Scalars | SolverBlock | Supplied]] = []
    taken = np.zeros(len(program.cost), bool)
    for columns, function in oracles:
        whole = np.isin(blocks.of_column, blocks.of_column[columns])
        if len(outside := np.setdiff1d(np.flatnonzero(whole), columns)) or taken[columns].any():
            others = compiled.name_columns(outside if len(outside) else columns)
            raise InputError(
                f"an oracle needs whole blocks of its own, but shares one with {others}"
            )
        parts.append((columns, Supplied(*part(columns), function, tracker)))
        taken |= whole
    scalars = []
    for columns, rows, _ in blocks.members():
        if taken[columns].any():
            continue
        if len(columns) == 1 and not len(rows) and not program.integer[columns[0]]:
            scalars.append(columns[0])
        else:
            parts.append((columns, SolverBlock(*part(columns), sizes[columns], tracker, shortcuts)))
    if scalars:
        single = np.array(scalars)
        parts.append((single, scalars_of(part(single)[1], sizes[single], tracker, shortcuts)))
    return parts
