"""From what the user names to an instance: its files read, and the options applied."""

import gc
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from manyflow.errors import InputError, notice
from manyflow.filenames import PathLike, as_path
from manyflow.instances import finding, generators
from manyflow.instances.assembly import both_ways, with_allowed_paths, with_trips
from manyflow.instances.demand_tables import demand_of
from manyflow.instances.finding import demand_beside, network_in
from manyflow.instances.formats import beside, tabular
from manyflow.instances.formats.links.table import TEXTS
from manyflow.instances.formats.links.zones import placed, with_node_columns
from manyflow.instances.formats.registry import ROLES, identify
from manyflow.instances.formats.text import TextFile
from manyflow.instances.network import Instance, Network, Supplies, Trips
from manyflow.instances.options import Options
from manyflow.instances.path_limits import common_limits
from manyflow.instances.spellings import DEMAND, LINKS, NODES, plain
from manyflow.instances.supplies import with_supplies
from manyflow.instances.turn_tables import with_turns

_OWN_SUPPLIES = (
    "this format has its own supplies and costs, and takes no --demand, --two-way or --column"
)


@contextmanager
def _without_collection() -> Iterator[None]:
    """A large file makes millions of lists and no cycles. To scan them would take the most time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class LoadedNetwork(NamedTuple):
    """A network whose options have been applied, and how to get its demand."""

    instance: Instance
    path: Path
    options: Options
    taken: Sequence[str]
    """Those of the options for single formats that the network's format takes."""

    @_without_collection()
    def with_demand(self, demand: object, matrix: str | None = None) -> Instance:
        """`demand`, a file or a table, replaces the demand found with the network, and `matrix`
        that of the options."""
        instance, path, taken = self.instance, self.path, [*self.taken]
        options = replace(self.options, matrix=matrix or self.options.matrix)
        trips: Trips | Supplies | None = None
        if instance.commodities is not None and demand is not None:
            raise InputError(f"{path}: {_OWN_SUPPLIES}")
        if demand is None and instance.trips is not None and matrix is None:
            trips = instance.trips()
        elif demand is not None and not isinstance(demand, str | os.PathLike):
            trips = demand_of(demand, options)
        elif demand is not None or (instance.demand is None and instance.commodities is None):
            own = path if instance.trips is not None else None  # Another sheet of its workbook.
            if (given := demand or own or demand_beside(path, options)) is not None:
                found = identify(file := TextFile(as_path(given), options), "demand")
                trips, taken = found.read(file), [*taken, *found.options]
            elif instance.supplies is None:
                raise InputError(f"{path}: no demand file found beside it; give one with --demand")
            else:
                trips = instance.supplies()
        for known in (*ROLES["network"], *ROLES["demand"]):
            for name in set(known.options).difference(taken):
                if getattr(options, name):
                    flag = name.replace("_", "-")
                    raise InputError(
                        f"{path}: --{flag} applies only to formats such as {known.name}"
                    )
        network = replace(instance.network, files=tuple(dict.fromkeys(options.files)))
        instance = replace(instance, network=network)
        if isinstance(trips, Supplies):
            instance = with_supplies(instance, trips, options)
        elif trips is not None:
            instance = with_trips(instance, trips, options.drop_unreachable)
        elif instance.demand is not None:
            instance = _with_generated_zones(instance)
        common = common_limits(network, options.max_hops, options.path_limits)
        return with_allowed_paths(instance, common)


@_without_collection()
def load(source: PathLike, options: Options) -> LoadedNetwork:
    """Read a file or folder, or run a generator."""
    path, taken, is_folder = as_path(source), list[str](), False
    is_name = isinstance(source, str) and not os.path.isfile(path)  # noqa: PTH113
    if is_name and generators.is_generator(str(source)):
        instance, options.notes.format = generators.generate(str(source)), "generator"
    else:
        if is_name and finding.is_entry(str(source)):
            path = finding.fetch(str(source))
        is_folder = os.path.isdir(path)  # noqa: PTH112
        path = network_in(path, options) if is_folder else path
        found = identify(TextFile(path, replace(options, files=[])), "network")
        options.notes.format = found.name
        instance, taken = found.read(TextFile(path, options)), [*found.options]
    if instance.commodities is not None and (options.two_way or options.columns):
        raise InputError(f"{path}: {_OWN_SUPPLIES}")
    instance = instance if instance.is_matched else _adjusted(instance, options)
    instance = replace(instance, network=_with_node_file(instance.network, path, options))
    instance = settled(instance, options)
    if options.notes.format != "generator":
        beside.note_unused(path, options, is_folder)
    return LoadedNetwork(instance, path, options, taken)


def settled(instance: Instance, options: Options) -> Instance:
    """With the options for zones and turns, which apply to a network from anywhere."""
    network = replace(
        instance.network, notes=options.notes, drops_unreachable=options.drop_unreachable
    )
    if options.through_zones:
        network = network.opened()
    if options.through_zones or options.modules is not None:
        instance = replace(instance, centroids=None)
    instance = replace(instance, network=network, closes_zones=options.close_zones)
    if options.close_zones and instance.commodities is not None:
        raise InputError(f"{network.source.name}: --close-zones is for routing")
    return with_turns(instance, options)


def _with_generated_zones(instance: Instance) -> Instance:
    """A generator's zones are the ends of its demand."""
    network, demand = instance.network, instance.demand
    assert demand is not None
    if network.turns is None and not instance.closes_zones:
        return instance
    ends = network.names[demand.origin], network.names[demand.destination]
    zoned = with_trips(instance, Trips(*ends, demand.amount, network.source))
    return replace(zoned, demand=demand)


def _adjusted(instance: Instance, options: Options) -> Instance:
    """With the options for links, in a format that is no table."""
    network, columns = instance.network, dict(instance.network.columns)
    by_key = {plain(name): name for name in columns}
    for name, heading in options.columns.items():
        if name in (*LINKS.ends, *TEXTS) or name in DEMAND or name in NODES:
            continue
        if plain(heading) not in by_key:
            raise InputError(
                f"{network.source.name}: no column of numbers {heading!r}; they are "
                f"{', '.join(network.columns)}"
            )
        columns[name] = network.columns[by_key[plain(heading)]]
    network = replace(network, columns=options.filled(columns, network.link_count))
    network.require(*instance.complete)
    if options.two_way:
        network = both_ways(network, np.ones(network.link_count, bool))
    return replace(instance, network=network)


def _with_node_file(network: Network, path: Path, options: Options) -> Network:
    """For a format whose reader has not looked for one."""
    wanted = [options.nodes] if options.nodes else []
    if not wanted and network.coordinates is None and options.files:
        wanted = beside.partners(path, ("nodes?",))
    if not wanted or wanted[0].absolute() in options.files:
        return network
    try:
        nodes = tabular.nodes_beside(TextFile(path, options))
        if nodes is None:
            return network
        instance = with_node_columns(Instance(placed(network, nodes), None, ""), nodes)
        return instance.network
    except InputError as error:
        if options.nodes is not None:
            raise
        notice(f"no coordinates were read: {error}")
        return network
