"""Problems from files, tables and graphs."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from manyflow.costs.link_costs import CostLike
from manyflow.costs.traffic import Deterred, with_background
from manyflow.errors import InputError, choose, notice
from manyflow.filenames import PathLike, as_path
from manyflow.instances.generators import generate
from manyflow.instances.loading import LoadedNetwork, load
from manyflow.instances.module_table import with_modules
from manyflow.instances.network import Instance
from manyflow.instances.options import Options
from manyflow.models.base import BaseProblem, Table
from manyflow.models.design import Design
from manyflow.models.engineering import Engineering
from manyflow.models.modular import Modular
from manyflow.models.multiflow import Multiflow
from manyflow.models.problem import Problem, checked_scale
from manyflow.models.restriction import PathChoice
from manyflow.models.traffic import Traffic
from manyflow.models.user_class import UserClass
from manyflow.option_types import typed_options
from manyflow.program.goals import GOALS

if TYPE_CHECKING:
    from manyflow.instances.tables import GivenGraph


Classes = Mapping[Hashable, Mapping[str, Any]]
_OF_DEMAND = ("demand", "matrix")


def _uses(classes: Classes | None) -> dict[Hashable, str | None]:
    if classes is None:
        return {}
    if not (isinstance(classes, Mapping) and classes) or not all(
        isinstance(given, Mapping) for given in classes.values()
    ):
        raise InputError("classes must be a dictionary by name, with the options of each")
    return {name: given.get("use") and str(given["use"]) for name, given in classes.items()}


def read_classes(
    loaded: LoadedNetwork,
    classes: Classes,
    demand: Any,
    demand_scale: float,
    routing: Callable[[Instance], Problem],
) -> Traffic:
    """`demand` is the file of those that name none, and `routing` binds the costs."""
    tables, scale = [], checked_scale(demand_scale)
    for name, given in classes.items():
        if len(classes) > 1 and not given.keys() & set(_OF_DEMAND):
            raise InputError(f"class {name!r} needs its own demand=FILE or matrix=NAME")
        instance = loaded.with_demand(given.get("demand", demand), given.get("matrix"))
        if instance.demand is None:
            raise InputError(f"{instance.network.source.name}: classes are for routing")
        if instance.demand.allowed is not None:
            raise InputError(
                f"class {name!r}: classes are for routing on any paths, without limits"
            )
        tables.append(instance.demand.scaled(scale))
        loaded = loaded._replace(instance=replace(loaded.instance, network=instance.network))
    problem, described, rows = routing(instance), [], 0
    for (name, given), table in zip(classes.items(), tables, strict=True):
        own = {key: value for key, value in given.items() if key not in _OF_DEMAND}
        places = np.arange(rows, rows := rows + len(table))
        users = UserClass.of(name, own, problem.network, table, np.zeros(len(table)), places)
        users = replace(users, bans=instance.class_bans.get(name))
        described.append(users.reachable(problem.network))
    costs = with_background(problem.network, problem.costs)
    traffic = Traffic(problem.network, costs, described, Deterred("linear"), rows)
    traffic.require_paths()
    return traffic


Kind = Problem | Multiflow | Modular
K = TypeVar("K", bound=BaseProblem)
_MODEL_FILE = re.compile(r"\.(mps|lp)(\.gz)?$", re.I)
_EXTENDED = re.compile("(elastic|classes|capacity|customers|stochastic|intermediary):", re.I)


@typed_options
def read(
    source: PathLike,
    *,
    demand: Table | PathLike | None = None,
    cost: CostLike | Sequence[CostLike] | None = None,
    objective: str | None = None,
    demand_scale: float = 1.0,
    distance_weight: float | None = None,
    toll_weight: float | None = None,
    through_zones: bool = False,
    cost_first: bool = False,
    delay_weight: float | None = None,
    columns: Mapping[str, str] | None = None,
    fill: Mapping[str, float] | None = None,
    two_way: bool | None = None,
    drop_unreachable: bool = False,
    nodes: PathLike | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    matrix: str | None = None,
    zones: str | None = None,
    length_unit: str | None = None,
    paths: int | Iterable[Sequence[int]] | None = None,
    admissible_paths: bool = False,
    hop_limits: bool = False,
    shared_capacity: bool = False,
    modules: str | None = None,
    module_table: Table | PathLike | None = None,
    close_zones: bool = False,
    turns: Table | PathLike | None = None,
    ban_u_turns: bool = False,
    classes: Classes | None = None,
    scenarios: Table | PathLike | None = None,
    survive_failures: bool = False,
    unserved_cost: float | None = None,
    single_path: bool = False,
    max_hops: int | None = None,
    path_limits: Mapping[str, float] | None = None,
    max_delay: float | None = None,
) -> BaseProblem:
    """Read a problem. The format is found from the content.

    Parameters
    ----------
    source : path or str
        A file, a folder, "tntp:SiouxFalls", a generator such as "braess", or an MPS or LP
        file, which may be gzipped.
    demand : file or table, optional
        Pairs, a matrix, or supplies by node. By default it is found beside the network.
    cost : name, cost object, function, or a list with one for each link, optional
        By default the format or the columns decide.
    objective : str, optional
        "user" or "system", or a goal: "utilisation", "concurrent" or "throughput".
    demand_scale : float
        Multiplies all demand.
    distance_weight, toll_weight : float, optional
        So much of a link's length or toll is added to its delay.
    delay_weight : float, optional
        The weight of congestion in a design.
    columns : dict, optional
        The heading of each column that is not spelled in a usual way, such as `{"tail": "A"}`.
    fill : dict, optional
        A value for the gaps in each column, such as `{"capacity": 1800}`.
    nodes : table or file, optional
        With `node`, `x` and `y`.
    two_way : bool, optional
        Whether each record is a link in both directions.
    through_zones, close_zones : bool
        Paths may pass through every zone, or through none.
    drop_unreachable : bool
        Whether demand that has no path is left out. If not, it is an error.
    zones, length_unit : str, optional
        How the demand names its zones, and the unit of the lengths, where the input leaves that
        open.
    paths : int or sequences of link positions, optional
        Allows only each pair's K shortest paths, or those listed.
    shared_capacity : bool
        Whether the two directions of a link share its capacity.
    modules : {"any", "one"}, optional
        Makes it a modular design, with any number of modules on a link or at most one.
    module_table : table or file, optional
        The modules: `capacity`, `cost` and perhaps `link`.
    turns : table or file, optional
        Penalties and bans, or "none" to leave out a GMNS folder's movements.
    ban_u_turns : bool
        Whether no path may turn straight back.
    admissible_paths, hop_limits : bool
        Whether to apply those of an SNDlib file.
    classes : dict, optional
        For each class of traffic its `demand` or `matrix`, `equivalent`, `toll` and `use`.
    scenarios : table or file, optional
        One design serves all rows of this table, which is that of a sweep. It may also have the
        columns `probability`, and `demand[a->b]` or `demand[3]` for a pair.
    survive_failures : bool
        Whether the design must also carry all demand when any one link fails.
    unserved_cost : float, optional
        A design may leave demand unserved, at this cost a unit.
    single_path : bool
        Whether each pair takes one path.
    max_hops : int, optional
        No path has more links. A column `max_hops` of the demand gives each pair its own limit.
    path_limits : dict, optional
        The most that a link column may add up to along a path, such as `{"latency": 30}`. A column
        `max_latency` of the demand gives each pair its own.
    max_delay : float, optional
        In a design with queues, the most that the mean delay of a packet may be.
    cost_first, encoding, decimal, sheet, matrix : optional
        They settle what a file leaves open. An error says when one is needed.

    Returns
    -------
    problem
        For `solve` and `formulate`. Its `reading` tells what was understood.

    Examples
    --------
    >>> mf.read("braess").network.link_count
    5
    """
    options = Options(
        columns or {},
        fill or {},
        through_zones,
        two_way,
        drop_unreachable,
        None if nodes is None else as_path(nodes),
        encoding,
        decimal,
        cost_first,
        sheet,
        matrix,
        zones,
        length_unit,
        admissible_paths=admissible_paths,
        hop_limits=hop_limits,
        modules=modules,
        close_zones=close_zones,
        turns=turns,
        ban_u_turns=ban_u_turns,
        max_hops=max_hops,
        path_limits=path_limits or {},
        has_cost=cost is not None,
        takes_turns=_takes_turns(objective, shared_capacity, modules, paths)
        and not (single_path or max_hops or path_limits),
        classes=_uses(classes),
    )
    given = (demand, cost, objective, distance_weight, toll_weight, delay_weight, paths)
    has_options = any(option is not None for option in (*given, module_table, turns, classes))
    has_options = (
        has_options or scenarios is not None or survive_failures or unserved_cost is not None
    )
    has_options = has_options or single_path or max_delay is not None
    has_options = has_options or demand_scale != 1 or shared_capacity or options != Options()
    if isinstance(source, str) and _EXTENDED.match(source):
        from manyflow.models.generators import GENERATORS

        if has_options:
            raise InputError(f"{source}: this generator takes no options but its own")
        return generate(source, GENERATORS)
    if kind := _MODEL_FILE.search(str(source)):
        from manyflow.models.matrices import MatrixProblem

        if has_options:
            raise InputError(f"{source}: an MPS or LP file is a whole model, and takes no options")
        return MatrixProblem.read(as_path(source), kind[1].lower())
    _check_modules(modules, module_table)
    loaded = load(source, options)
    weights = {"distance_weight": distance_weight, "toll_weight": toll_weight}
    if classes is not None:
        if not options.takes_turns or delay_weight is not None or max_delay is not None:
            raise InputError("classes are for routing under a cost, on any paths")
        routing = partial(
            Problem.of,
            cost=cost,
            objective=objective,
            distance_weight=distance_weight,
            toll_weight=toll_weight,
        )
        traffic = _told(read_classes(loaded, classes, demand, demand_scale, routing), options)
        return _uncertain(traffic, scenarios, survive_failures, unserved_cost)
    instance = _offering(loaded.with_demand(demand), module_table, options)
    problem = _problem(
        instance,
        cost,
        objective,
        demand_scale,
        delay_weight,
        weights,
        shared_capacity,
        modules,
        max_delay,
    )
    problem = _told(_on_paths(problem, paths, single_path), options)
    return _uncertain(problem, scenarios, survive_failures, unserved_cost)


def _uncertain(
    problem: BaseProblem, scenarios: object, survive_failures: bool, unserved_cost: float | None
) -> BaseProblem:
    if scenarios is None and not survive_failures and unserved_cost is None:
        return problem
    from manyflow.api.uncertainty import for_scenarios  # It imports pandas.

    return for_scenarios(problem, scenarios, survive_failures, unserved_cost)


def _takes_turns(objective: object, shared_capacity: bool, modules: object, paths: object) -> bool:
    return (
        str(objective).lower() not in GOALS
        and not shared_capacity
        and modules is None
        and paths is None
    )


def _told(problem: K, options: Options) -> K:
    """With a notice for each file that has something meaningful which was not used."""
    name, notes, read = problem.network.source.name, options.notes, problem.columns_read
    opened = {path.name for path in options.files}
    notes.unused_files[:] = [own for own in notes.unused_files if own not in opened]
    for file, unused in notes.passed_over(read | {"lower_bound"}, options.has_cost).items():
        notice(f"{file or name}: not used: {unused}; `manyflow info` shows what was")
    is_linear = problem.summary().get("cost") == "linear"
    if is_linear and np.isinf(problem.capacity).all() and not problem.has_side_limits:
        table = getattr(problem, "commodities", None)
        if table is None or np.isinf(table.bound).all():
            notice(f"{name}: no link has a capacity, so none is limited; see --column capacity=")
    return problem


def _check_modules(modules: str | None, module_table: object) -> None:
    if modules is None and module_table is not None:
        raise InputError("--module-table needs --modules any or --modules one")


def _offering(instance: Instance, module_table: object, options: Options) -> Instance:
    """With the modules that its links offer, if it is to be a modular design."""
    name = instance.network.source.name
    if options.modules is None:
        return instance
    if instance.commodities is not None:
        raise InputError(f"{name}: --modules is not for commodities with costs of their own")
    return replace(instance, network=with_modules(instance.network, module_table, options))


def _problem(
    instance: Instance,
    cost: CostLike | Sequence[CostLike] | None,
    objective: str | None,
    demand_scale: float,
    delay_weight: float | None,
    weights: dict[str, float | None],
    shared_capacity: bool,
    modules: str | None,
    max_delay: float | None,
) -> Kind:
    """The kind of problem that the instance describes."""
    name, table = instance.network.source.name, instance.commodities
    is_routing = table is None and _takes_turns(objective, shared_capacity, modules, None)
    if instance.network.turns is not None and not is_routing:
        raise InputError(f"{name}: turns are for routing under a cost, with or without classes")
    if modules is not None:
        for option, value in {"objective": objective, **weights}.items():
            if value is not None:
                raise InputError(f"{name}: --{option.replace('_', '-')} does not go with --modules")
        return Modular.of(
            instance, modules, shared_capacity, cost, demand_scale, delay_weight, max_delay
        )
    is_design = table is not None and "fixed_cost" in instance.network.columns
    if delay_weight is not None and not is_design:
        raise InputError(f"{name}: the delay weight is for a design, and this has no fixed costs")
    if max_delay is not None and not is_design:
        raise InputError(f"{name}: --max-delay is for a design, with fixed costs or --modules")
    if str(objective).lower() in GOALS or shared_capacity:
        if table is not None:
            flag = "--shared-capacity" if shared_capacity else f"--objective {objective}"
            raise InputError(f"{name}: {flag} is for routing, and not for a design or multiflow")
        return Engineering.towards(
            instance, cost, objective, shared_capacity, demand_scale, weights
        )
    if objective is not None:
        choose(dict.fromkeys(("user", "system", *GOALS)), objective, "objective")
    if table is None:
        problem = Problem.of(
            instance, cost=cost, objective=objective, demand_scale=demand_scale, **weights
        )
        # In Python's tables that heading is for `mf.traffic`, or for a cost of the user's own.
        headings = [] if problem.network.files else problem.network.notes.columns
        if "background" in (*problem.columns_read, *(own.heading for own in headings)):
            return problem
        return replace(problem, costs=with_background(problem.network, problem.costs))
    if any(weights.values()) or (cost not in (None, "linear") and not is_design):
        raise InputError(f"{name}: the commodities have their own linear costs")
    if is_design:
        return Design.of(instance, cost, objective, demand_scale, delay_weight, max_delay)
    network = instance.network
    return Multiflow(network, table).resized(network, checked_scale(demand_scale))


def _on_paths(problem: Kind, paths: PathChoice | None, single_path: bool) -> Kind:
    if isinstance(problem, Multiflow):
        if paths is not None:
            raise InputError(f"allowed paths are for routing, and not for {problem!r}")
        if problem.commodities.allowed is not None and not single_path:
            raise InputError(
                f"{problem.network.source.name}: commodities with costs of their own take limits "
                "on their paths only with --single-path; a design may also use --modules one"
            )
    elif paths is not None:
        problem = problem.on_paths(paths)
    return problem.on_single_paths() if single_path else problem


@typed_options
def from_tables(
    links: Table | GivenGraph,
    demand: object,
    *,
    cost: CostLike | Sequence[CostLike] | None = None,
    objective: str | None = None,
    closed_zones: Iterable[Hashable] = (),
    demand_scale: float = 1.0,
    distance_weight: float | None = None,
    toll_weight: float | None = None,
    commodity_links: Table | None = None,
    delay_weight: float | None = None,
    columns: Mapping[str, str] | None = None,
    fill: Mapping[str, float] | None = None,
    nodes: Table | None = None,
    paths: int | Iterable[Sequence[int]] | None = None,
    shared_capacity: bool = False,
    modules: str | None = None,
    module_table: Table | PathLike | None = None,
    two_way: bool | None = None,
    through_zones: bool = False,
    close_zones: bool = False,
    drop_unreachable: bool = False,
    zones: str | None = None,
    length_unit: str | None = None,
    turns: Table | PathLike | None = None,
    ban_u_turns: bool = False,
    scenarios: Table | PathLike | None = None,
    survive_failures: bool = False,
    unserved_cost: float | None = None,
    single_path: bool = False,
    max_hops: int | None = None,
    path_limits: Mapping[str, float] | None = None,
    max_delay: float | None = None,
) -> BaseProblem:
    """A problem from DataFrames or dictionaries of arrays, which mean what they would in files.

    Parameters
    ----------
    links : table
        `tail`, `head` and the cost's parameters, in any usual spelling. A column `fixed_cost` makes
        it a design.
    demand : table, matrix, dict by pair, file or None
        A table has `origin`, `destination` and `demand`, or else `commodity`, `node` and `supply`.
        With None, the `nodes` have a `supply` or a `demand`.
    closed_zones : list of nodes
        No path passes through one.
    commodity_links : table, optional
        In a design or with supplies, the commodities' own costs and bounds.
    cost : name, cost object, function, or a list with one for each link, optional
        By default the format or the columns decide.
    objective : str, optional
        "user" or "system", or a goal: "utilisation", "concurrent" or "throughput".
    demand_scale : float
        Multiplies all demand.
    distance_weight, toll_weight : float, optional
        So much of a link's length or toll is added to its delay.
    delay_weight : float, optional
        The weight of congestion in a design.
    columns : dict, optional
        The heading of each column that is not spelled in a usual way, such as `{"tail": "A"}`.
    fill : dict, optional
        A value for the gaps in each column, such as `{"capacity": 1800}`.
    nodes : table or file, optional
        With `node`, `x` and `y`.
    two_way : bool, optional
        Whether each record is a link in both directions.
    through_zones, close_zones : bool
        Paths may pass through every zone, or through none.
    drop_unreachable : bool
        Whether demand that has no path is left out. If not, it is an error.
    zones, length_unit : str, optional
        How the demand names its zones, and the unit of the lengths, where the input leaves that
        open.
    paths : int or sequences of link positions, optional
        Allows only each pair's K shortest paths, or those listed.
    shared_capacity : bool
        Whether the two directions of a link share its capacity.
    modules : {"any", "one"}, optional
        Makes it a modular design, with any number of modules on a link or at most one.
    module_table : table or file, optional
        The modules: `capacity`, `cost` and perhaps `link`.
    turns : table or file, optional
        Penalties and bans, or "none" to leave out a GMNS folder's movements.
    ban_u_turns : bool
        Whether no path may turn straight back.
    scenarios : table or file, optional
        One design serves all rows of this table, which is that of a sweep. It may also have the
        columns `probability`, and `demand[a->b]` or `demand[3]` for a pair.
    survive_failures : bool
        Whether the design must also carry all demand when any one link fails.
    unserved_cost : float, optional
        A design may leave demand unserved, at this cost a unit.
    single_path : bool
        Whether each pair takes one path.
    max_hops : int, optional
        No path has more links. A column `max_hops` of the demand gives each pair its own limit.
    path_limits : dict, optional
        The most that a link column may add up to along a path, such as `{"latency": 30}`. A column
        `max_latency` of the demand gives each pair its own.
    max_delay : float, optional
        In a design with queues, the most that the mean delay of a packet may be.

    Returns
    -------
    problem
        For `solve` and `formulate`. Its `reading` tells what was understood.

    Examples
    --------
    >>> links = {"tail": ["a", "a"], "head": ["b", "b"], "capacity": [8, 12]}
    >>> problem = mf.from_tables(links, {("a", "b"): 10}, cost="kleinrock")
    >>> round(float(mf.solve(problem).flow.sum()))
    10
    """
    from manyflow.instances import tables

    options = Options(
        columns or {},
        fill or {},
        through_zones=through_zones,
        two_way=two_way,
        drop_unreachable=drop_unreachable,
        zones=zones,
        length_unit=length_unit,
        modules=modules,
        close_zones=close_zones,
        turns=turns,
        ban_u_turns=ban_u_turns,
        max_hops=max_hops,
        path_limits=path_limits or {},
        has_cost=cost is not None,
        takes_turns=_takes_turns(objective, shared_capacity, modules, paths)
        and not (single_path or max_hops or path_limits),
    )
    _check_modules(modules, module_table)
    instance = tables.linked(links, nodes, closed_zones, options)
    instance = tables.with_demand(instance, demand, options, commodity_links)
    instance = _offering(instance, module_table, options)
    weights = {"distance_weight": distance_weight, "toll_weight": toll_weight}
    problem = _problem(
        instance,
        cost,
        objective,
        demand_scale,
        delay_weight,
        weights,
        shared_capacity,
        modules,
        max_delay,
    )
    problem = _told(_on_paths(problem, paths, single_path), options)
    return _uncertain(problem, scenarios, survive_failures, unserved_cost)


def from_graph(graph: object, demand: object = None, **options: Any) -> BaseProblem:
    """A problem from a NetworkX graph.

    Parameters
    ----------
    graph : networkx.Graph
        Its edge attributes are the link columns, and an undirected edge is a link in each
        direction. Coordinates come from `pos`, or `x` and `y`.
    demand, **options
        As for `from_tables`. Without `demand`, the nodes have a signed `demand`, as in NetworkX.

    Returns
    -------
    problem
        For `solve` and `formulate`. Its `reading` tells what was understood.

    Examples
    --------
    >>> import networkx as nx
    >>> problem = mf.from_graph(nx.cycle_graph(4), {(0, 2): 2}, fill={"capacity": 2})
    >>> round(mf.solve(problem).objective, 3)
    4.0
    """
    from manyflow.instances.tables import GivenGraph

    return from_tables(GivenGraph(graph), demand, **options)
