"""The bundle and the multipliers of one run, kept for the next.

A piece stands for a feasible point of its component. If that point is still feasible, the piece
is made again at the present costs. Otherwise it is dropped.
"""

from typing import TypeVar

import numpy as np

from manyflow.arrays import Floats, layers, packed, selection_matrix, unpacked
from manyflow.decomposition.lagrangian import path_memory
from manyflow.decomposition.lagrangian.dual import RAY, Ascent, Pieces
from manyflow.decomposition.lagrangian.model_dual import ModelDual
from manyflow.decomposition.lagrangian.routing_dual import RoutingDual
from manyflow.decomposition.lagrangian.split_dual import SplitDual
from manyflow.decomposition.routing.warm_start import WarmStart
from manyflow.instances.names import positions
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker

Remembered = TypeVar("Remembered", bound=RoutingDual | ModelDual | SplitDual)


def resumed(dual: Remembered, tracker: Tracker, summed: bool = False) -> Ascent[Remembered]:
    """An ascent that takes up the start's memory, and leaves its own."""
    start = tracker.earlier()
    ascent = Ascent(dual, tracker, None if start is None else recall(dual, start))

    def memory() -> dict[str, np.ndarray]:
        state = {name: np.array(value) for name, value in ascent.state.items()}
        pieces = ascent.bundle()
        return (
            state
            | multipliers(dual, ascent.best)
            | (remember(dual, pieces, summed) if pieces else {})
        )

    tracker.memory = memory
    return ascent


def remember(
    dual: RoutingDual | ModelDual | SplitDual, pieces: Pieces, summed: bool
) -> dict[str, np.ndarray]:
    """`summed` says that each piece is of all components together."""
    if isinstance(dual, SplitDual):
        return remember(dual.inner, pieces, dual.is_summed)
    pieces = pieces.take(pieces.owner != RAY)
    if isinstance(dual, RoutingDual):
        on_paths = pieces.owner < dual.paths.components
        flows = pieces.slope[~on_paths].tocoo()
        memory = {"tangent.link": dual.resources[flows.col], "tangent.flow": -flows.data}
        owner = None if summed and dual.paths.components > 1 else pieces.owner[on_paths]
        return memory | path_memory.remember(dual.paths, owner, pieces.primal[on_paths])
    width, blocks = len(dual.variables), len(dual.leaders)
    on_paths = pieces.owner >= blocks
    memory = {
        "block.variables": _variables(dual),
        "block.leader": dual.leaders[pieces.owner[~on_paths]],
        **packed("block.point", pieces.primal[~on_paths][:, :width]),
    }
    if dual.paths is not None and on_paths.any():
        memory |= path_memory.remember(
            dual.paths, pieces.owner[on_paths] - blocks, pieces.primal[on_paths][:, width:]
        )
    return {} if summed else memory


def recall(dual: RoutingDual | ModelDual | SplitDual, start: Result) -> Pieces | None:
    """Move the dual's start to the earlier multipliers, and return the pieces that remain valid."""
    if isinstance(dual, SplitDual):
        pieces = recall(dual.inner, start)
        dual.start = dual.multipliers(dual.inner.start)
        return None if pieces is None or dual.is_summed else dual.pieces_of(pieces)
    parts = _of_routing(dual, start) if isinstance(dual, RoutingDual) else _of_model(dual, start)
    return Pieces.join(parts) if parts else None


def _of_routing(dual: RoutingDual, start: Result) -> list[Pieces]:
    if (warm := WarmStart.of(start, dual.routing)) is None:
        return []
    links = len(dual.base)
    if start.prices is not None:
        lifted = warm.moved(start.prices, np.full(links, np.nan)) - dual.base
        multipliers = warm.capacity_state()[1]
        if len(side := start.memory.get("side", ())) == len(multipliers) - links:
            multipliers[links:] = side
        if dual.routing.usage is not None:
            lifted -= dual.routing.usage[:, links:] @ multipliers[links:]
        u = np.r_[lifted, multipliers[links:]][dual.resources]
        dual.start = np.where(np.isfinite(u), np.maximum(u, 0), dual.start)
    owner, flows, primal = path_memory.recall(dual.paths, warm)
    parts = [dual.pieces_of(flows, primal)._replace(owner=owner)]
    if "tangent.link" in start.memory and dual.splits_links:
        place = positions(dual.curved, warm.link[start.memory["tangent.link"]], "start")
        place, flow = place[place >= 0], start.memory["tangent.flow"][place >= 0]
        for layer in layers(place):
            whole = np.zeros(len(dual.curved))
            whole[place[layer]] = flow[layer]
            parts.append(dual.link_pieces(whole.clip(0, dual.most)).take(place[layer]))
    return parts


def _of_model(dual: ModelDual, start: Result) -> list[Pieces]:
    memory, parts = start.memory, list[Pieces]()
    if "rows" in memory:
        row = positions(np.array(dual.names(), str), memory["rows"], "start", exactly=True)
        duals = np.zeros(dual.signs.shape[1])
        duals[dual.rows[row[row >= 0]]] = memory["row_duals"][row >= 0]
        dual.start = np.maximum(dual.signs @ duals, dual.lower)
    if "block.variables" in memory:
        names = _variables(dual)
        column = positions(names, memory["block.variables"], "start", exactly=True)
        parts += dual.pieces_at(
            column[memory["block.leader"]],
            unpacked("block.point", memory) @ selection_matrix(column, len(names)),
        )
    if dual.paths is not None and (warm := WarmStart.of(start, dual.paths.routing)):
        parts.append(dual.path_pieces(*path_memory.recall(dual.paths, warm)))
    return parts


def multipliers(dual: RoutingDual | ModelDual | SplitDual, u: Floats) -> dict[str, np.ndarray]:
    """Those that a result's link prices do not tell."""
    if isinstance(dual, SplitDual):
        return multipliers(dual.inner, dual.prices(u))
    if isinstance(dual, RoutingDual):
        return {"side": u[dual.resources >= len(dual.base)]}
    return {"rows": np.array(dual.names(), str), "row_duals": (u @ dual.signs)[dual.rows]}


def _variables(dual: ModelDual) -> np.ndarray:
    return np.array([variable.name for variable in dual.variables], str)
