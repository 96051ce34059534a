"""Names for the array types that the package passes around, and a few ways to rearrange them."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Reals: TypeAlias = NDArray[Any]
"""Of any precision, where memory or speed decides it."""
Ints: TypeAlias = NDArray[np.integer]
Bools: TypeAlias = NDArray[np.bool_]
Names: TypeAlias = NDArray[np.integer | np.object_]
"""What the user calls some nodes, zones or links: whole numbers, or any hashable objects."""
Shapes: TypeAlias = NDArray[np.object_]
"""For each link, its points by x and y, or None."""
Matrix: TypeAlias = sparse.sparray | Floats


def first_true(mask: ArrayLike) -> int | None:
    """The first position at which it holds, if there is one."""
    return first_of(np.flatnonzero(mask))


def first_of(positions: Ints) -> int | None:
    """The first of some positions, if there are any."""
    return int(positions[0]) if len(positions) else None


def offsets(lengths: ArrayLike) -> Ints:
    """Where each of some consecutive runs starts, followed by where the last one ends."""
    return np.concatenate(([0], np.cumsum(lengths))).astype(np.int64)


def gather(values: Ints, start: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """The runs `values[start[i]:stop[i]]` end to end, and their offsets."""
    first = offsets(stop - start)
    return values[np.arange(first[-1]) + np.repeat(start - first[:-1], stop - start)], first


def pair_keys(first: Ints, second: Ints) -> Ints:
    """One number for each pair of positions, in the same order as the pairs."""
    return first.astype(np.int64) << 32 | second


def find_pairs(known: tuple[Ints, Ints], wanted: tuple[Ints, Ints]) -> Ints:
    """Where each wanted pair is among the known ones, which are in order, or -1."""
    own, keys = np.append(pair_keys(*known), 2**63 - 1), pair_keys(*wanted)
    place = np.searchsorted(own, keys)
    return np.where(own[place] == keys, place, -1)


def runs(owner: Ints, count: int) -> list[Ints]:
    """The positions that belong to each of so many owners."""
    order = np.argsort(owner, kind="stable")
    return [*np.split(order, np.searchsorted(owner[order], np.arange(count)))[1:]]


def layers(owner: Ints) -> Iterator[Ints]:
    """The positions in groups, within each of which no owner comes twice."""
    order = np.argsort(owner, kind="stable")
    rank = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    return (order[rank == layer] for layer in range(rank.max(initial=-1) + 1))


def packed(name: str, matrix: sparse.csr_array) -> dict[str, np.ndarray]:
    """A sparse matrix as plain arrays, which can be stored."""
    parts = ("data", "indices", "indptr", "shape")
    return {f"{name}.{part}": np.asarray(getattr(matrix, part)) for part in parts}


def unpacked(name: str, arrays: Mapping[str, np.ndarray]) -> sparse.csr_array:
    *parts, shape = (arrays[f"{name}.{part}"] for part in ("data", "indices", "indptr", "shape"))
    matrix = sparse.csr_array(tuple(parts), tuple(shape))
    matrix.check_format()
    return matrix


def selection_matrix(place: Ints, width: int) -> sparse.csr_array:
    """The selection matrix whose row i has a 1 in column `place[i]`, or is empty if that is -1."""
    columns = place[place >= 0].astype(np.int64)
    parts = np.ones(len(columns)), columns, offsets(place >= 0)
    return sparse.csr_array(parts, (len(place), width))


def components(count: int, first: Ints, second: Ints) -> Ints:
    """The connected component of each of so many vertices, given the ends of the edges."""
    from scipy.sparse.csgraph import connected_components  # It takes 0.1 s to import.

    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return connected_components(graph, directed=False)[1]


def least_positive(values: Floats) -> float:
    """The smallest value that is positive and finite, or 1 if there is none."""
    positive = values[(values > 0) & (values < np.inf)]
    return float(positive.min()) if len(positive) else 1.0
