"""Supplies by commodity and node, as textbooks state a flow problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats, first_true
from manyflow.errors import InputError, notice
from manyflow.instances.assembly import check_design_size, with_trips
from manyflow.instances.formats.records import Records
from manyflow.instances.link_names import LinkNames
from manyflow.instances.names import objects, positions
from manyflow.instances.network import CommodityRecords, Instance, Network, Supplies, Trips
from manyflow.instances.options import Options
from manyflow.instances.spellings import LINKS, SUPPLIES, Vocabulary, plain

_BALANCED = 1e-9
_OWN = {"cost": "cost unitcost weight", "bound": "bound capacity ub upper upperbound"}
_BY_COMMODITY = Vocabulary(
    (), "", {"commodity": SUPPLIES.spellings["commodity"], "link": ""} | _OWN
)


def with_supplies(
    instance: Instance, supplies: Supplies, options: Options, commodity_links: object = None
) -> Instance:
    """A linear multiflow. Where another kind of problem is asked for, each commodity must have one
    source or one sink, and becomes pairs."""
    network, source = instance.network, supplies.source
    names = objects(list(dict.fromkeys(supplies.commodity.tolist())))
    node = network.find(supplies.node, source.name)
    if (row := first_true((node < 0) & (supplies.amount != 0))) is not None:
        name = supplies.node.tolist()[row]
        raise InputError(f"{source.locate(row)}: unknown node: {name!r} is on no link")
    check_design_size(len(names), network)
    table, kind = (
        np.zeros((len(names), network.node_count)),
        positions(names, supplies.commodity, "", True),
    )
    np.add.at(table, (kind, node), supplies.amount)
    _require_balance(table, names, supplies)
    notice(f"{source.name}: {supplies.sign}")
    is_plain = (
        options.takes_turns and instance.cost in ("linear", "kleinrock") and not options.has_cost
    )
    is_plain = is_plain and "fixed_cost" not in network.columns and network.turns is None
    is_simple = (np.minimum((table > 0).sum(axis=1), (table < 0).sum(axis=1)) <= 1).all()
    has_own = (
        instance.own_terms is not None
        or commodity_links is not None
        or _own_columns(network, names)
    )
    is_paid = not (network.columns.get("cost", np.zeros(0)) < 0).any()
    if not is_plain and is_simple and is_paid and not has_own:
        return with_trips(instance, _as_trips(table, network, supplies), options.drop_unreachable)
    if "fixed_cost" in network.columns or network.turns is not None or network.closed.any():
        raise InputError(
            f"{source.name}: with fixed costs, turns or closed zones, each commodity needs one "
            "source or one sink, and no costs of its own"
        )
    if len(names) > 1:
        network.notes.remark(f"the commodities are, from 0: {', '.join(map(str, names[:20]))}")
    cost, bound = _terms(instance, names, options, commodity_links)
    capacity = np.nan_to_num(
        network.columns.get("capacity", np.inf + cost[0]), nan=np.inf, posinf=np.inf
    )
    network.source.require(capacity >= 0, "capacity is negative")
    used = np.nonzero((bound > 0) & np.isin(np.arange(network.link_count), network.usable))
    network.source.take(used[1]).require(np.isfinite(cost[used]), "cost is not a finite number")
    table *= network.notes.factor_of_demand(supplies.unit, source.name)
    records = CommodityRecords(used[0], used[1], cost[used], bound[used], table)
    network = replace(network, columns={**network.columns, "capacity": capacity})
    return Instance(network, None, "linear", commodities=records)


def _require_balance(table: Floats, names: np.ndarray, supplies: Supplies) -> None:
    sent, taken = table.clip(0).sum(axis=1), (-table).clip(0).sum(axis=1)
    if (k := first_true(np.abs(sent - taken) > _BALANCED * (sent + taken))) is not None:
        whose = "the supplies" if names[k] is None else f"the supplies of {names[k]!r}"
        raise InputError(
            f"{supplies.source.name}: {whose} do not balance: sources send {sent[k]:.9g} and sinks "
            f"take {taken[k]:.9g}, where {supplies.sign}. Add a node that takes up the difference"
        )


def _as_trips(table: Floats, network: Network, supplies: Supplies) -> Trips:
    pairs = [
        (source, sink, min(own[source], -own[sink]))
        for own in table
        for source in np.flatnonzero(own > 0)
        for sink in np.flatnonzero(own < 0)
    ]
    *ends, amount = np.reshape(pairs, (-1, 3)).T
    origin, destination = network.names[np.array(ends, int)]
    return Trips(
        origin, destination, amount, replace(supplies.source, lines=None), unit=supplies.unit
    )


def _own_columns(network: Network, names: np.ndarray) -> dict[tuple[str, int], str]:
    """The link columns such as `cost_wheat`, by what they give and by commodity."""
    columns = {plain(heading): heading for heading in network.columns}
    return {
        (term, k): columns[key]
        for term, spellings in _OWN.items()
        for k, name in enumerate(names.tolist() if names[0] is not None else ())
        for word in spellings.split()
        for key in (word + plain(name), plain(name) + word)
        if key in columns and plain(name)
    }


def _terms(
    instance: Instance, names: np.ndarray, options: Options, commodity_links: object
) -> tuple[Floats, Floats]:
    """Commodities by links: the costs, and the bounds, of which zero bars a link."""
    network, shape = instance.network, (len(names), instance.network.link_count)
    if instance.own_terms is not None:
        terms = dict(zip(_OWN, instance.own_terms(names), strict=True))
    else:
        cost = network.columns.get("cost", np.full(shape[1], np.nan))
        terms = {"cost": np.tile(cost, (len(names), 1)), "bound": np.full(shape, np.inf)}
    for (term, k), heading in _own_columns(network, names).items():
        terms[term][k] = np.where(np.isnan(own := network.columns[heading]), terms[term][k], own)
    if commodity_links is not None:
        set_own_terms(
            terms, Records.of_frame(commodity_links, "commodity_links", Options()), network, names
        )
    if np.isnan(terms["cost"]).all() or options.notes.format == "graph":  # As NetworkX has it.
        terms["cost"] = np.nan_to_num(terms["cost"], posinf=np.inf, neginf=-np.inf)
    elif "cost" not in network.columns:
        terms["bound"][np.isnan(terms["cost"])] = 0
    network.source.require((terms["bound"] >= 0).all(axis=0), "a commodity's bound is negative")
    return terms["cost"], terms["bound"]


def set_own_terms(
    terms: Mapping[str, Floats], rows: Records, network: Network, names: np.ndarray
) -> None:
    """From a table with a `commodity`, a link by position or by its ends, and a cost or a bound."""
    ends = Vocabulary(LINKS.ends, LINKS.end_spellings, {}).find(rows.header, {})
    places, link_names = (
        rows.match(_BY_COMMODITY, "commodity", *["link"] * (not ends)),
        LinkNames(network, rows),
    )
    kind = positions(names, rows.ends(places, "commodity"), rows.source.name)
    rows.source.require(kind >= 0, "this commodity has no supplies")
    if "link" in places:
        meant = link_names.by_position(places["link"])
    else:
        meant = link_names.by_ends(ends["tail"][0], ends["head"][0])
    for term, (values, _) in rows.measures({n: places[n] for n in _OWN if n in places}).items():
        is_given = ~rows.is_empty(places[term])
        rows.source.require(~(is_given & np.isnan(values)), f"{term} is not a number")
        for row in np.flatnonzero(is_given).tolist():
            terms[term][kind[row], meant[row] or slice(None)] = values[row]
