"""Fitting the model of censoring: the data by Newton's method, and replicates all at once."""

import numpy as np

from flower_tfl.numerics.arrays import TILE_CELLS, Floats, Mask, slices
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.censoring import Censoring
from flower_tfl.numerics.chunked import in_chunks, membership
from flower_tfl.numerics.matrices import invert, length, times
from flower_tfl.numerics.newton import minimise
from flower_tfl.numerics.risk_sets import RiskSets

ACCURACY = 1e-8
"""The most error in a replicate's linear predictor."""


def fit_censoring(
    sets: RiskSets,
    basis: Basis,
    weights: Floats,
    start: Censoring | None,
    penalty: Floats | float = 0,
) -> Censoring:
    """On the basis's r columns but the intercept. `start` is the full data's fit.

    A ridge `penalty` Λ, a number or (r, r), takes θ'Λθ / 2 from the weighted log partial
    likelihood. `start` must have had the same one.
    """
    x, count = basis.columns[1:], len(weights)
    ridge = penalty if isinstance(penalty, np.ndarray) else penalty * np.eye(len(x))
    theta, converged = np.zeros((count, len(x))), np.full(count, not len(x))
    if start is None and len(x) and count == 1:
        x = in_chunks(x)
    if start is not None and len(x) and start.root.size:
        for group in slices(count, max(16, TILE_CELLS // weights.shape[1])):
            theta[group], converged[group] = _refit(start, basis, weights[group])
    for b in np.flatnonzero(~converged):
        first = np.zeros(len(x)) if start is None else start.theta[0]
        theta[b], converged[b] = _fit_one(sets, x, weights[b : b + 1], ridge, first)
    return Censoring(sets, x, weights, ridge, theta, converged)


def _fit_one(
    sets: RiskSets, x: Floats, weights: Floats, ridge: Floats, start: Floats
) -> tuple[Floats, bool]:
    def derivatives(theta: Floats) -> tuple[float, Floats, Floats]:
        at = Censoring(sets, x, weights, ridge, theta[None], np.zeros(1, dtype=bool))
        objective = theta @ ridge @ theta / 2 - at.log_likelihood[0]
        return objective, ridge @ theta - at.score[0], at.information + ridge

    return minimise(derivatives, start)


@np.errstate(all="ignore")  # overflow makes a replicate fail, and it starts afresh
def _refit(start: Censoring, basis: Basis, weights: Floats) -> tuple[Floats, Mask]:
    """Steps with no guards, given up if they stop shrinking.

    A replicate's information is nearly the full data's, plus the change in x's scatter among the
    censorings that are expected. Arrays are (rows, replicates) here, which suits sums by slot.
    """
    sets, x, root = start.sets, basis.columns[1:], start.root
    by_slot, c = membership(sets.last, sets.slots), np.ascontiguousarray(weights.T)
    observed = weights @ (x * sets.censored).T
    leaving = by_slot @ (c * sets.censored[:, None])

    def expected_of(exposure: Floats, leaving: Floats) -> Floats:
        at_risk = sets.accumulate((by_slot @ exposure).T, backwards=True)
        hazard = sets.accumulate(leaving.T / np.maximum(at_risk, 1e-300))
        return np.multiply(exposure, hazard.T.take(sets.last, axis=0), out=exposure)

    def scatter(expected: Floats) -> Floats:
        sums = basis.gram(expected)
        about_mean = sums[:, 1:, 1:] - sums[:, 1:, :1] * sums[:, :1, 1:] / sums[:, :1, :1]
        return np.asarray(root.T @ about_mean @ root)

    score = observed - (x @ expected_of(c * start.risk.T, leaving)).T - start.theta @ start.penalty
    step = score @ root @ root.T
    theta, last = start.theta + step, length(step)
    converged, active, inverse = np.zeros(len(theta), dtype=bool), np.flatnonzero(last < 2), None
    for _ in range(12):
        if not len(active):
            break
        own = slice(None) if len(active) == len(theta) else active
        exposure = np.exp(predictor := x.T @ theta[own].T, out=predictor)
        expected = expected_of(np.multiply(exposure, c[:, own], out=exposure), leaving[:, own])
        if inverse is None:
            change = np.nan_to_num(scatter(expected.T) - scatter(start.expected))
            inverse = np.zeros((len(theta), *change.shape[1:]))
            inverse[own] = invert(np.eye(root.shape[1]) + change, np.ones(len(active)))[0]
        score = observed[own] - (x @ expected).T - theta[own] @ start.penalty
        step = times(inverse[own], score @ root) @ root.T
        size = length(step)
        contraction = np.maximum(2 * size / np.maximum(last[own], 1e-12), 0.05)
        theta[own], last[own] = theta[own] + step, size
        converged[own] = size * contraction < ACCURACY
        active = active[~converged[own] & (contraction < 1.5)]
    return theta, converged
