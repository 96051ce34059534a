"""The cuts of one run, kept for the next.

A solver's cut holds for as long as its subproblem is the same, which a digest shows. An analytic
cut is a tangent, and is taken again at the same point, so it survives any change of cost.
"""

from collections.abc import Mapping

import numpy as np

from manyflow.arrays import Floats, Ints, packed, selection_matrix, unpacked
from manyflow.decomposition.benders.cuts import ALL, FEASIBILITY_CUT, Cuts
from manyflow.decomposition.benders.partition import Partition
from manyflow.digest import digest
from manyflow.instances.names import positions


def remember(partition: Partition, cuts: Cuts, best: Floats | None) -> dict[str, np.ndarray]:
    named = np.union1d(cuts.slope.indices, np.flatnonzero(partition.program.integer))
    memory = {name: getattr(cuts, name) for name in ("owner", "constant", "source", "point")}
    memory |= {"keys": _keys(partition), "names": _names(partition, named)}
    memory |= packed("slope", cuts.slope[:, named])
    if best is not None:
        memory["best"] = best[named]
    return {f"benders.{name}": array for name, array in memory.items()}


def recall(partition: Partition, memory: Mapping[str, np.ndarray], split: bool) -> Cuts | None:
    """The cuts that are still valid."""
    if not (own := _own(memory)):
        return None
    keys, width = _keys(partition), len(partition.columns)
    source = positions(keys, own["keys"], "start", exactly=True)[own["source"]]
    source = np.where(source == len(keys) - 1, ALL, np.where(source < 0, len(keys), source))
    column = _columns(partition, own)
    slope, feasibility = unpacked("slope", own), own["owner"] == FEASIBILITY_CUT
    owner = np.where(feasibility, FEASIBILITY_CUT, np.maximum(source, 0))
    cuts = Cuts(
        owner, own["constant"], slope @ selection_matrix(column, width), source, own["point"]
    )
    valid = (source < len(keys)) & (abs(slope) @ (column < 0) == 0)
    valid &= feasibility | ((source != ALL) == split)
    analytic = valid & ~np.isnan(cuts.point)
    return Cuts.join([cuts.take(valid & ~analytic), *partition.tangents.again(cuts.take(analytic))])


def recall_point(partition: Partition, memory: Mapping[str, np.ndarray], v: Floats) -> Floats:
    """`v`, with the earlier best value in each column that has one."""
    if "best" in (own := _own(memory)):
        column = _columns(partition, own)
        v[column[column >= 0]] = own["best"][column >= 0]
    return v


def _own(memory: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name[8:]: array for name, array in memory.items() if name.startswith("benders.")}


def _columns(partition: Partition, own: Mapping[str, np.ndarray]) -> Ints:
    return positions(_names(partition, slice(None)), own["names"], "start", exactly=True)


def _names(partition: Partition, columns: Ints | slice) -> np.ndarray:
    return np.array([partition.compiled.variables[c].name for c in partition.columns[columns]], str)


def _keys(partition: Partition) -> np.ndarray:
    """What identifies each subproblem from run to run and, last, all of them together."""
    program, combine = partition.program, partition.tangents.combine
    terms = [
        f"{c:g}*{n}" for c, n in zip(combine.data, _names(partition, combine.indices), strict=True)
    ]
    keys = ["+".join(terms[a:b]) for a, b in zip(combine.indptr, combine.indptr[1:], strict=False)]
    keys += [digest(part.program, _names(partition, part.linked)) for part in partition.subproblems]
    ranges = program.lower[combine.indices], program.upper[combine.indices]
    return np.array([*keys, digest(keys, program.nonlinear.groups, ranges)], str)
