"""Verifies a design from the instance's data and the returned flows, with plain NumPy."""

from typing import Any

import numpy as np


def check_design(design: Any, result: Any) -> None:
    network, table, links = design.network, design.commodities, result.links
    flows, opened = result.commodity_flows, links["open"].to_numpy()
    own = flows[table.commodity, table.link]
    net = np.zeros(table.supply.shape)
    np.add.at(net, (table.commodity, network.tail[table.link]), own)
    np.add.at(net, (table.commodity, network.head[table.link]), -own)
    slack = 1e-6 * table.supply.max()
    value = network.columns["fixed_cost"] @ opened + table.cost @ own
    checks = {
        "a link is half open": np.isin(opened, (0, 1)).all(),
        "a flow is out of bounds": (own >= 0).all() and (own <= table.bound + slack).all(),
        "a barred link is used": abs(flows.sum() - own.sum()) <= slack,
        "a demand is not met": np.abs(net - table.supply).max() <= slack,
        "a shut or full link is used": (
            flows.sum(axis=0) <= network.columns["capacity"] * opened + slack
        ).all(),
        "the link flows do not add up": np.abs(flows.sum(axis=0) - links["flow"]).max() <= slack,
        "the objective is wrong": abs(value - result.objective) <= 1e-8 * abs(value),
    }
    if faults := [fault for fault, holds in checks.items() if not holds]:
        raise AssertionError(f"{network.source.name}: {', '.join(faults)}")
