"""Exponential tilting: weights ρ = exp(α't) under which a source has the target's means."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from flower_tfl.method.site_models import leading_terms
from flower_tfl.numerics.arrays import Floats, Mask, finite_rows, masked, tiles
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.equations import Equations, Solution, fitted
from flower_tfl.numerics.families import LOG
from flower_tfl.samples.sample import Sample
from flower_tfl.study.design import Model

VANISHED = 1e-11
"""On the boundary, a row's share only tends to 0. Below this it is set to 0."""


@dataclass(frozen=True)
class Tilt:
    """weights (b, m) are c·ρ / Σc, or plain c / Σc where `matched` (b,) is false."""

    fit: Solution
    matched: Mask
    weights: Floats
    effective_n: Floats


def tilt(
    sample: Sample, basis: Basis, weights: Floats, means: Floats, start: Solution | None = None
) -> Tilt:
    """Solve mean[ρ t(X)] = R[b]. Success is judged by the gap in the means that remains."""
    # A column that is redundant here can be matched only if it is redundant at the target too.
    reachable = np.abs(basis.unexplained(means)).max(axis=1) < 1e-7
    totals = masked(basis.project(means), reachable)
    fit = sample.compute.solve(Equations(LOG, basis, weights, totals), start)
    alpha = np.where(fit.solved[:, None], fit.theta, 0)
    tilted, squares = np.empty_like(weights), np.zeros(len(weights))
    for group, chunk in tiles(*weights.shape):
        rho = fitted(LOG, alpha[group], np.ascontiguousarray(basis.columns[:, chunk]))
        np.multiply(rho, weights[group, chunk], out=tilted[group, chunk])
        squares[group] += np.vecdot(rho, tilted[group, chunk])
    for replicate in np.flatnonzero(fit.solved & ~fit.regular):
        tilted[replicate, tilted[replicate] < VANISHED] = 0
    return Tilt(fit, fit.solved, tilted, sample.rows / squares)


def blame(
    sample: Sample, model: Model, basis: Basis, weights: Floats, means: Floats, result: Tilt
) -> Counter[str]:
    """How often each term kept a replicate from being matched."""
    found: Counter[str] = Counter()
    failed = np.flatnonzero(~result.matched & finite_rows(means))
    if not len(failed):
        return found
    names, combinations = _with_reference_levels(sample, model)
    values = combinations @ sample.design(model)
    slack = 1e-9 * np.abs(values).max(axis=1)
    for replicate in failed:
        drawn, wanted = values[:, weights[replicate] > 0], combinations @ means[replicate]
        low, high = drawn.min(axis=1) - slack - 1e-14 * (slack == 0), drawn.max(axis=1) + slack
        if (outside := (wanted < low) | (wanted > high + 1e-14 * (slack == 0))).any():
            found.update(names[index] for index in np.flatnonzero(outside))
            continue
        gap = basis.unexplained(means[replicate])
        direction = basis.rotation @ result.fit.theta[replicate]
        found.update(leading_terms(model, gap if np.abs(gap).max() >= 1e-7 else direction))
    return found


def _with_reference_levels(sample: Sample, model: Model) -> tuple[list[str], Floats]:
    """The design's columns, and each factor's reference level, as combinations of columns."""
    names, rows = list(model.names[1:]), list(np.eye(len(model.names))[1:])
    for factor, *others in model.terms:
        if not others and factor.column in sample.study.levels:
            own = np.array([[part.factor for part in parts] == [factor] for parts in model.parts])
            names.append(f"{factor.column}[{sample.study.levels[factor.column][0]}]")
            rows.append(np.eye(len(own))[0] - own)
    return names, np.array(rows)
