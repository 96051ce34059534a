"""A fingerprint of nested data, to tell whether something is the same as in an earlier run."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from scipy import sparse

LATER = "later"
"""In the metadata of a field that a class has gained since its release. Such a field counts only
when it is set, so that the class keeps its digests."""


def digest(*parts: object) -> str:
    """An object of an unknown kind counts by its `repr`, which for most is its address."""
    total = hashlib.sha256()
    for leaf in _leaves(parts):
        chunk = leaf if isinstance(leaf, bytes) else repr(leaf).encode(errors="backslashreplace")
        total.update(len(chunk).to_bytes(8) + chunk)
    return total.hexdigest()[:20]


def is_plain_data(*parts: object) -> bool:
    """Whether equal digests mean equal parts. A function or an address tells nothing of content."""
    leaves = (leaf for leaf in _leaves(parts) if not isinstance(leaf, bytes | str))
    return not any(callable(leaf) or " at 0x" in repr(leaf) for leaf in leaves)


def _leaves(part: object) -> Iterator[object]:
    if isinstance(part, np.ndarray) and part.dtype.kind != "O":
        yield f"{part.dtype}{part.shape}".encode()
        yield part.tobytes()
        return
    if sparse.issparse(part):
        rows = sparse.csr_array(part).sorted_indices()
        part = (rows.shape, rows.indptr.astype(int), rows.indices.astype(int), rows.data)
    elif is_dataclass(part) and not callable(part):
        part = (getattr(part, "released_name", type(part).__name__), *counted_fields(part))
    elif isinstance(part, Mapping | np.ndarray):
        part = list(part.items() if isinstance(part, Mapping) else part)
    if isinstance(part, tuple | list):
        yield f"{len(part)} items".encode()
        for item in part:
            yield from _leaves(item)
    else:
        yield part


def counted_fields(part: Any) -> list[object]:
    """The values of a dataclass's fields, but for the later ones that are at their defaults."""
    values = [(field, getattr(part, field.name)) for field in fields(part)]
    return [own for field, own in values if not (LATER in field.metadata and own is field.default)]
