"""The Pyomo formulation of modular capacity design."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue

from manyflow.arrays import Floats
from manyflow.deadline import check_deadline
from manyflow.errors import InputError
from manyflow.models.link_terms import add_delay_limit, present_values
from manyflow.models.modular_limits import ModuleLimits, headroom, widen_queues
from manyflow.models.queue_rows import QueueRows
from manyflow.program.catalogue import Catalogue
from manyflow.program.commodities import Commodities
from manyflow.program.declaration import Declaration
from manyflow.program.declared_parts import declared_part, members_of, mutable
from manyflow.program.outline import Outline


def modular_model(
    problem: Outline,
    catalogue: Catalogue,
    commodities: Commodities,
    delay_weight: float | None,
    max_delay: float | None,
    most_levels: int,
) -> pyo.ConcreteModel:
    """For a circuit whose first link is a, with load[b] the flow that link b's capacity holds:

    minimise    installation_cost + routing_cost + the cost of what is installed already
    subject to  load[b] <= installed[a] + added[a]                                capacity[b]
                added[a] = sum over m of module_capacity[a, m] * modules[a, m]
                sum over m of modules[a, m] <= 1, or <= setup[a]                  one_module[a]
                modules[a, m] <= most_modules[a, m] * setup[a]                    needs_setup[a, m]
                delay <= max_delay * the sum of demand                            delay_limit

    Only a circuit with a set-up cost has `setup[a]`. `most_modules` is as many as could be of use.
    """
    declaration, columns = Declaration(problem, commodities), problem.network.columns
    model = declaration.new_model("modular")
    parameters, leaders = model.parameters, catalogue.circuits.leaders.tolist()
    model.pairs = pyo.Set(initialize=range(len(commodities.pairs)))
    parameters.demand = mutable(model.pairs, commodities.pairs.amount)
    parameters.unit_cost = mutable(model.links, columns["cost"])
    model.flow = pyo.Var(model.links, within=pyo.NonNegativeReals)
    family = declaration.add_commodities(model, members_of(parameters.demand))
    declaration.add_total_flow(model, family.loads())
    add_modules(model, catalogue)
    parameters.installed = mutable(model.circuits, columns["capacity"][leaders])
    model.capacity = pyo.Constraint(model.links)
    for a in leaders:
        for links in catalogue.loaded_together(a):
            load = pyo.quicksum(model.flow[b] for b in links)
            model.capacity[links[0]] = load <= parameters.installed[a] + model.added[a]

    total, weight = float(commodities.pairs.amount.sum()), delay_weight or 0.0
    spare = {a: headroom(catalogue, a, total, weight) for a in leaders}
    for a in filter(lambda a: spare[a] == math.inf, leaders):
        raise InputError(
            f"{problem.network.describe(a)} has a free module, so its delay has no minimum"
        )
    add_installation_cost(model, catalogue, parameters.demand.values(), spare)
    model.routing_cost = pyo.Expression(
        expr=pyo.quicksum(parameters.unit_cost[a] * model.flow[a] for a in model.links)
    )
    sunk = float(catalogue.sunk_cost[leaders].sum())
    model.cost = pyo.Objective(expr=model.installation_cost + model.routing_cost + sunk)
    queues = None
    if delay_weight is not None:
        parameters.delay_weight = pyo.Param(initialize=delay_weight, mutable=True)
        queues = QueueRows(model, catalogue, columns["fixed_delay"], most_levels)
        ample = np.full(len(model.links), np.inf)
        ample[leaders] = [total + spare[a] if max_delay is None else np.inf for a in leaders]
        counts = np.ceil(
            np.divide(ample, catalogue.size, out=0 * catalogue.size, where=catalogue.size > 0)
        )
        widen_queues(queues, catalogue, ample, counts)
        model.cost.expr += parameters.delay_weight * model.delay
    if max_delay is not None:
        add_delay_limit(model, model.delay, max_delay)
    if queues is not None or model.component("needs_setup") is not None:
        declaration.derived = ModuleLimits(model, problem, queues)
    return model


def add_modules(model: pyo.ConcreteModel, catalogue: Catalogue) -> None:
    """The counts `modules[a, m]`, and the capacity `added[a]` that they give to each circuit."""
    parameters, leaders = model.parameters, catalogue.circuits.leaders.tolist()
    model.circuits = pyo.Set(initialize=leaders)
    offers = [(a, m) for a in leaders for m in catalogue.offered(a)]
    model.offers = pyo.Set(initialize=offers, dimen=2)
    for name, table in (("module_capacity", catalogue.size), ("module_cost", catalogue.price)):
        values = np.array([table[m, a] for a, m in offers])
        parameters.add_component(name, mutable(model.offers, values))
    domain = pyo.Binary if catalogue.exclusive else pyo.NonNegativeIntegers
    model.modules = pyo.Var(model.offers, within=domain)
    model.added = pyo.Expression(model.circuits)
    for a in leaders:
        check_deadline("building the model")
        model.added[a] = pyo.quicksum(
            parameters.module_capacity[a, m] * model.modules[a, m] for m in catalogue.offered(a)
        )


def add_installation_cost(
    model: pyo.ConcreteModel,
    catalogue: Catalogue,
    demand: Iterable[NumericValue | float],
    spare: Mapping[int, float],
) -> None:
    """With the set-ups. No circuit has use for more than all `demand` and its `spare` capacity."""
    parameters = model.parameters
    paying = [a for a in model.circuits if catalogue.setup_cost[a] and catalogue.offered(a)]
    parameters.setup_cost = mutable(paying, catalogue.setup_cost[paying])
    model.setup = pyo.Var(paying, within=pyo.Binary)
    if catalogue.exclusive:
        model.one_module = pyo.Constraint(model.circuits)
        for a in filter(catalogue.offered, model.circuits):
            count = pyo.quicksum(model.modules[a, m] for m in catalogue.offered(a))
            model.one_module[a] = count <= (model.setup[a] if a in paying else 1)
    elif paying:
        model.total_demand = pyo.Expression(expr=pyo.quicksum(demand))
        model.needs_setup = pyo.Constraint(model.offers)
        model.most_modules = pyo.Expression([(a, m) for a, m in model.offers if a in model.setup])
        for a, m in model.most_modules.index_set():
            ample = model.total_demand + spare[a]
            model.most_modules[a, m] = 1 + ample / parameters.module_capacity[a, m]
            model.needs_setup[a, m] = (
                model.modules[a, m] <= model.most_modules[a, m] * model.setup[a]
            )
    model.installation_cost = pyo.Expression(
        expr=pyo.quicksum(parameters.module_cost[i] * model.modules[i] for i in model.offers)
        + pyo.quicksum(parameters.setup_cost[a] * model.setup[a] for a in model.setup)
    )


def module_counts(model: pyo.ConcreteModel, catalogue: Catalogue) -> Floats:
    """Modules by links, at the solution that the model holds."""
    counts, modules = np.zeros(catalogue.size.shape), declared_part(model, "modules")
    for (a, m), count in modules.items() if modules is not None else ():
        counts[m, a] = count.value or 0.0
    return counts


def present_columns(
    model: pyo.ConcreteModel, columns: Mapping[str, Floats], catalogue: Catalogue
) -> dict[str, Floats]:
    """The link columns at the present values of their parameters."""
    present = {name: column.copy() for name, column in columns.items()}
    present["cost"] = present_values(model, "parameters.unit_cost", columns["cost"])
    opposite, leaders = catalogue.circuits.opposite, catalogue.circuits.leaders

    def read(column: str, parameter: str, links: np.ndarray, index: list) -> None:
        values = present_values(model, f"parameters.{parameter}", columns[column][links], index)
        present[column][links] = present[column][opposite[links]] = values

    read("capacity", "installed", leaders, leaders.tolist())
    read("setup_cost", "setup_cost", leaders, leaders.tolist())
    for m in range(len(catalogue.size)):
        for name in ("module_capacity", "module_cost"):
            read(f"{name}_{m}", name, leaders, [(a, m) for a in leaders.tolist()])
    return present
