"""Solutions for branch and price: rounding with local search, and the master as a MIP."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, offsets, selection_matrix
from manyflow.decomposition.single_path.form import SinglePaths
from manyflow.decomposition.single_path.local_search import Plan, Record, Terrain, anneal, load_plan
from manyflow.decomposition.single_path.pricing import Columns
from manyflow.rounding import round_up
from manyflow.search.anytime import Incumbent, Search
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.tolerances import SUMMATION

_STEPS = 256  # Of the table of each link's nonlinear cost.
_STAGES = 20
_FIRST_EFFORT, _MOST_EFFORT = 5_000, 400_000  # Pairs that are routed in one cooling.


class Guide(NamedTuple):
    """A point of a relaxation: a path for each pair, the outer columns, and the link prices."""

    paths: Columns
    x: Floats
    prices: Floats


class Routings:
    """The solutions that the threads share."""

    def __init__(self, form: SinglePaths, search: Search) -> None:
        self.form, self.search = form, search
        self.best: tuple[float, Columns, Floats] | None = None
        """Its cost, its paths and its outer columns."""
        self.fresh: list[Columns] = []
        """Those that the master has not seen yet."""

    def offer(self, chosen: Columns) -> float | None:
        """Complete a path for each pair to a solution. Returns its cost, if there is one."""
        key = np.r_[chosen.first_link, chosen.links]
        return self.search.incumbents.once(key, lambda: self._complete(chosen))

    def _complete(self, chosen: Columns) -> float | None:
        if (found := self.form.completed(chosen, self.search.tracker.remaining)) is None:
            return None
        cost, solution = found
        assert solution.values is not None
        if self.search.incumbents.add(Incumbent(cost, solution.values, solution.values), solution):
            self.best = cost, chosen, solution.values
        self.fresh.append(chosen)
        return cost


class LocalSearch:
    """One thread's."""

    def __init__(self, routings: Routings, seed: int) -> None:
        self._routings, self._form = routings, routings.form
        self._random, self._effort = np.random.default_rng(seed), _FIRST_EFFORT
        self._link_room = self._form.room()
        self._terrain: tuple[Guide, Terrain] | None = None

    def improve(self, guide: Guide) -> None:
        """One cooling, from the paths of a relaxation or from the best solution."""
        form, random, best = self._form, self._random, self._routings.best
        pairs, start = form.pairs, guide.paths
        if best is not None and random.random() < 0.5:
            start = best[1]
        terrain = self._terrain_at(guide)
        plan = self._plan(start, terrain, guide.prices)
        record = Record(plan.path.copy(), plan.steps.copy(), np.array([np.inf]), plan.steps < 0)
        per_pair = abs(plan.totals[0]) / len(pairs.amount)
        hottest = per_pair * 10 ** random.uniform(-2.3, -0.5)
        effort = max(self._effort, len(pairs.amount))
        self._effort = min(2 * self._effort, _MOST_EFFORT)
        for temperature in np.geomspace(1, 0.02, _STAGES) * hottest:
            anneal(pairs, terrain, plan, record, temperature, effort // _STAGES, random)
            has_fitted = record.cost[0] < np.inf
            if self._routings.search.must_stop() or (has_fitted and not form.has_link_costs):
                break
        last = record if record.cost[0] < np.inf else plan
        is_step = np.arange(last.path.shape[1]) < last.steps[:, None]
        links = last.path[is_step].astype(np.int64)
        self._routings.offer(Columns(np.arange(len(last.steps)), offsets(last.steps), links))

    def _plan(self, start: Columns, terrain: Terrain, prices: Floats) -> Plan:
        """A pair that must be served and has no path yet gets its cheapest at these prices."""
        pairs, steps = self._form.pairs, np.diff(start.first_link)
        if (lacking := (steps == 0) & np.isinf(terrain.skip_cost)).any():
            cheapest = pairs.cheapest(prices, self._link_room, terrain.bars)[1]
            start = Columns.join([start, cheapest]).take(
                np.arange(len(steps)) + len(steps) * lacking
            )
            steps = np.diff(start.first_link)
        path = np.zeros((len(steps), min(2 * steps.max() + 16, pairs.allowed.longest)), np.int32)
        path[np.arange(path.shape[1]) < steps[:, None]] = start.links
        links, rows = len(terrain.unit_cost), len(terrain.room)
        totals = np.array([0.0, (terrain.room < 0).sum()])
        loads = np.zeros(links), np.zeros(links, np.int64), np.zeros(rows)
        plan = Plan(
            path, steps, np.zeros(len(steps), np.int64), *loads, 10 * terrain.least_weight, totals
        )
        load_plan(pairs, terrain, plan)
        return plan

    def _terrain_at(self, guide: Guide) -> Terrain:
        form = self._form
        program, flows, pairs = form.outer.program, form.outer.flow_columns, form.pairs
        cost, is_open = np.append(program.cost, 0.0), np.append(program.lower, 1.0) > 0
        entries, room = self._limits(guide)
        unit_cost, (curve, step) = cost[flows], self._curves(guide)
        fixed_cost = cost[form.switches].clip(0) * ~is_open[form.switches]
        skip_cost = np.where(form.skip_columns < 0, np.inf, cost[form.skip_columns] * pairs.amount)
        # What a unit usually pays on a link, which sets the scale of the penalties.
        paid = unit_cost + pairs.cost.mean(axis=0) + guide.prices + fixed_cost / pairs.amount.sum()
        usual = paid.mean() + np.nan_to_num(skip_cost / pairs.amount, posinf=0).mean() or 1.0
        if not form.has_link_costs:
            unit_cost = 1e-2 * (guide.prices + usual) * self._random.random()
        largest = entries.max(axis=0).toarray().ravel()
        by_link = entries.indptr.astype(np.int64), entries.indices.astype(np.int64), entries.data
        link_costs = unit_cost, fixed_cost, curve, step
        return Terrain(
            *link_costs,
            self._link_room,
            *by_link,
            room,
            0.1 * usual / largest,
            skip_cost,
            form.bars,
        )

    def _limits(self, guide: Guide) -> tuple[sparse.csr_array, Floats]:
        """Links by the rows and bounds that limit their flows, and the room in each of those.

        Any other column in such a row is taken at a value between that of the relaxation and that
        of the best solution. So the worst utilisation has a target to meet.
        """
        form, best = self._form, self._routings.best
        program, flows = form.outer.program, form.outer.flow_columns
        x = guide.x[: len(program.cost)]
        if best is not None:
            x = x + self._random.uniform(0, 0.9) ** 2 * (best[2] - x)
        x = np.append(np.where(program.integer, round_up(x), x), 0.0)
        x[form.switches], x[flows] = np.append(program.upper, 0.0)[form.switches], 0.0
        rows = np.setdiff1d(
            np.arange(program.row_count), np.r_[form.outer.link_rows, program.nonlinear.row]
        )
        pick = selection_matrix(flows, len(program.cost))
        matrix = sparse.vstack([program.matrix[rows], -program.matrix[rows], pick], format="csr")
        sides = np.r_[
            program.row_upper[rows], -program.row_lower[rows], np.append(program.upper, 0)[flows]
        ]
        entries, room = (
            sparse.csr_array(matrix @ pick.T),
            (1 + SUMMATION) * (sides - matrix @ x[:-1]),
        )
        kept = np.isfinite(room) & (entries.max(axis=1).toarray().ravel() > 0)
        kept &= entries.min(axis=1).toarray().ravel() >= 0
        return sparse.csr_array(entries[kept].T), room[kept]

    def _curves(self, guide: Guide) -> tuple[Floats, Floats]:
        """A table of the objective's terms in one flow each, and the step of each link's table."""
        program, flows = self._form.outer.program, self._form.outer.flow_columns
        nonlinear, x = program.nonlinear, np.append(guide.x[: len(program.cost)], 0.0)
        reach = 2 * x[flows] + 3 * self._form.pairs.amount.max()
        step = np.minimum(0.999 * self._link_room, reach).clip(1e-300) / _STEPS
        if not nonlinear:
            return np.zeros((len(flows), 0)), step
        is_alone = (np.diff(nonlinear.incidence.indptr) == 1) & (nonlinear.row == OBJECTIVE)
        of_links = selection_matrix(flows, len(program.cost)) @ nonlinear.incidence.T
        curve = np.empty((len(flows), _STEPS + 1))
        for place in range(_STEPS + 1):
            x[flows] = place * step
            terms = np.nan_to_num(nonlinear.terms(x[:-1]), posinf=0) * is_alone
            curve[:, place] = (of_links > 0) @ terms
        return curve, step
