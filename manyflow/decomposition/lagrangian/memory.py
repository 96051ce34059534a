"""The bundle and the multipliers of one run, kept for the next.

A piece stands for a feasible point of its component. If that point is still feasible, the piece
is made again at the present costs. Otherwise it is dropped.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import TypeVar

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, layers, packed, selection_matrix, unpacked
from manyflow.decomposition.lagrangian.dual import RAY, Ascent, Pieces
from manyflow.decomposition.lagrangian.flow_dual import FlowDual
from manyflow.decomposition.lagrangian.model_dual import ModelDual
from manyflow.decomposition.lagrangian.routing_dual import RoutingDual
from manyflow.decomposition.lagrangian.split_dual import SplitDual
from manyflow.decomposition.routing.path_pieces import PathPieces
from manyflow.decomposition.routing.warm_start import WarmStart
from manyflow.errors import UnsupportedError
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.names import positions
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.tolerances import ROUNDING

Recalled = tuple[Ints, sparse.csr_array, sparse.csr_array]
"""Each piece's owner, and the `flows` and `primal` of a `Loading`."""


def remember_paths(
    pieces: PathPieces, owner: Ints | None, primal: sparse.csr_array
) -> dict[str, np.ndarray]:
    """Pieces of these components or, without `owner`, of all of them together."""
    demand, links = pieces.routing.demand, pieces.routing.network.link_count
    if not pieces.keep_paths:
        return packed("pieces.flows", primal[:, :links]) | {
            "pieces.pairs": np.stack([demand.origin, demand.destination]),
            "pieces.amount": demand.amount,
            "pieces.owner": np.zeros(primal.shape[0], int) if owner is None else owner,
            "pieces.first": pieces.first[[0, -1]] if owner is None else pieces.first,
        }
    shares, pool = primal[:, links:], pieces.pool.paths
    used = np.unique(shares.indices)
    used = used[np.argsort(pool.pair[used], kind="stable")]
    paths = pool.with_flows(used, np.ones(len(used)), len(demand)).flows(demand)
    memory = {f"pieces.{name}": array for name, array in paths._asdict().items()}
    return memory | packed("pieces.shares", shares[:, used])


def recall_paths(pieces: PathPieces, warm: WarmStart) -> Recalled:
    """Those that still route a whole component. Another method's result offers its paths."""
    start, memory, routing = warm.start, warm.start.memory, pieces.routing
    if "pieces.first" in memory and not pieces.keep_paths:
        return _rescaled(pieces, warm, memory)
    found, shares = PathFlows.of(routing.network, []), None
    if "pieces.shares.data" in memory:
        found = PathFlows(*(memory[f"pieces.{name}"] for name in PathFlows._fields))
        shares = unpacked("pieces.shares", memory)
    elif not start.solution.retraced:
        with suppress(UnsupportedError):
            found = start.path_flows
    kept, paths = warm.surviving(found, routing.demand)
    if pieces.components == len(routing.demand):  # Each path is a piece.
        shares = sparse.eye_array(len(kept), format="csr")
    elif shares is None:
        entries = (found.flow[kept], (pieces.owner[paths.pair], np.arange(len(kept))))
        shares = sparse.csr_array(entries, (pieces.components, len(kept)))
    else:
        shares = shares[:, kept]

    # Within a piece, scale each pair's paths to its demand. Then count the pairs that it serves.
    shares.eliminate_zeros()
    entries, pairs = shares.tocoo(), len(routing.demand)
    pair = paths.pair[entries.col]
    cells, cell = np.unique(entries.row.astype(np.int64) * pairs + pair, return_inverse=True)
    amount = entries.data * routing.demand.amount[pair] / np.bincount(cell, entries.data)[cell]
    piece, component = cells // pairs, pieces.owner[cells % pairs]
    owner = np.zeros(shares.shape[0], int)
    owner[piece] = component
    served = np.bincount(piece, np.where(component == owner[piece], 1, np.inf), len(owner))
    valid = served == np.diff(pieces.first)[owner]
    shares = sparse.csr_array((amount, (entries.row, entries.col)), shares.shape)[valid]
    return owner[valid], *pieces.rows(shares, paths)


def _rescaled(pieces: PathPieces, warm: WarmStart, memory: Mapping[str, np.ndarray]) -> Recalled:
    """Link flows alone can follow a component's demand only if all of its pairs grew alike."""
    routing, first, old = pieces.routing, memory["pieces.first"], memory["pieces.owner"]
    flows = unpacked("pieces.flows", memory)
    pair = warm.pairs(memory["pieces.pairs"][0], memory["pieces.pairs"][1], routing.demand)
    growth = np.where(pair >= 0, routing.demand.amount[pair] / memory["pieces.amount"], np.nan)
    owner, leader = pieces.owner[pair], np.repeat(first[:-1], np.diff(first))
    alike = np.isclose(growth, growth[leader], ROUNDING, 0) & (owner == owner[leader])
    owner, growth = owner[first[:-1]], growth[first[:-1]]
    intact = np.logical_and.reduceat(alike, first[:-1])
    intact &= np.diff(first) == np.diff(pieces.first)[owner]
    valid = intact[old] & (flows @ warm.lost == 0) & (not warm.closes_zones)
    flows = sparse.diags_array(growth[old[valid]]) @ flows[valid]
    flows = flows @ selection_matrix(warm.link, routing.network.link_count)
    return owner[old[valid]], flows, flows


Remembered = TypeVar("Remembered", bound=RoutingDual | FlowDual | ModelDual | SplitDual)


def resumed(dual: Remembered, tracker: Tracker, summed: bool = False) -> Ascent[Remembered]:
    """An ascent that takes up the start's memory, and leaves its own."""
    start = tracker.earlier()
    if isinstance(dual, FlowDual):  # It keeps no pieces, since its oracle is so cheap.
        if start is not None and not dual.resume(start.prices):
            tracker.decline_start()
        return Ascent(dual, tracker)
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
        return memory | remember_paths(dual.paths, owner, pieces.primal[on_paths])
    width, blocks = len(dual.variables), len(dual.leaders)
    on_paths = pieces.owner >= blocks
    memory = {
        "block.variables": _variables(dual),
        "block.leader": dual.leaders[pieces.owner[~on_paths]],
        **packed("block.point", pieces.primal[~on_paths][:, :width]),
    }
    if dual.paths is not None and on_paths.any():
        memory |= remember_paths(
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
    owner, flows, primal = recall_paths(dual.paths, warm)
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
        parts.append(dual.path_pieces(*recall_paths(dual.paths, warm)))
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
