"""The batched solver: all replicates at once, warm-started from the full-data fit.

Most replicates are easy. For them it gets close in single precision, which costs half as much,
and finishes in double precision with the Hessians that it already has. Only the double-precision
gradient decides convergence, so single precision never limits the answer. A replicate that does
not converge briskly goes to `safe_newton`.
"""

from dataclasses import dataclass, replace

import numpy as np

from flower_tfl.numerics.arrays import (
    Floats,
    Mask,
    finite_rows,
    replicate_groups,
    sum_over_rows,
    weighted_totals,
)
from flower_tfl.numerics.basis import PAIR_CELLS
from flower_tfl.numerics.equations import (
    Equations,
    Solution,
    fitted,
    fitted_totals,
    invert,
    ridged,
)
from flower_tfl.numerics.families import IDENTITY, LOG, LOGIT
from flower_tfl.numerics.safe_newton import solve_safely

CLOSE = 0.02
"""After a Newton step shorter than this, its Hessian serves for all the steps that remain."""

ACCURACY = 1e-7
"""The most error in a bootstrap replicate's linear predictor. Standard errors average it away,
and the point estimates come from the safe path, to rounding."""

FEW = 4
"""With no more replicates than this, the safe path is the quicker one."""


def solve(equations: Equations, start: Solution | None = None) -> Solution:
    """Solve every replicate. One with masked totals comes back unsolved."""
    count = len(equations.weights)
    theta: Floats = np.zeros((count, equations.basis.rank))
    solved: Mask = np.zeros(count, dtype=bool)
    iterative = equations.family is not IDENTITY
    with np.errstate(all="ignore"):  # overflow makes a replicate fail, which is handled
        if iterative and start is not None and count > FEW and start.regular.any():
            theta, solved = _solve_briskly(_without_totals(equations), start)
        regular = solved.copy()
        left = np.flatnonzero(equations.posed() & ~solved)
        if not len(left):
            return Solution(theta, solved, regular)
        rest = equations.take(left)
        if iterative:
            first = _cold_start(rest)
            if start is not None:
                own = left if len(start.theta) == count else [0]
                first = np.where(start.solved[own, None], start.theta[own], first)
            found = (count == 1 and _solve_plainly(rest, first[0])) or solve_safely(rest, first)
        else:
            found = _least_squares(rest)
    if len(left) == count:
        return found
    theta[left], solved[left], regular[left] = found.theta, found.solved, found.regular
    return Solution(theta, solved, regular)


def _without_totals(equations: Equations) -> Equations:
    """A logistic fit is the same with each event's row negated and no events, and saves a pass."""
    basis, response = equations.basis, equations.response
    if equations.family is not LOGIT or response is None or basis.columns.size > PAIR_CELLS // 8:
        return equations
    signed = replace(basis, columns=basis.columns * (1 - 2 * response))
    zeros = np.zeros((len(equations.weights), basis.rank))
    return Equations(LOGIT, signed, equations.weights, zeros)


def _cold_start(equations: Equations) -> Floats:
    """The fit of an intercept alone."""
    mean = equations.totals[:, 0] / equations.weights.sum(axis=1)
    theta = np.zeros(equations.totals.shape)
    highest = np.inf if equations.family is LOG else 1 - 1e-3
    theta[:, 0] = equations.family.link(np.clip(np.nan_to_num(mean), 1e-3, highest))
    return theta


def _solve_plainly(equations: Equations, theta: Floats) -> Solution | None:
    """Newton's method on one set of weights, with none of the safe path's bookkeeping.

    The objective is convex, so wherever this converges with curvature is the one solution.
    """
    columns, weights, scale = equations.basis.columns, equations.weights[0], equations.scale()
    curvature, last = np.empty_like(weights), np.inf
    for _ in range(10):
        gradient = columns @ equations.family.weigh(theta, columns, weights, curvature)
        hessian = equations.basis.gram(curvature[None])
        try:
            step = np.linalg.solve(hessian[0], gradient - equations.totals[0])
        except np.linalg.LinAlgError:
            return None
        theta, size = theta - step, float(step @ step)
        if size < 1e-13:
            inverse, curved = invert(hessian, scale)
            return Solution(theta[None], curved, curved.copy(), inverse) if curved[0] else None
        if not size < 0.8 * last:
            return None
        last = size
    return None


def _least_squares(equations: Equations) -> Solution:
    grams = equations.basis.gram(equations.weights)
    ridge = 1e-12 * (1 + np.einsum("bii->b", grams))
    inverse = np.linalg.inv(ridged(grams.copy(), ridge))
    theta = np.zeros(equations.totals.shape)
    for _ in range(3):  # refinement takes out the ridge's bias
        gap = equations.totals - _times(grams, theta)
        theta += _times(inverse, gap)
    solved = np.abs(gap).max(axis=1) <= 1e-8 * np.abs(equations.totals).max(axis=1)
    return Solution(theta, solved, solved & (np.abs(inverse).max(axis=(1, 2)) < 1e8))


@dataclass
class _Approach:
    """Replicates on their way. `last` (b,) is each one's latest step, and NaN until its `inverse`
    Hessian is good enough to finish with; `slack` (b,) is how far off that Hessian may be."""

    theta: Floats
    inverse: Floats
    last: Floats
    slack: Floats


def _solve_briskly(equations: Equations, start: Solution) -> tuple[Floats, Mask]:
    """Unguarded Newton steps. Returns the coefficients, and which of them converged."""
    count, rank = equations.totals.shape
    theta = np.broadcast_to(start.theta, (count, rank)).copy()
    state = _Approach(theta, np.zeros((count, rank, rank)), np.full(count, np.nan), np.zeros(count))
    if start.inverse is not None and start.totals is not None:
        _leave_neighbours(equations, state, start.inverse, start.totals)
        state.last[~start.regular] = np.nan
    if np.isnan(state.last).any():
        rough_weights = equations.weights.astype(np.float32)
        if len(start.theta) == 1 and start.inverse is not None:
            _leave_full_fit(equations, rough_weights, state, start.inverse[0])
        _step_with_own_hessians(equations, rough_weights, state)
    return state.theta, _finish(equations, state)


def _leave_neighbours(
    equations: Equations, state: _Approach, inverse: Floats, totals: Floats
) -> None:
    """From solutions for other totals, a Newton step needs no pass over the rows."""
    step = _times(inverse, equations.totals - totals)
    size = _length(step)
    state.theta += np.where((size < 1)[:, None], step, 0)
    state.inverse[:], state.slack = inverse, size / 2
    state.last = np.where(size <= CLOSE, size, np.nan)


def _first_gradient(equations: Equations, weights: Floats, full_fit: Floats) -> Floats:
    """At the full-data fit, where the replicates share their fitted values."""

    def term(chunk: slice) -> Floats:
        part = equations.basis.rough_columns(chunk)
        mean = fitted(equations.family, full_fit.astype(np.float32), part)
        return weighted_totals(weights[:, chunk], part, mean)

    return sum_over_rows(term, weights.shape) - equations.totals


def _leave_full_fit(
    equations: Equations, weights: Floats, state: _Approach, inverse: Floats
) -> None:
    """Steps with the full data's Hessian. The first needs no new exponential.

    At a large site that Hessian is so close to each replicate's own that no other is needed.
    """
    basis = equations.basis
    step = _first_gradient(equations, weights, state.theta[0]) @ inverse
    state.theta -= step
    first = size = _length(step)
    for turn in range(4):
        step = (_rough_totals(equations, weights, state.theta) - equations.totals) @ inverse
        before, size = size, _length(step)
        state.theta -= step * (size < before)[:, None]
        if not turn:
            state.slack = 2 * size / first
        quick = state.slack < 0.2
        if not basis.is_sturdy or not quick.any():
            return
        if (size * state.slack**2)[quick].max() < ACCURACY:
            break
    state.inverse[quick], state.last[quick] = inverse, size[quick]


def _step_with_own_hessians(equations: Equations, weights: Floats, state: _Approach) -> None:
    theta = state.theta
    active = np.flatnonzero(np.isnan(state.last) & finite_rows(theta + equations.totals))
    for _ in range(6):
        if not len(active):
            break
        own = weights if len(active) == len(weights) else weights[active]
        curvature = np.empty_like(own)
        gradient = _rough_totals(equations, own, theta[active], curvature)
        inverse, usable = _invert(equations.basis.gram(curvature))
        step = _times(inverse, gradient - equations.totals[active])
        size = np.where(usable, _length(step), np.nan)
        theta[active] -= step
        state.inverse[active], state.slack[active] = inverse, size / 2 + 1e-4
        state.last[active] = np.where(size <= CLOSE, size, np.nan)
        active = active[(size > CLOSE) & (size < 4)]


def _finish(equations: Equations, state: _Approach) -> Mask:
    """Double-precision steps with the Hessians at hand. Returns which replicates converged."""
    theta, columns = state.theta, equations.basis.columns
    converged, totals = np.zeros(len(theta), dtype=bool), np.empty_like(theta)
    active = np.flatnonzero(~np.isnan(state.last))
    # Few rows make the later equations sensitive, and another step cheap.
    accuracy = ACCURACY if columns.shape[1] > 500 else ACCURACY / 30
    for _ in range(6):
        if not len(active):
            break
        # Copying most of the weights would cost more than evaluating a few rows in vain.
        rows = slice(None) if len(active) > 0.85 * len(theta) else active
        weights = equations.weights[rows]
        totals[rows] = fitted_totals(equations.family, theta[rows], columns, weights, columns)
        step = _times(state.inverse[active], totals[active] - equations.totals[active])
        size = _length(step)
        theta[active] -= step
        seen = 2 * size / np.maximum(state.last[active], 1e-4)
        contraction = np.maximum(seen, state.slack[active])
        converged[active] = size * contraction < accuracy
        state.last[active] = size
        active = active[~converged[active] & (contraction < 0.5)]
    return converged


def _rough_totals(
    equations: Equations, weights: Floats, theta: Floats, curvature: Floats | None = None
) -> Floats:
    """The equations' left side in single precision. Fills `curvature` with w · variance."""
    family, rough_theta = equations.family, theta.astype(np.float32)

    def term(chunk: slice) -> Floats:
        totals, part = np.empty(theta.shape), equations.basis.rough_columns(chunk)
        for group in replicate_groups(len(theta), chunk):
            own = None if curvature is None else curvature[group, chunk]
            weighted = family.weigh(rough_theta[group], part, weights[group, chunk], own)
            totals[group] = weighted.dot(part.T)
        return totals

    return sum_over_rows(term, weights.shape)


def _invert(hessians: Floats) -> tuple[Floats, Mask]:
    """Inverses of single-precision Hessians, and which are far enough from singular to use."""
    ridge = 2e-6 * np.einsum("bii->b", hessians) / hessians.shape[1] + 1e-30
    ridged(hessians, ridge)
    inverse = _sweep(hessians) if hessians.shape[1] <= 32 else np.linalg.inv(hessians)
    inverse = inverse.astype(np.float64, order="C", copy=False)
    return inverse, np.einsum("bij,bij->b", inverse, inverse) * ridge**2 < 1e-4


def _sweep(matrices: Floats) -> Floats:
    """Gauss–Jordan on all the matrices at once: for small ones, thrice as quick as LAPACK."""
    swept = matrices.transpose(1, 2, 0).astype(np.float32, order="C")
    for index in range(len(swept)):
        pivot = 1 / swept[index, index]
        row, column = swept[index] * pivot, swept[:, index].copy()
        row[index], swept[:, index] = pivot, 0
        swept -= column[:, None] * row
        swept[index] = row
    return swept.transpose(2, 0, 1)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def _length(steps: Floats) -> Floats:
    length: Floats = np.sqrt(np.vecdot(steps, steps))
    return length
