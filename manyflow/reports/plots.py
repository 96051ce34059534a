"""Pictures of results, drawn with Matplotlib, and where their nodes and links are drawn."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from manyflow.arrays import Floats, Ints, Shapes, selection_matrix
from manyflow.errors import InputError, optional
from manyflow.instances.assembly import matching
from manyflow.instances.crs import are_degrees
from manyflow.instances.network import Network
from manyflow.option_types import typed_options
from manyflow.reports.labels import spread
from manyflow.reports.tables import solved
from manyflow.search.result import Progress, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.text import Text


_PIVOTS = 50
_SMALL = 400  # Nodes, up to which every pair's distance is fitted.


def places(network: Network) -> Floats:
    """Nodes by x and y. A node without coordinates goes among its neighbours."""
    count = network.node_count
    graph = sparse.csr_array(
        (np.ones(network.link_count), (network.tail, network.head)), (count,) * 2
    )
    graph = ((graph + graph.T) > 0).astype(float)
    if network.coordinates is None or np.isnan(network.coordinates.sum(axis=1)).all():
        return _by_distance(graph)
    known = np.isfinite(network.coordinates.sum(axis=1))
    place = np.where(known[:, None], network.coordinates, network.coordinates[known].mean(axis=0))
    for _ in range(0 if known.all() else 50):
        place[~known] = (graph @ place / graph.sum(axis=1)[:, None])[~known]
    return place


def _by_distance(graph: sparse.csr_array) -> Floats:
    """Brandes and Pich's scaling from a few pivots, then stress majorisation if it is small."""
    count = graph.shape[0]

    def hops(nodes: np.ndarray) -> Floats:
        table = shortest_path(graph, unweighted=True, indices=nodes)
        return np.where(np.isfinite(table), table, table[np.isfinite(table)].max() + 1)

    rows = hops(np.array([0]))
    while len(rows) < min(_PIVOTS, count):
        rows = np.vstack([rows, hops(np.argmax(rows.min(axis=0), keepdims=True))])
    centred = rows**2 - (rows**2).mean(axis=0)
    _, size, axes = np.linalg.svd(
        centred - centred.mean(axis=1, keepdims=True), full_matrices=False
    )
    place = np.resize((axes[:2].T * np.sqrt(size[:2])), (count, 2))
    if count > _SMALL or count < 3:
        return place
    place += 0.05 * place.std() * np.random.default_rng(0).normal(size=place.shape)
    wanted = hops(np.arange(count))
    weight = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    inverse = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight, hermitian=True)
    for _ in range(100):
        pull = weight * wanted / np.maximum(np.linalg.norm(place[:, None] - place, axis=2), 1e-9)
        place = inverse @ (pull.sum(axis=1)[:, None] * place - pull @ place)
    return place @ np.linalg.svd(place, full_matrices=False)[2].T


def drawing(network: Network) -> tuple[Floats, Shapes]:
    """The places of the nodes, and the line of each link.

    Each link keeps to its right, and straight parallel links lie side by side.
    """
    place, scale = places(network), np.ones(2)
    if network.coordinates is not None and are_degrees(place, network.crs):
        scale[0] = np.cos(np.radians(place[:, 1].mean()))  # A degree of longitude is the shorter.
    place = place * scale
    start, end = place[network.tail], place[network.head]
    lane = pd.Series(0, [network.tail, network.head]).groupby(level=[0, 1]).cumcount().to_numpy()
    typical = float(np.median(np.linalg.norm(end - start, axis=1)))
    step = min(0.007 * np.ptp(place, axis=0).max(), 0.1 * typical)
    shift = _right(end - start) * step * (1 + 2 * lane[:, None])
    lines = np.fromiter(np.stack([start, end], axis=1) + shift[:, None], object, len(lane))
    for link, shape in enumerate(() if network.shapes is None else network.shapes):
        if shape is not None and len(shape) > 2:
            lines[link] = shape * scale + step * np.nan_to_num(
                _right(np.gradient(shape * scale, axis=0))
            )
    return place, lines


def _right(along: Floats) -> Floats:
    length = np.linalg.norm(along, axis=1, keepdims=True)
    return along[:, ::-1] * (1, -1) / np.where(length > 0, length, 1)


def arrows(lines: Shapes) -> tuple[Floats, Floats]:
    """For each line, a point just past its middle and the heading there."""
    ends = np.array([line[int(0.6 * (len(line) - 1)) :][:2] for line in lines]).reshape(-1, 2, 2)
    along = ends[:, 1] - ends[:, 0]
    return ends[:, 0] + 0.6 * along, along / np.linalg.norm(along, axis=1, keepdims=True).clip(
        1e-300
    )


Runs: TypeAlias = Result | Iterable[Result] | Mapping[str, Result] | pd.DataFrame
_LABELLED = 60  # Nodes, up to which their names are shown.
_NOTABLE = 0.2  # Of the largest change.
_VECTOR = 4000  # Links, up to which a saved picture keeps them as lines.


def histories(runs: Runs) -> list[tuple[str, Sequence[Progress]]]:
    if isinstance(runs, pd.DataFrame):
        if "histories" not in runs.attrs:
            raise InputError("this table does not come from mf.compare")
        labels = runs["label" if "label" in runs else "method"]
        return [(name, runs.attrs["histories"][row]) for row, name in labels.items()]
    listed = (
        [runs]
        if isinstance(runs, Result)
        else list(runs.values() if isinstance(runs, Mapping) else runs)
    )
    if not all(isinstance(result, Result) for result in listed):
        raise InputError("expected results, or the table that mf.compare returns")
    names = runs if isinstance(runs, Mapping) else [result.method for result in listed]
    return [(str(name), result.progress) for name, result in zip(names, listed, strict=True)]


def plot_convergence(runs: Runs, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw the bounds and the gap against time.

    Parameters
    ----------
    runs : Result, several, or the table from `compare`
        What to draw.
    axes : two Matplotlib axes, optional
        By default new ones.

    Returns
    -------
    two Axes
        Those that were drawn on.

    Examples
    --------
    >>> bounds, gaps = mf.plot_convergence(mf.compare(mf.read("braess")))
    """
    found = [(name, np.array(rows, float)) for name, rows in histories(runs) if len(rows)]
    if not found:
        raise InputError("there is nothing to plot: no run has a history")
    if axes is None:
        pyplot = optional("matplotlib.pyplot", "plot", "plotting")
        axes = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")[1]
    bounds, gaps = axes
    lines: list[Line2D] = []
    for number, (_, table) in enumerate(found):
        _, seconds, objective, lower, gap = table.T
        style: dict[str, Any] = {"color": f"C{number}", "drawstyle": "steps-post", "marker": "o"}
        style |= {"markersize": 3, "markevery": [-1] if len(table) > 40 else None}
        bounds.plot(seconds, objective, **style)
        bounds.plot(seconds, lower, linestyle="--", **style)
        lines += gaps.plot(seconds, np.maximum(gap, 1e-16), **style)
    values = np.concatenate([table[:, 2:4].ravel() for _, table in found])
    last = np.concatenate([table[-1, 2:4] for _, table in found])
    if len(last := last[np.isfinite(last)]):
        # The first values may be far out, and would flatten everything else.
        reach = max(np.ptp(last), 0.05 * np.abs(last).max())
        near = values[(values >= last.min() - reach) & (values <= last.max() + reach)]
        if np.ptp(near) > 1e-12 * reach:
            bounds.set_ylim(near.min() - 0.05 * np.ptp(near), near.max() + 0.05 * np.ptp(near))
    ends = [table[-1, 1] for _, table in found]
    for axis, label in ((bounds, "objective (solid)\nand bound (dashed)"), (gaps, "gap")):
        axis.set(
            xlabel="seconds",
            ylabel=label,
            xscale="log" if max(ends) > 8 * min(ends) > 0 else "linear",
        )
        _few_ticks(axis)
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
    if any(np.isfinite(table[:, 4]).any() for _, table in found):
        gaps.set_yscale("log")
    names = [name for name, _ in found]
    legend = gaps.legend(
        handles=lines, labels=names, frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return axes


def _few_ticks(axis: Axes) -> None:
    """Times such as 0.00125 or 3e-2 are wide, so Matplotlib's usual number of them would meet."""
    ticker = optional("matplotlib.ticker", "plot", "plotting")
    if axis.get_xscale() == "linear":
        axis.xaxis.set_major_locator(ticker.MaxNLocator(4))
        return
    low, high = axis.get_xlim()
    steps = (1, 3) if high < 100 * low else (1,)
    axis.xaxis.set_major_locator(ticker.LogLocator(subs=steps, numticks=6))
    axis.xaxis.set_major_formatter("{x:g}")
    axis.xaxis.set_minor_formatter(ticker.NullFormatter())


def plot_network(result: Result, axes: Axes | None = None) -> Axes:
    """Draw the links as wide as their flow, and coloured by utilisation.

    A design's closed links are faint, and a modular design's are labelled with their modules.
    Without coordinates, the nodes are laid out by their distances.

    Parameters
    ----------
    result : Result
        One with flows.
    axes : Matplotlib axes, optional
        By default new ones.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> result = mf.solve(mf.read("braess"), gap=1e-10)
    >>> mf.plot_network(result).figure.savefig("braess.png")
    """
    network, flow = solved(result)
    lines, axes = _canvas(axes)
    table, (place, segments) = result.links, drawing(network)
    large = network.link_count > _VECTOR
    measure = "utilisation" if "utilisation" in table else "flow"
    value = np.nan_to_num(table[measure].to_numpy(float))
    shown = table["open"].to_numpy() > 0 if "open" in table else flow > 1e-9 * flow.max()
    widest = _widest(network)
    faint = lines(list(segments[~shown]), colors="0.82", linewidths=widest / 7, rasterized=large)
    faint.set_label("closed" if "open" in table else "no flow")
    order = np.flatnonzero(shown)[np.argsort(value[shown])]
    top = max(1.0, float(np.quantile(value[order], 0.99)) if len(order) else 0.0)
    used = lines(
        list(segments[order]),
        array=value[order],
        cmap="turbo",
        clim=(0, top),
        linewidths=widest * (0.15 + 0.85 * np.sqrt(flow[order].clip(0) / (flow.max() or 1))),
        capstyle="round",
        rasterized=large,
    )
    axes.add_collection(faint)
    axes.add_collection(used)
    beyond = "max" if value.max() > 1.001 * top else "neither"
    axes.figure.colorbar(used, ax=axes, label=measure, shrink=0.6, extend=beyond)
    if not shown.all():
        axes.legend(handles=[faint], frameon=False, loc="upper left", bbox_to_anchor=(0, 0))
    labels = []
    if network.node_count <= _LABELLED:
        middle, heading = arrows(segments[order])
        style: dict[str, Any] = {"pivot": "mid", "units": "inches", "scale": 12, "width": 0.02}
        style |= {"headwidth": 4, "headlength": 4.2, "headaxislength": 3.6, "zorder": 2.5}
        style |= {"color": "0.15", "edgecolor": "white", "linewidth": 0.5}
        axes.quiver(*middle.T, *heading.T, **style)
        box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "0.5", "lw": 0.6}
        names = (str(name)[:20] for name in network.names.tolist())
        labels = _labels(axes, names, place, 7 if network.node_count < 30 else 5.5, box)
    if result.modules is not None:
        links = np.flatnonzero(table["modules"] != "")
        axes.set_title(f"{result.modules['count'].sum():,g} modules on {len(links):,} links")
        if labels:
            box = {"boxstyle": "round,pad=0.1", "facecolor": "lightyellow", "lw": 0}
            middles = (place[network.tail[links]] + place[network.head[links]]) / 2
            labels += _labels(axes, table["modules"].iloc[links], middles, 5, box)
    if "open" in table:
        axes.set_title(f"{shown.sum():,} of {len(shown):,} links open")
    spread(_framed(axes), labels)
    return axes


def _labels(axes: Axes, texts: Iterable[str], points: Floats, size: float, box: dict) -> list[Text]:
    style: dict[str, Any] = {"size": size, "ha": "center", "va": "center", "bbox": box}
    labelled = zip(texts, points, strict=True)
    return [axes.text(x, y, text, parse_math=False, **style) for text, (x, y) in labelled]


@typed_options
def plot_change(
    before: Result, after: Result, axes: Axes | None = None, zoom: bool = False
) -> Axes:
    """Draw the links as wide as their change in flow: red where it rose, and blue where it fell.

    Parameters
    ----------
    before, after : Result
        Links are matched by their ends, so either network may have some that the other lacks.
    axes : Matplotlib axes, optional
        By default new ones.
    zoom : bool
        Whether to show only the area of the links with a fifth of the largest change or more.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> city = mf.read("city:4,4")
    >>> axes = mf.plot_change(mf.solve(city), mf.solve(mf.vary(city, demand_scale=2)))
    """
    (old, was), (network, flow) = solved(before), solved(after)
    place = matching(old, network)
    if 2 * np.count_nonzero(place >= 0) < min(old.link_count, network.link_count):
        raise InputError(f"{old.source.name} and {network.source.name} are different networks")
    change, drawn = (
        flow - was @ selection_matrix(place, network.link_count),
        drawing(network)[1],
    )
    if (is_lost := place < 0).any() and old.coordinates is not None:
        change, drawn = np.r_[change, -was[is_lost]], np.r_[drawn, drawing(old)[1][is_lost]]
    lines, axes = _canvas(axes)
    top, widest, large = np.abs(change).max() or 1.0, _widest(network), len(change) > _VECTOR
    order = np.argsort(np.abs(change))[np.sort(np.abs(change)) > 0.005 * top]
    axes.add_collection(lines(list(drawn), colors="0.85", linewidths=widest / 7, rasterized=large))
    changed = lines(
        list(drawn[order]),
        array=change[order],
        cmap="coolwarm",
        clim=(-top, top),
        linewidths=widest * (0.15 + 0.85 * np.sqrt(np.abs(change[order]) / top)),
        capstyle="round",
        rasterized=large,
    )
    axes.add_collection(changed)
    axes.figure.colorbar(changed, ax=axes, label="change in flow", shrink=0.6)
    return _framed(axes, drawn[np.abs(change) >= _NOTABLE * top] if zoom else None)


def decided_links(result: Result) -> tuple[str, Ints, Floats] | None:
    """What a recipe has decided or fitted on which links."""
    table = result.decisions if result.counts is None else result.counts
    if table is None:
        return None
    if "built" in table:
        rows = table.explode("links")
        return "built", rows["links"].to_numpy(int), rows["built"].to_numpy(float)
    name = next((name for name in ("toll", "geh") if name in table), None)
    return None if name is None else (name, table["link"].to_numpy(), table[name].to_numpy(float))


def plot_decisions(result: Result, axes: Axes | None = None) -> Axes:
    """Draw a recipe's links: their tolls, which projects are built, or the GEH of their counts.

    Parameters
    ----------
    result : Result
        From `best_tolls`, `select_projects` or `estimate_demand`.
    axes : Matplotlib axes, optional
        By default new ones.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> city = mf.read("city:4,4")
    >>> tolled = mf.best_tolls(city, [0, 1], max_toll=2)
    >>> axes = mf.plot_decisions(tolled)
    """
    network = solved(result)[0]
    if (decided := decided_links(result)) is None:
        raise InputError("this is no result of best_tolls, select_projects or estimate_demand")
    (name, links, value), drawn, widest = decided, drawing(network)[1], _widest(network)
    lines, axes = _canvas(axes)
    large = network.link_count > _VECTOR
    axes.add_collection(lines(list(drawn), colors="0.85", linewidths=widest / 5, rasterized=large))
    if name == "built":
        kinds = ("built", value > 0, "C2", "solid"), ("not built", value == 0, "C3", "dotted")
        for label, which, colour, dashes in kinds:
            style = {"colors": colour, "linestyles": dashes, "linewidths": 0.6 * widest}
            axes.add_collection(lines(list(drawn[links[which]]), label=label, **style))
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(0, 0), ncols=2)
    else:
        style = {"cmap": "viridis_r", "clim": (0, value.max() or 1), "linewidths": 0.8 * widest}
        axes.add_collection(shown := lines(list(drawn[links]), array=value, **style))
        axes.figure.colorbar(shown, ax=axes, label="GEH" if name == "geh" else name, shrink=0.6)
    return _framed(axes, drawn[links])


def plot_scenarios(scenarios: pd.DataFrame, axes: Sequence[Axes]) -> None:
    """The distribution of the cost of routing, and each one's unserved demand or utilisation."""
    ordered, (left, right) = scenarios.sort_values("cost"), axes
    expected = ordered.probability @ ordered.cost
    left.step(ordered.cost, ordered.probability.cumsum(), where="post", marker=".")
    left.axvline(expected, color="grey", linestyle="--", label=f"expected: {expected:,.6g}")
    left.set(xlabel="cost of routing", ylabel="probability of at most that", ylim=(0, 1.04))
    left.legend(frameon=False, loc="lower right")
    name = "unserved" if scenarios.unserved.any() else "utilisation"
    right.bar(range(len(scenarios)), scenarios[name])
    right.set(
        xlabel="scenario", ylabel="unserved demand" if name == "unserved" else "worst utilisation"
    )
    right.locator_params(axis="x", integer=True)
    if len(scenarios) <= 8:
        right.set_xticks(range(len(scenarios)), [f"{name!s:.10}" for name in scenarios.scenario])


def _canvas(axes: Axes | None) -> tuple[Any, Axes]:
    """Matplotlib's `LineCollection`, and the axes to draw on."""
    lines = optional("matplotlib.collections", "plot", "plotting").LineCollection
    if axes is None:
        pyplot = optional("matplotlib.pyplot", "plot", "plotting")
        axes = pyplot.subplots(figsize=(7.5, 6), layout="constrained")[1]
    return lines, axes


def _widest(network: Network) -> float:
    return float(np.clip(90 / np.sqrt(network.link_count), 1.6, 5))


def _framed(axes: Axes, around: Shapes | None = None) -> Axes:
    """It shows everything, or the area `around` some lines."""
    if around is not None and len(around):
        points = np.vstack(list(around))
        margin = 0.15 * np.ptp(points, axis=0).max()
        axes.ignore_existing_data_limits = True
        axes.update_datalim([points.min(axis=0) - margin, points.max(axis=0) + margin])
    axes.set_aspect("equal", "datalim")
    axes.autoscale()
    axes.set_axis_off()
    return axes
