"""The parts that only a summary message has, to and from protobuf."""

import math
from collections.abc import Sequence

import numpy as np

from flower_tfl.errors import InputError
from flower_tfl.numerics.arrays import Floats
from flower_tfl.protocol import tfl_pb2 as proto
from flower_tfl.protocol.messages import Guards, Summary

LARGEST = 1e100


def put_guards(guards: Guards) -> proto.Guards:
    keys = {key: value for key, value in vars(guards).items() if key != "fewest"}
    return proto.Guards(**keys, columns=list(guards.fewest), fewest=list(guards.fewest.values()))


def get_guards(sent: proto.Guards) -> Guards:
    limits = (sent.max_dominance, sent.min_effective_n, sent.max_parameter_share)
    if len(sent.columns) != len(sent.fewest) or not all(map(math.isfinite, limits)):
        raise InputError("its account of the rules that it passed is damaged.")
    fewest = dict(zip(sent.columns, sent.fewest, strict=True))
    return Guards(sent.min_cell, *limits, sent.counts_clusters, fewest)


def put_summary(summary: Summary) -> proto.Summary:
    def lower(matrix: Floats) -> list[float]:
        return list(matrix[np.tri(len(matrix), dtype=bool)].tolist())

    return proto.Summary(
        jacobian_columns=summary.jacobian_columns,
        jacobian=summary.jacobian.ravel().tolist(),
        covariance=lower(summary.covariance),
        naive_covariance=lower(summary.naive_covariance),
        model_based=summary.model_based,
    )


def get_summary(sent: proto.Summary) -> Summary:
    covariance, jacobian = _covariance(sent.covariance), _finite(sent.jacobian)
    columns = len(sent.jacobian_columns)
    if len(jacobian) != columns * len(covariance):
        raise InputError("its Jacobian has the wrong number of values.")
    jacobian = jacobian.reshape(len(covariance), columns)
    return Summary(
        tuple(sent.jacobian_columns),
        jacobian,
        covariance,
        _covariance(sent.naive_covariance),
        sent.model_based,
    )


def _finite(values: Sequence[float]) -> Floats:
    numbers = np.array(values[:], dtype=float)
    if not (np.abs(numbers) < LARGEST).all():
        raise InputError("its summary holds a number that is not finite.")
    return numbers


def _covariance(triangle: Sequence[float]) -> Floats:
    size = math.isqrt(2 * len(triangle))
    if len(triangle) != size * (size + 1) // 2 or size > 1000:
        raise InputError("its covariance has the wrong number of values.")
    matrix, lower = np.zeros((size, size)), np.tri(size, dtype=bool)
    matrix[lower] = matrix.T[lower] = _finite(triangle)
    # A variance of 0 comes with rounding error, so the unit has a floor.
    unit = np.sqrt(np.abs(np.diag(matrix)) + 1e-12 * np.abs(matrix).max(initial=0)) + 1e-100
    if np.linalg.eigvalsh(matrix / np.outer(unit, unit)).min(initial=0) < -1e-2:
        raise InputError("its covariance has a negative variance.")
    return matrix
