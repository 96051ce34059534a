"""MPS and LP files, plain or gzipped, through HiGHS's reader."""

import gzip
import re
import tempfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from manyflow.algebra.expression import symbol
from manyflow.errors import InputError, notice
from manyflow.solvers.nonlinear import OBJECTIVE, Nonlinear, Terms
from manyflow.solvers.program import Program

_MOST_BYTES = 2**31  # Unpacked. An entry takes some 40 bytes here, and 12 in memory.
_NUMBER = re.compile(rb"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|inf(inity)?)", re.I)
_BOUNDS = (b"UP", b"LO", b"FX", b"LI", b"UI")  # Those that take a number.
_LOSES_DATA = re.compile("not defined|ignor|duplicate|same name", re.I)


class ModelFile(NamedTuple):
    program: Program
    """It minimises `sign` times the file's objective."""
    sign: int
    columns: list[str]
    rows: list[str]


def read_model_file(path: Path, kind: str) -> ModelFile:
    """`kind` is "mps" or "lp". Raises `InputError` for a file that HiGHS reads only in part."""
    highs, log = highspy.Highs(), list[str]()
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.cbLogging.subscribe(lambda event: log.append(" ".join(event.message.split())))
    with tempfile.TemporaryDirectory() as folder:
        _unpack(path, plain := Path(folder) / f"model.{kind}")
        (_check_mps if kind == "mps" else _check_lp)(path, plain)
        status = highs.readModel(str(plain))
    said = [line.replace(str(plain), path.name) for line in log if re.match("ERROR|WARNING", line)]
    said = [line.partition(": ")[2] for line in said]
    if status == highspy.HighsStatus.kError or any(map(_LOSES_DATA.search, said)):
        cause = "; ".join(said[:3]) or "its syntax is not that of the format"
        raise InputError(f"{path}: HiGHS cannot read this {kind.upper()} file: {cause}")
    if not highs.getNumCol():
        raise InputError(f"{path}: this {kind.upper()} file has no variables")
    for line in said[:3]:
        notice(f"{path}: {line}")
    return _model_of(highs.getModel(), path)


def _unpack(path: Path, target: Path) -> None:
    try:
        with path.open("rb") as file:
            is_packed = file.read(2) == b"\x1f\x8b"
        with (gzip.open if is_packed else open)(path, "rb") as source, target.open("wb") as copy:
            copy.write(source.read(3).removeprefix(b"\xef\xbb\xbf"))
            while copy.tell() <= _MOST_BYTES and (chunk := source.read(2**20)):
                copy.write(chunk)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    if target.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path}: too large: it holds more than {_MOST_BYTES:,} bytes")


def _check_mps(path: Path, plain: Path) -> None:
    """HiGHS takes a word for the number zero, and the end of a file for ENDATA."""
    section, has_spaces = b"", False
    with plain.open("rb") as file:
        for number, line in enumerate(file, 1):
            if not (words := line.split()) or line.startswith(b"*"):
                continue
            if not line[:1].isspace() and (
                len(words) == 1 or not section or (words[0].isupper() and len(words) == 2)
            ):
                if (section := words[0].upper()) == b"ENDATA":
                    return
            elif section == b"ROWS":
                has_spaces |= len(words) > 2
            elif section in (b"COLUMNS", b"RHS", b"RANGES") and b"'MARKER'" not in line:
                values = words[-1:] if has_spaces else words[::-2][: len(words) // 2]
                if not all(map(_NUMBER.fullmatch, values)) or len(words) < 2:
                    text = line.strip().decode(errors="replace")[:60]
                    raise InputError(f"{path}, line {number}: {text!r} lacks a number")
            elif (
                section == b"BOUNDS"
                and words[0].upper() in _BOUNDS
                and not _NUMBER.fullmatch(words[-1])
            ):
                raise InputError(f"{path}, line {number}: the bound is not a number")
    raise InputError(f"{path}: an MPS file ends with ENDATA, so this is cut short, or is none")


def _check_lp(path: Path, plain: Path) -> None:
    """HiGHS takes the end of a file for the end of the model."""
    with plain.open("rb") as file:
        if not any(re.search(rb"(^|\s)end\s*$", line.partition(b"\\")[0], re.I) for line in file):
            raise InputError(f"{path}: an LP file ends with End, so this is cut short, or is none")


def _model_of(model: highspy.HighsModel, path: Path) -> ModelFile:
    lp, kinds = model.lp_, highspy.HighsVarType
    columns, sign = list(lp.col_names_), 1 if lp.sense_ == highspy.ObjSense.kMinimize else -1
    integrality = list(lp.integrality_) or [kinds.kContinuous] * lp.num_col_
    for name, kind in zip(columns, integrality, strict=True):
        if kind not in (kinds.kContinuous, kinds.kInteger):
            raise InputError(f"{path}: {name} is semi-continuous, which no method takes")
    entries, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
    matrix = sparse.csc_array((entries.value_, entries.index_, entries.start_), shape).tocsr()
    bounds, sides = (lp.col_lower_, lp.col_upper_), (lp.row_lower_, lp.row_upper_)
    program = replace(
        Program.of(sign * np.array(lp.col_cost_), bounds, matrix, sides),
        integer=np.array([kind == kinds.kInteger for kind in integrality]),
        offset=sign * lp.offset_,
    )
    if (hessian := model.hessian_).dim_:
        parts = hessian.value_, hessian.index_, hessian.start_
        program = replace(
            program, nonlinear=_quadratic(sign * sparse.csc_array(parts, (lp.num_col_,) * 2))
        )
    rows = [name or f"row {row}" for row, name in enumerate(list(lp.row_names_) or [""] * shape[0])]
    return ModelFile(program, sign, columns, rows)


def _quadratic(triangle: sparse.csc_array) -> Nonlinear:
    """x'Qx / 2, from the lower triangle of Q."""
    each = sparse.eye_array(triangle.shape[0], format="csr")
    squares, mixed = (
        Nonlinear.squares(each, triangle.diagonal() / 2),
        sparse.tril(triangle, -1).tocoo(),
    )
    if not mixed.nnz:
        return squares.moved(squares.row)
    rows, no_constants = np.full(mixed.nnz, OBJECTIVE), np.zeros((mixed.nnz, 0))
    products = Terms(
        symbol("a0") * symbol("a1"), rows, mixed.data, np.c_[mixed.row, mixed.col], no_constants
    )
    both = Nonlinear(each, [*squares.groups, products])
    return both.moved(both.row)
