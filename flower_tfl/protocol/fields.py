"""A message's field is declared once, on its dataclass, and all else follows from that.

Writing, reading, the format version, the check against the study and `inspect` all go by the
declarations. `tfl.proto` has the same fields under the same names, with their numbers.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any

from google.protobuf.message import Message

from flower_tfl.errors import InputError, quoted
from flower_tfl.numerics.arrays import Floats, finite_rows
from flower_tfl.protocol.values import (
    MATRIX,
    Damaged,
    Encoding,
    Matrix,
    get_matrix,
    without_values,
)
from flower_tfl.study.analysis import Analysis


@dataclass(frozen=True)
class Shape:
    """What a study asks of a matrix. Without `rows` it has replicates, of which any may be masked.

    An `optional` one may be withheld. `at_most` rows may be fewer. It may lack the columns that its
    message says are left out; or, if it holds only `some`, any.
    """

    columns: tuple[str, ...]
    rows: int | None = None
    optional: bool = False
    at_most: bool = False
    some: bool = False


Expected = Callable[[Analysis, str], Shape | None]
"""From the study and the sender's name. None where the study does not ask for the matrix."""


@dataclass(frozen=True)
class Declaration:
    """`since` is the first format that has the field. The words are for `inspect`.

    A matrix also has the shape that is `expected`, and its `meaning` and `row_names` for a table.
    """

    encoding: Encoding
    label: str
    since: int = 1
    expected: Expected | None = None
    meaning: str = ""
    row_names: tuple[str, ...] = ("Value",)


def declared(encoding: Encoding, label: str, **more: Any) -> dict[str, Declaration]:
    """The metadata of a dataclass's field."""
    return {"declared": Declaration(encoding, label, **more)}


@cache
def declarations(message_type: type) -> Mapping[str, Declaration]:
    return {one.name: one.metadata["declared"] for one in fields(message_type) if one.metadata}


def held(message: Any) -> Iterator[tuple[str, Declaration, Any]]:
    """The declared fields that a message has, with their values."""
    for name, declaration in declarations(message.__class__).items():
        value = getattr(message, name)
        if value or not isinstance(value, tuple | dict | None):
            yield name, declaration, value


def least_format(message: Any) -> int:
    return max((declaration.since for _, declaration, _ in held(message)), default=1)


def put_fields(message: Any, arrays: dict[str, Floats] | None = None) -> dict[str, Any]:
    """Keywords for protobuf. If `arrays` is given, the matrices' values go there instead."""
    keys = {}
    for name, declaration, value in held(message):
        if arrays is not None and declaration.encoding is MATRIX:
            keys[name], arrays[name] = without_values(value)
        else:
            keys[name] = declaration.encoding.put(value)
    return keys


def get_fields(
    message_type: type, sent: Message, arrays: Mapping[str, Floats] | None = None
) -> dict[str, Any]:
    """Keywords for the dataclass."""
    known, keys = declarations(message_type), {}
    for name, value in ((one.name, value) for one, value in sent.ListFields() if one.name in known):
        with reading(name):
            if arrays and known[name].encoding is MATRIX:
                keys[name] = get_matrix(value, arrays.get(name))
            else:
                keys[name] = known[name].encoding.get(value)
    return keys


@contextmanager
def reading(name: str) -> Iterator[None]:
    try:
        yield
    except Damaged as fault:
        raise InputError(f"its {name} {fault}.") from None


def check_matrices(message: Any, analysis: Analysis, site: str, left_out: Collection[str]) -> None:
    """That a message holds just the matrices that its study asks for."""
    for name, declaration in declarations(message.__class__).items():
        if declaration.expected:
            with reading(name):
                matrix, shape = getattr(message, name), declaration.expected(analysis, site)
                if matrix and shape and matrix.columns != shape.columns:
                    spare = set(shape.columns if shape.some else left_out) - set(matrix.columns)
                    shape = replace(
                        shape, columns=tuple(c for c in shape.columns if c not in spare)
                    )
                _check(matrix, shape, analysis)


def _check(matrix: Matrix | None, shape: Shape | None, analysis: Analysis) -> None:
    if matrix is None:
        if shape and not shape.optional:
            raise Damaged("is missing")
        return
    if shape is None:
        raise Damaged("was not asked for")
    if matrix.columns != shape.columns:
        raise Damaged(
            f"has the terms {quoted(matrix.columns)}, not the study's {quoted(shape.columns)}"
        )
    count, rows = len(matrix.values), shape.rows or analysis.rows_sent
    if count > rows or (count < rows and not shape.at_most):
        raise Damaged(f"has the wrong number of rows ({count})")
    if not finite_rows(matrix.values[: shape.rows or 1]).all():
        raise Damaged("lacks its values for the full data")
