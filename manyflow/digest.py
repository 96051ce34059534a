"""A fingerprint of nested data, to tell whether something is the same as in an earlier run."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass

import numpy as np
from scipy import sparse


def digest(*parts: object) -> str:
    """An object of an unknown kind counts by its `repr`, which for most is its address."""
    total = hashlib.sha256()
    for chunk in _chunks(parts):
        total.update(len(chunk).to_bytes(8) + chunk)
    return total.hexdigest()[:20]


def _chunks(part: object) -> Iterator[bytes]:
    if isinstance(part, np.ndarray) and part.dtype.kind != "O":
        yield f"{part.dtype}{part.shape}".encode()
        yield part.tobytes()
        return
    if sparse.issparse(part):
        rows = sparse.csr_array(part).sorted_indices()
        part = (rows.shape, rows.indptr.astype(int), rows.indices.astype(int), rows.data)
    elif is_dataclass(part):
        # A field that is not compared counts only when it is set, so adding one keeps old digests.
        values = [(field, getattr(part, field.name)) for field in fields(part)]
        counted = [value for field, value in values if field.compare or value is not field.default]
        part = (type(part).__name__, *counted)
    elif isinstance(part, Mapping | np.ndarray):
        part = list(part.items() if isinstance(part, Mapping) else part)
    if isinstance(part, tuple | list):
        yield f"{len(part)} items".encode()
        for item in part:
            yield from _chunks(item)
    else:
        yield repr(part).encode(errors="backslashreplace")
