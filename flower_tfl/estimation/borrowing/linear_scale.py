"""The sites' estimates y_m from penalised or private answers, as in penalised quasi-likelihood.

A cell without events has no finite β, but it has a side, G(ψ_m) + P_m. So each site gives

    y_m = b_m + M'(b_m)⁻¹ (side_m − M(b_m))

where b_m is its estimate drawn towards the others'. Its variance is taken at b_m too.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flower_tfl.estimation.borrowing.adaptive import Prior
from flower_tfl.estimation.penalised.sides import Side, smoothed_level
from flower_tfl.estimation.structural import Structural
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.matrices import times, trace
from flower_tfl.numerics.uncertain import Uncertain

SHRINKAGE = {"baseline level": 3, "baseline pattern": 1.2}
"""The between-site SDs by which b_m is found, in units of the prior's scale. An effect's is 0.5."""

MOST_PASSES, SETTLED = 25, 1e-4
VANISHED = 1e-3
UNSEEN = 1e3
"""The SD, in units of the prior's scale, of a direction that a site says nothing of."""


@dataclass(frozen=True, eq=False)
class _Expansion:
    """About b (sites, k): each site's y, its covariance, and ∂y/∂side."""

    y: Floats
    covariance: Floats
    on_side: Floats


def linear_estimates(
    structural: Structural, sides: Mapping[str, Side], prior: Prior
) -> dict[str, Uncertain]:
    """Empty if the sites' mean outcome lies outside the link's range, overall or in some cell."""
    link, known = structural.sample.analysis.link, list(sides.values())
    with np.errstate(all="ignore"):
        level = link.link(np.array(smoothed_level(structural, known)))
    if not np.isfinite(level):
        return {}
    start = np.eye(structural.eta.rank)[0] * level
    wanted = prior.scale * np.array([SHRINKAGE.get(aspect, 0.5) for aspect in prior.aspects])
    T = prior.between[np.abs(np.log(prior.between_site_sds / wanted)).sum(axis=1).argmin()]
    vague = np.linalg.inv(prior.unit) / (10 * prior.scale) ** 2  # keeps an eventless cell finite

    b = np.tile(start, (len(known), 1))
    for _ in range(MOST_PASSES):
        found = _expand(structural, known, b, prior.scale)
        weights = np.linalg.inv(T + found.covariance)
        total = times(weights, found.y).sum(axis=0) + vague @ start
        mean = np.linalg.solve(weights.sum(axis=0) + vague, total)
        step = mean + times(weights, found.y - mean) @ T - b
        size = np.abs(step @ structural.eta.columns).max(axis=1, keepdims=True) / prior.scale
        if size.max() < SETTLED:
            break
        moved = b + step / np.maximum(size / 2, 1)
        b = np.where(_is_finite(structural, moved, start)[:, None], moved, b)
    if not _is_finite(structural, mean[None], start)[0]:
        return {}
    found, M = _expand(structural, known, b, prior.scale), structural.M_in_replicates(b)
    estimates = {}
    for index, (name, side) in enumerate(sides.items()):
        gaps = side.draws - M[index]
        draws = found.y[index] + (gaps - gaps[0]) @ found.on_side[index].T
        estimates[name] = Uncertain(draws, found.covariance[index], side.df)
    return estimates


def _is_finite(structural: Structural, b: Floats, start: Floats) -> Mask:
    """(sites,): not where some cell's mean has all but reached the end of its range."""
    slopes = structural.M_and_slope(np.vstack([start, b]))[1]
    return np.asarray(np.linalg.eigvalsh(slopes[1:])[:, 0] > VANISHED * slopes[0, 0, 0])


def _expand(structural: Structural, sides: list[Side], b: Floats, scale: float) -> _Expansion:
    M, slopes = structural.M_and_slope(b)
    inverse, identity = np.linalg.inv(slopes), np.eye(b.shape[1])
    # On the link's scale, the projection on to the directions that a site says nothing of.
    # An empty cell's coefficient is free, and so is an omitted column's entry of the side.
    omitted = np.array([side.omitted for side in sides])
    images = inverse @ omitted / trace(inverse)[:, None, None]
    images += np.array([side.unseen for side in sides]) - omitted
    vectors = np.linalg.svd(images)[0]
    counts = np.array([round(np.trace(side.unseen)) for side in sides])
    unseen = (vectors * (np.arange(b.shape[1]) < counts[:, None, None])) @ vectors.mT
    on_side = (identity - unseen) @ inverse
    root = on_side @ structural.root_of_variances(_variances(structural, b))
    covariance = root @ np.array([side.unit_covariance for side in sides]) @ root.mT
    for index, side in enumerate(sides):
        if side.noisy_covariance is not None:
            covariance[index] += on_side[index] @ side.noisy_covariance @ on_side[index].T
    y = b + times(on_side, np.array([side.draws[0] for side in sides]) - M)
    return _Expansion(y, covariance + (UNSEEN * scale) ** 2 * unseen, on_side)


def _variances(structural: Structural, b: Floats) -> Floats:
    """(sites, arms × m): the outcome's variance function, at the means that b gives."""
    analysis = structural.sample.analysis
    variances = analysis.kind.family.variance(analysis.link.mean(b @ structural.eta.columns))
    if analysis.link is analysis.kind.family:
        return variances
    # Another link lets a fitted mean pass the ends of its range.
    typical = np.abs(variances) @ structural.shares / len(analysis.arms)
    return np.asarray(np.maximum(variances, typical[:, None] / 4))
