"""Random edits of a model's structure, which draw the same whether its commodities are built."""

import contextlib
import pickle
import traceback
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import PyomoException

import manyflow as mf
from manyflow.program import declaration

EDITS = []
_DESTRUCTIVE = ("remove", "delete", "replace", "move")


def edit(function):
    EDITS.append(function)
    return function


class NothingToEdit(Exception):
    """The model has no object of the kind that an edit needs."""


class Draw:
    """A link, a commodity and a parameter. `model` is the formulated one, which `root` holds."""

    def __init__(self, root, random):
        self.root, self.model, self.random = root, getattr(root, "inner", root), random
        self.link = self.pick(range(len(self.model.links)))
        users = self.model.component("users")
        self.owner = self.model if users is None else users[self.pick(users.index_set())]
        self.index = self.pick(range(len(self.owner.commodities)))
        self.name = f"added_{random.integers(10**9)}"

    def pick(self, choices):
        if not (choices := list(choices)):
            raise NothingToEdit
        return choices[self.random.integers(len(choices))]

    def part(self, name):
        if (component := self.model.component(name)) is None:
            raise NothingToEdit
        return component

    @property
    def block(self):
        return self.owner.commodity[self.index]

    @property
    def own_flow(self):
        return self.pick(self.block.flow.values())

    @property
    def parameter(self):
        holder = self.pick([self.model.parameters, self.owner])
        return self.pick([*holder.component_objects(pyo.Param, descend_into=False)])

    def add(self, component):
        self.model.add_component(self.name, component)


@edit
def assign_link_row(draw):
    draw.model.total_flow[draw.link] = draw.model.flow[draw.link] == 0


@edit
def rewrite_link_row(draw):
    row = draw.model.total_flow[draw.link]
    flow, load = row.expr.args
    row.set_value(draw.pick([flow == 2 * load, flow >= load, load == flow, flow == load + 0.1]))


@edit
def remove_link_row(draw):
    rows = draw.model.total_flow
    draw.pick([rows.__delitem__, lambda link: rows[link].deactivate()])(draw.link)


@edit
def remove_link_rows(draw):
    rows = draw.model.total_flow
    draw.pick([rows.clear, rows.deactivate, lambda: draw.model.del_component(rows)])()


@edit
def remove_commodity(draw):
    blocks = draw.owner.commodity
    draw.pick([blocks.__delitem__, lambda k: blocks[k].deactivate(), lambda k: blocks[k].clear()])(
        draw.index
    )


@edit
def replace_commodity(draw):
    del draw.owner.commodity[draw.index]
    draw.block.flow = pyo.Var([0], bounds=(0, 1))


@edit
def remove_commodities(draw):
    blocks = draw.owner.commodity
    draw.pick([blocks.clear, blocks.deactivate, lambda: draw.owner.del_component(blocks)])()


@edit
def reactivate_one_commodity(draw):
    draw.owner.commodity.deactivate()
    draw.block.activate()


@edit
def move_commodities(draw):
    blocks = draw.owner.commodity
    draw.owner.del_component(blocks)
    draw.add(blocks)


@edit
def remove_class(draw):
    users = draw.part("users")
    draw.pick([users.__delitem__, lambda name: users[name].deactivate()])(draw.owner.index())


@edit
def remove_balance(draw):
    rows = draw.block.balance
    row = draw.pick(rows.values())
    draw.pick([row.deactivate, rows.clear, lambda: draw.block.del_component(rows)])()


@edit
def change_own_flow(draw):
    flow = draw.own_flow
    draw.pick([flow.fix, flow.setub, flow.setlb])(draw.pick([0, 0, 0.1, -1]))


@edit
def delete_own_flow(draw):
    del draw.block.flow[draw.own_flow.index()]


@edit
def delete_link_variable(draw):
    variables = draw.part(draw.pick(["flow", "flow", "open"]))
    if draw.random.random() < 0.5:
        variables[draw.link].fix(0)
    del variables[draw.link]


@edit
def delete_component(draw):
    holder = draw.pick([draw.model, draw.owner])
    names = ["flow", "open", "forcing", "link_cost", "parameters", "pairs", "demand", "deterred"]
    names += ["users", "links", "commodities"]
    holder.del_component(draw.pick([name for name in names if holder.component(name) is not None]))


@edit
def delete_parameter(draw):
    parameter = draw.parameter
    if parameter.is_indexed() and draw.random.random() < 0.5:
        del parameter[draw.pick(parameter)]
    else:
        parameter.parent_block().del_component(parameter)


@edit
def replace_parameter(draw):
    parameter = draw.parameter
    holder, name = parameter.parent_block(), parameter.local_name
    holder.del_component(parameter)
    others = [
        pyo.Param(list(parameter), initialize=7, mutable=True),
        pyo.Param(list(parameter), mutable=True),
        pyo.Param(initialize="seven", within=pyo.Any),
        pyo.Var(),
    ]
    holder.add_component(name, draw.pick(others))


@edit
def scale_parameter(draw):
    member = draw.pick(draw.parameter.values())
    member.value *= 0.9


@edit
def refer(draw):
    model, blocks = draw.model, draw.owner.commodity
    targets = [
        lambda: model.flow,
        lambda: model.total_flow,
        lambda: model.cost,
        lambda: blocks,
        lambda: blocks[:],
        lambda: blocks[:].flow[:],
        lambda: blocks[:].balance[...],
        lambda: draw.block.balance,
        lambda: draw.block,
    ]
    draw.add(pyo.Reference(draw.pick(targets)()))


@edit
def limit_load(draw):
    load = draw.model.total_flow[draw.link].expr.args[1]
    draw.add(pyo.Constraint(expr=load <= 0.5))


@edit
def charge_load(draw):
    load = draw.model.total_flow[draw.link].expr.args[1]
    draw.model.cost.expr += draw.pick([2 * load, 0.1 * load**2])


@edit
def transform(draw):
    names = ["core.relax_integer_vars", "contrib.propagate_fixed_vars", "core.expand_connectors"]
    pyo.TransformationFactory(draw.pick(names)).apply_to(draw.root)


@edit
def scale(draw):
    draw.root.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    draw.root.scaling_factor[draw.model.flow[draw.link]] = 2
    scaling = pyo.TransformationFactory("core.scale_model")
    return scaling.create_using(draw.root, rename=draw.pick([False, True]))


@edit
def clone(draw):
    return draw.root.clone()


@edit
def send_away(draw):
    return pickle.loads(pickle.dumps(draw.root))


@edit
def nest(draw):
    if draw.root is draw.model:
        outer = pyo.ConcreteModel()
        outer.inner = draw.model
        return outer
    return None


@edit
def solve(draw):
    with contextlib.suppress(mf.InputError, mf.UnsupportedError):
        mf.solve(draw.root, gap=1e-2, threads=1, callback=lambda now: now.iteration > 2)


def edited(problem, seed, late):
    """The model, and the edits that it got. One that finds no object is replaced by another."""
    usual, declaration._BUILT_AT_ONCE = declaration._BUILT_AT_ONCE, 0 if late else 10**9
    try:
        root = mf.formulate(problem)
    finally:
        declaration._BUILT_AT_ONCE = usual
    done, random = [], np.random.default_rng(seed)
    while len(done) < 1 + seed % 3:
        change = EDITS[random.integers(len(EDITS))]
        try:
            made = change(Draw(root, random))
        except NothingToEdit:
            continue
        except (AttributeError, KeyError, TypeError, ValueError, PyomoException) as error:
            # Only Pyomo may complain, and only of an object that an earlier edit has taken.
            files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
            is_ours = any(Path(mf.__file__).parent in Path(file).parents for file in files)
            if is_ours or not any(name.startswith(_DESTRUCTIVE) for name in done):
                raise
            done.append(f"{change.__name__}: {type(error).__name__}")
        else:
            root = root if made is None else made
            done.append(change.__name__)
    return root, done


def outcome(model, method="auto"):
    """The objective, `infeasible`, or `refused`."""
    try:
        result = mf.solve(model, method, gap=1e-5, threads=1, time_limit=10)
    except (mf.InputError, mf.UnsupportedError):
        return "refused"
    return result.objective if result.status == "optimal" else result.status
