"""The kinds of value that a message holds, each with its way to and from protobuf.

Nothing that arrives is trusted. A masked replicate is a row of NaN here, and a flagged row of zeros
when it travels.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, final

import numpy as np

from flower_tfl import limits
from flower_tfl.errors import quoted
from flower_tfl.numerics.arrays import Floats, finite_rows, masked
from flower_tfl.protocol import tfl_pb2 as proto
from flower_tfl.protocol.reasons import CAUTIONS, MOST_NAMES, REFUSALS, STAND_INS, Reason

LARGEST = 1e100
MOST_ROWS = 10**12
"""No real value is beyond these, and squares of any within them stay finite."""

_ALSO = "(also: {})"
"""Further reasons travel among the first one's names, where every release can show them."""


class Damaged(Exception):
    """What is wrong with a value, in words that follow its field's name."""


@dataclass(frozen=True)
class Encoding:
    """`put` gives what protobuf's constructor takes. `get` raises Damaged."""

    put: Callable[[Any], Any]
    get: Callable[[Any], Any]


@final
@dataclass(frozen=True)
class Count:
    value: int
    fewer_than: bool = False


@final
@dataclass(frozen=True, eq=False)
class Matrix:
    columns: tuple[str, ...]
    values: Floats

    def of(self, columns: Sequence[str], absent: float = 0) -> Floats:
        """The values of some columns. One that was left out has the value `absent`."""
        if tuple(columns) == self.columns:
            return self.values
        place = {name: index for index, name in enumerate(self.columns)}
        padded = np.hstack([self.values, np.full((len(self.values), 1), absent)])
        return padded[:, [place.get(name, -1) for name in columns]]


@final
@dataclass(frozen=True)
class Guards:
    """The policy that a summary message passed, and a floor on the patients behind each column."""

    min_cell: int
    max_dominance: float
    min_effective_n: float
    max_parameter_share: float
    counts_clusters: bool
    fewest: dict[str, int]


@final
@dataclass(frozen=True, eq=False)
class Summary:
    """For s = (P_m, ψ_m): ∂s/∂R, and the covariance with R fixed; and that of the untilted P_m.

    What is not asked for has no rows.
    """

    jacobian_columns: tuple[str, ...]
    jacobian: Floats
    covariance: Floats
    naive_covariance: Floats
    model_based: bool


@final
@dataclass(frozen=True)
class Line:
    """Of a site's description of its patients, as `tfl.proto` has it. None is withheld."""

    figure: str
    variable: str
    level: str
    values: tuple[float | None, ...]


def _put_line(line: Line) -> proto.Line:
    values = [value or 0 for value in line.values]
    withheld = [value is None for value in line.values]
    return proto.Line(
        figure=line.figure,
        variable=line.variable,
        level=line.level,
        values=values,
        withheld=withheld,
    )


def _get_line(sent: proto.Line) -> Line:
    if len(sent.values) != len(sent.withheld) or len(sent.values) > limits.ARMS:
        raise Damaged("has the wrong number of values")
    pairs = zip(_finite(sent.values[:]).tolist(), sent.withheld, strict=True)
    values = tuple(None if hidden else value for value, hidden in pairs)
    return Line(sent.figure, sent.variable, sent.level, values)


def _get_whole(value: int) -> int:
    if value > MOST_ROWS:
        raise Damaged("is impossible")
    return value


def _get_amount(value: float) -> float:
    if not 0 <= value < LARGEST:
        raise Damaged("is impossible")
    return value


def _get_names(names: Sequence[str]) -> tuple[str, ...]:
    if sum(map(len, names)) + len(names) > limits.SETTINGS_BYTES:
        raise Damaged("has more names than a study can")
    return tuple(names)


def _put_count(count: Count) -> proto.Count:
    return proto.Count(value=count.value, fewer_than=count.fewer_than)


def _get_count(sent: proto.Count) -> Count:
    return Count(_get_whole(sent.value), sent.fewer_than)


def without_values(matrix: Matrix) -> tuple[proto.Matrix, Floats]:
    """A matrix's message, and its values apart, to travel as one of Flower's arrays."""
    present = finite_rows(matrix.values)
    message = proto.Matrix(columns=matrix.columns, masked=(~present).tolist())
    return message, np.where(present[:, None], matrix.values, 0.0)


def _put_matrix(matrix: Matrix) -> proto.Matrix:
    message, values = without_values(matrix)
    message.values.extend(values.ravel().tolist())
    return message


def get_matrix(sent: proto.Matrix, beside: Floats | None = None) -> Matrix:
    """`beside` are its values, if they travelled apart."""
    shape = (len(sent.masked), len(sent.columns))
    size = len(sent.values) if beside is None else beside.size
    if not shape[1] or shape[0] > limits.REPLICATES + 1 or size != math.prod(shape):
        raise Damaged("has the wrong number of values")
    if beside is not None and (beside.shape != shape or beside.dtype != np.float64):
        raise Damaged("has the wrong shape or type")
    values = _finite(sent.values[:] if beside is None else beside).reshape(shape)
    return Matrix(tuple(sent.columns), masked(values, ~np.array(sent.masked[:], dtype=bool)))


def _finite(values: Sequence[float] | Floats) -> Floats:
    numbers = np.asarray(values, dtype=float)
    if not (np.abs(numbers) < LARGEST).all():
        raise Damaged("holds a number that is not finite")
    return numbers


def _put_guards(guards: Guards) -> proto.Guards:
    keys = {key: value for key, value in vars(guards).items() if key != "fewest"}
    return proto.Guards(**keys, columns=list(guards.fewest), fewest=list(guards.fewest.values()))


def _get_guards(sent: proto.Guards) -> Guards:
    bounds = (sent.max_dominance, sent.min_effective_n, sent.max_parameter_share)
    if len(sent.columns) != len(sent.fewest) or not all(map(math.isfinite, bounds)):
        raise Damaged("are damaged")
    fewest = dict(zip(sent.columns, sent.fewest, strict=True))
    return Guards(sent.min_cell, *bounds, sent.counts_clusters, fewest)


def _put_summary(summary: Summary) -> proto.Summary:
    return proto.Summary(
        jacobian_columns=summary.jacobian_columns,
        jacobian=summary.jacobian.ravel().tolist(),
        covariance=_put_triangle(summary.covariance),
        naive_covariance=_put_triangle(summary.naive_covariance),
        model_based=summary.model_based,
    )


def _get_summary(sent: proto.Summary) -> Summary:
    covariance = _get_triangle(sent.covariance)
    jacobian = _finite(sent.jacobian[:])
    columns = tuple(sent.jacobian_columns)
    if len(jacobian) != len(columns) * len(covariance):
        raise Damaged("has a Jacobian with the wrong number of values")
    jacobian = jacobian.reshape(len(covariance), len(columns))
    untilted = _get_triangle(sent.naive_covariance)
    return Summary(columns, jacobian, covariance, untilted, sent.model_based)


def _put_triangle(matrix: Floats) -> list[float]:
    return list(matrix[np.tri(len(matrix), dtype=bool)].tolist())


def _get_triangle(triangle: Sequence[float]) -> Floats:
    """A positive semi-definite matrix, from its lower triangle."""
    size = math.isqrt(2 * len(triangle))
    if len(triangle) != size * (size + 1) // 2 or size > 1000:
        raise Damaged("has a covariance with the wrong number of values")
    matrix = np.zeros((size, size))
    lower = np.tri(size, dtype=bool)
    matrix[lower] = matrix.T[lower] = _finite(triangle[:])
    # A variance of 0 comes with rounding error, so the unit has a floor.
    unit = np.sqrt(np.abs(np.diag(matrix)) + 1e-12 * np.abs(matrix).max(initial=0)) + 1e-100
    if np.linalg.eigvalsh(matrix / np.outer(unit, unit)).min(initial=0) < -1e-2:
        raise Damaged("has a negative variance")
    return matrix


def _put_reason(why: Reason) -> proto.Reason:
    code, *mark = STAND_INS.get(why.code, (why.code,))
    further = [name for also in why.also for name in (_ALSO.format(also.code), *also.names)]
    return proto.Reason(code=code, names=[*why.names, *further, *mark])


def _get_reason(message: proto.Reason, known: Sequence[str]) -> Reason:
    if message.code not in known or len(message.names) > MOST_NAMES:
        raise Damaged(
            f"has the code {quoted([message.code])}, which is not known. Upgrade flower-tfl"
        )
    code = message.code
    names = list(message.names)
    for newer, (older, mark) in STAND_INS.items():
        if message.code == older and message.names[-1:] == [mark]:
            code = newer
            names = names[:-1]
    marks = {_ALSO.format(further): further for further in known}
    reasons = [(code, list[str]())]
    for name in names:
        if name in marks:
            reasons.append((marks[name], []))
        else:
            reasons[-1][1].append(name)
    first, *others = (Reason(code, tuple(names)) for code, names in reasons)
    return Reason(first.code, first.names, tuple(others))


WHOLE = Encoding(int, _get_whole)
AMOUNT = Encoding(float, _get_amount)
NAMES = Encoding(list, _get_names)
COUNT = Encoding(_put_count, _get_count)
TALLIES = Encoding(
    lambda tallies: [proto.Tally(what=key, count=_put_count(tallies[key])) for key in tallies],
    lambda sent: {tally.what: _get_count(tally.count) for tally in sent},
)
LINES = Encoding(
    lambda lines: list(map(_put_line, lines)), lambda sent: tuple(map(_get_line, sent))
)
MATRIX = Encoding(_put_matrix, get_matrix)
GUARDS = Encoding(_put_guards, _get_guards)
SUMMARY = Encoding(_put_summary, _get_summary)
REFUSAL = Encoding(_put_reason, partial(_get_reason, known=REFUSALS))
NOTES = Encoding(
    lambda cautions: list(map(_put_reason, cautions)),
    lambda sent: tuple(_get_reason(note, CAUTIONS) for note in sent[: len(CAUTIONS)]),
)
