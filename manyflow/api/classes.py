"""Classes of traffic for `read`, each with its own demand."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from manyflow.costs.traffic import Deterred, with_background
from manyflow.errors import InputError
from manyflow.instances.loading import LoadedNetwork
from manyflow.instances.network import Instance
from manyflow.models.problem import Problem, checked_scale
from manyflow.models.traffic import Traffic
from manyflow.models.user_class import UserClass

Classes = Mapping[Hashable, Mapping[str, Any]]
_OF_DEMAND = ("demand", "matrix")


def read_classes(
    loaded: LoadedNetwork,
    classes: Classes,
    demand: Any,
    demand_scale: float,
    routing: Callable[[Instance], Problem],
) -> Traffic:
    """`demand` is the file of those that name none, and `routing` binds the costs."""
    if not (isinstance(classes, Mapping) and classes) or not all(
        isinstance(given, Mapping) for given in classes.values()
    ):
        raise InputError("classes must be a dictionary by name, with the options of each")
    tables, scale = [], checked_scale(demand_scale)
    for name, given in classes.items():
        if len(classes) > 1 and not given.keys() & set(_OF_DEMAND):
            raise InputError(f"class {name!r} needs its own demand=FILE or matrix=NAME")
        instance = loaded.with_demand(given.get("demand", demand), given.get("matrix"))
        if instance.demand is None:
            raise InputError(f"{instance.network.source.name}: classes are for routing")
        tables.append(instance.demand.scaled(scale))
        loaded = loaded._replace(instance=replace(loaded.instance, network=instance.network))
    problem, described, rows = routing(instance), [], 0
    for (name, given), table in zip(classes.items(), tables, strict=True):
        own = {key: value for key, value in given.items() if key not in _OF_DEMAND}
        places = np.arange(rows, rows := rows + len(table))
        users = UserClass.of(name, own, problem.network, table, np.zeros(len(table)), places)
        described.append(users.reachable(problem.network))
    costs = with_background(problem.network, problem.costs)
    traffic = Traffic(problem.network, costs, described, Deterred("linear"), rows)
    traffic.require_paths()
    return traffic
