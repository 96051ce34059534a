"""The Pyomo formulation of a design for scenarios: its extensive form."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from manyflow.arrays import Floats
from manyflow.models.link_terms import present_values
from manyflow.models.modular_model import add_installation_cost, add_modules, module_counts
from manyflow.program.catalogue import Catalogue
from manyflow.program.declaration import Declaration
from manyflow.program.declared_parts import declared_variables, mutable
from manyflow.program.loading import values_of
from manyflow.program.operation import Operation
from manyflow.program.solution import Solution
from manyflow.program.states import HasStates, States, TwoStageDeclaration


def scenario_model(
    declaration: TwoStageDeclaration,
    problem: HasStates,
    probabilities: Floats,
    most_demand: float,
    strong: bool,
) -> pyo.ConcreteModel:
    """minimise  building_cost + expected_cost, the sum of probability[s] * scenario[s].cost

    The design has `open[a]`, or `modules[a, m]` and `added[a]`, as it does without scenarios.
    `scenario[s]` routes scenario s over it, and `failure[s, a]` does so without link a.
    """
    model = declaration.new_model("scenarios")
    parameters = model.parameters
    if (catalogue := declaration.problem.catalogue) is not None:
        add_modules(model, catalogue)
        add_installation_cost(model, catalogue, [most_demand], dict.fromkeys(model.circuits, 0.0))
        sunk = float(catalogue.sunk_cost[catalogue.circuits.leaders].sum())
        model.building_cost = pyo.Expression(expr=model.installation_cost + sunk)
        circuit = np.minimum(catalogue.circuits.opposite, np.arange(len(model.links)))
        bought = [model.added[a] for a in circuit.tolist()]
    else:
        parameters.fixed_cost = mutable(
            model.links, declaration.problem.network.columns["fixed_cost"]
        )
        model.open = pyo.Var(model.links, within=pyo.Binary)
        model.building_cost = pyo.Expression(
            expr=pyo.quicksum(parameters.fixed_cost[a] * model.open[a] for a in model.links)
        )
        bought = declaration.open = list(model.open.values())

    states = declaration.states = States(problem, bought, declaration.open, strong)
    states.add_blocks(model)
    parameters.probability = mutable(model.scenarios, probabilities)
    model.expected_cost = pyo.Expression(
        expr=pyo.quicksum(parameters.probability[s] * states.cost(s) for s in model.scenarios)
    )
    model.cost = pyo.Objective(expr=model.building_cost + model.expected_cost)
    return model


def built_in(model: BlockData, catalogue: Catalogue | None) -> Solution:
    """The design that the model holds."""
    if catalogue is None:
        return Solution(open=values_of(declared_variables(model, "open").values()))
    modules = module_counts(model, catalogue)
    return Solution(modules=modules, added=catalogue.added(modules))


def routed_in(model: BlockData) -> tuple[list[Operation], list[Floats]]:
    """Each state at the present values of its parameters, and its commodities' flows."""
    declaration = Declaration.of(model)
    assert isinstance(declaration, TwoStageDeclaration)
    states, operations, flows = declaration.states, [], []
    for state in states.problem.states:
        operation, own = states.operation(state), states.declaration(state)
        if (block := states.built.get(state)) is not None:
            operation = _present(operation, block, "factor" if declaration.open else "installed")
        operations.append(operation)
        flows.append(own.commodity_flows())
    return operations, flows


def _present(operation: Operation, block: BlockData, capacity: str) -> Operation:
    network = operation.commodities.network
    cost = present_values(block, "parameters.unit_cost", operation.unit_cost)
    commodities = replace(operation.commodities, network=replace(network, columns={"cost": cost}))
    present = present_values(block, "parameters.capacity", getattr(operation, capacity))
    changed: dict = {capacity: present}
    return replace(operation, commodities=commodities, **changed)
