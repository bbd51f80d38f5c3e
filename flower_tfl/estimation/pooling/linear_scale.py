"""The sites' estimates y_m from penalised or private answers, as in penalised quasi-likelihood.

A cell without events has no finite β, but it has moments, G(ψ_m) + P_m. So each site gives

    y_m = b_m + M'(b_m)⁻¹ (moments_m − M(b_m))

where b_m is its estimate drawn towards the others'. Its variance is taken at b_m too. A site that
answers a part solves only that part of the equation: see "What a partial answer says" in
docs/method.md.

`linear_estimates` is the way in. The last section allows for which sites answer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, logit, softmax

from flower_tfl.estimation.evidence import Moments, smoothed_level
from flower_tfl.estimation.pooling.adaptive import Prior
from flower_tfl.estimation.structural import Structural
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.matrices import inverses, times, trace
from flower_tfl.numerics.uncertain import Uncertain

EFFECTS_SD = 0.5
"""The between-site SD of the effects by which b_m is found, in units of the prior's scale."""

WIDE_BASELINE_SDS = {"baseline level": 3, "baseline pattern": 1.2}
"""The same for the baseline, where every source has large cells or is private."""

MOST_PASSES = 25
SETTLED = 1e-4
"""A step of b, in units of the prior's scale. b is only where to linearise, so may be rough."""

VANISHED = 1e-3
"""An M' this small, relative to its start, puts a cell's mean at the end of its range."""

UNSEEN = 1e3
"""The SD, in units of the prior's scale, of a direction that a site says nothing of."""


@dataclass(frozen=True, eq=False)
class Linearisation:
    """About b (sites, k): each site's y, its covariance, and ∂y/∂moments."""

    y: Floats
    covariance: Floats
    on_moments: Floats


def linear_estimates(
    structural: Structural, by_site: Mapping[str, Moments], prior: Prior
) -> dict[str, Uncertain]:
    """Each site's y_m; none if their mean, overall or in a cell, is beyond the link's range."""
    sites = list(by_site.values())
    b = _shrunken_estimates(structural, sites, prior)
    if b is None:
        return {}
    linear = linearise(structural, sites, b, prior.scale)
    M = structural.M_in_replicates(b)
    estimates = {}
    for index, (name, site) in enumerate(by_site.items()):
        gaps = site.draws - M[index]
        draws = linear.y[index] + (gaps - gaps[0]) @ linear.on_moments[index].T
        estimates[name] = Uncertain(draws, linear.covariance[index], site.df)
    return estimates


def _shrunken_estimates(
    structural: Structural, sites: Sequence[Moments], prior: Prior
) -> Floats | None:
    """b (sites, k): each site's best linear prediction, from the y that b itself gives."""
    with np.errstate(all="ignore"):
        level = structural.sample.analysis.link.link(np.array(smoothed_level(structural, sites)))
    if not np.isfinite(level):
        return None
    start = np.eye(structural.eta.rank)[0] * level
    vague = np.linalg.inv(prior.unit) / (10 * prior.scale) ** 2  # keeps an eventless cell finite
    choices, log_mass = _between_site_choices(prior, sites)

    b = np.tile(start, (len(sites), 1))
    for _ in range(MOST_PASSES):
        linear = linearise(structural, sites, b, prior.scale)
        likelihood = _restricted_log_likelihood(choices, linear, start, vague)
        T = np.tensordot(softmax(log_mass + likelihood), choices, 1)
        weights = np.linalg.inv(T + linear.covariance)
        total = times(weights, linear.y).sum(axis=0) + vague @ start
        mean = np.linalg.solve(weights.sum(axis=0) + vague, total)
        step = mean + times(weights, linear.y - mean) @ T - b
        size = np.abs(step @ structural.eta.columns).max(axis=1, keepdims=True) / prior.scale
        if size.max() < SETTLED:
            break
        moved = b + step / np.maximum(size / 2, 1)
        b = np.where(_is_finite(structural, moved, start)[:, None], moved, b)
    return b if _is_finite(structural, mean[None], start)[0] else None


def _between_site_choices(prior: Prior, sites: Sequence[Moments]) -> tuple[Floats, Floats]:
    """The between-site covariances (g, k, k) by which b may be found, and their log prior mass.

    Among small sources the baseline's spread is left to the data. Were it fixed too wide, b_m would
    follow the site's own events, and so would its weight, which biases the pooled risk.
    """
    has_small_source = any(site.is_small for site in sites)
    fixed = {} if has_small_source else dict(WIDE_BASELINE_SDS)
    fixed |= {aspect: EFFECTS_SD for aspect in prior.aspects if aspect not in WIDE_BASELINE_SDS}

    is_choice = np.ones(len(prior.between), dtype=bool)
    for aspect, sds in zip(prior.aspects, prior.between_site_sds.T, strict=True):
        if aspect in fixed:
            distances = np.abs(np.log(sds / (prior.scale * fixed[aspect])))
            is_choice &= distances == distances.min()
    return prior.between[is_choice], prior.log_mass[is_choice]


def _restricted_log_likelihood(
    choices: Floats, linear: Linearisation, start: Floats, vague: Floats
) -> Floats:
    """(g,): of each between-site covariance. The sites' mean is N(start, vague⁻¹) beforehand."""
    terms = len(start)
    totals = choices[:, None] + linear.covariance
    precisions, log_determinants = inverses(totals.reshape(-1, terms, terms))
    precisions = precisions.reshape(totals.shape)

    offsets = linear.y - start
    weighted = np.einsum("gsij,sj->gsi", precisions, offsets)
    weighted_sum = weighted.sum(axis=1)
    mean_covariance, mean_log_determinant = inverses(precisions.sum(axis=1) + vague)

    squares = np.einsum("gsi,si->g", weighted, offsets)
    squares -= np.vecdot(weighted_sum, times(mean_covariance, weighted_sum))
    log_determinant = log_determinants.reshape(len(choices), -1).sum(axis=1) + mean_log_determinant
    return np.asarray(-(squares + log_determinant) / 2)


def _is_finite(structural: Structural, b: Floats, start: Floats) -> Mask:
    """(sites,): not where some cell's mean has all but reached the end of its range."""
    slopes = structural.M_and_slope(np.vstack([start, b]))[1]
    return np.asarray(np.linalg.eigvalsh(slopes[1:])[:, 0] > VANISHED * slopes[0, 0, 0])


def linearise(
    structural: Structural, sites: Sequence[Moments], b: Floats, scale: float
) -> Linearisation:
    """One Newton step from each site's row of b, on the equations that the site answered."""
    M, slopes = structural.M_and_slope(b)
    unseen = np.array([site.unseen for site in sites])
    seen = np.eye(b.shape[1]) - unseen
    filler = unseen * slopes[:, :1, :1]  # so that the inverse exists; `seen` then removes it
    inverse_slopes = seen @ np.linalg.inv(seen @ slopes @ seen + filler) @ seen

    variances = _variances(structural, b)
    expected, on_residual, on_noise = _given_an_answer(structural, sites, M, variances)
    on_moments = inverse_slopes @ on_residual
    y = b + times(on_moments, np.array([site.draws[0] for site in sites]) - expected)

    root = inverse_slopes @ on_noise @ structural.root_of_variances(variances, seen)
    covariance = (
        root @ np.array([site.dispersion * site.unit_covariance for site in sites]) @ root.mT
    )
    for index, site in enumerate(sites):
        if site.noisy_covariance is not None:
            covariance[index] += on_moments[index] @ site.noisy_covariance @ on_moments[index].T
    covariance += (UNSEEN * scale) ** 2 * _free_directions(structural, sites, b.mean(axis=0))
    return Linearisation(y, covariance, on_moments)


def _given_an_answer(
    structural: Structural, sites: Sequence[Moments], M: Floats, variances: Floats
) -> tuple[Floats, Floats, Floats]:
    """Allow for the numbers of events with which a source would have declined.

    Returns each site's expected moments (sites, k), given that it answered. Then two matrices
    (sites, k, k), which scale its residual and its sampling error for the information that is left.
    """
    sample = structural.sample
    identity = np.eye(M.shape[1])
    min_cell = np.array([site.min_events for site in sites], dtype=float)
    if not sample.analysis.kind.has_events or not min_cell.any():
        return M, identity, identity

    to_level = np.array([site.to_level for site in sites])
    levels = np.vecdot(to_level, M)
    rows = np.array([site.rows for site in sites], dtype=float)
    if sample.analysis.kind.is_risk:
        truncation = truncated_risks(levels, rows, min_cell)
    else:
        truncation = truncated_rates(levels, rows / sample.unit, min_cell)

    # More events in all fall on the patients in proportion to their variances.
    per_level = structural.shares * variances @ structural.eta.columns.T
    totals = np.vecdot(to_level, per_level)[:, None]
    per_level = np.divide(per_level, totals, out=np.zeros_like(per_level), where=totals > 0)
    level_part = per_level[:, :, None] * to_level[:, None]
    contrast_part = identity - level_part

    level_ratio = truncation.level_ratio[:, None, None]
    contrast_ratio = truncation.contrast_ratio[:, None, None]
    return (
        M + truncation.shift[:, None] * per_level,
        level_part / level_ratio + contrast_part / contrast_ratio,
        level_part / np.sqrt(level_ratio) + contrast_part / np.sqrt(contrast_ratio),
    )


def _free_directions(structural: Structural, sites: Sequence[Moments], centre: Floats) -> Floats:
    """(sites, k, k): the projection on to the changes in β that leave a site's answer as it is.

    They are taken at one `centre` for all. At each site's own b_m they would tilt with its chance
    events, and several sites that omit a term would then seem between them to determine it.
    """
    identity = np.eye(len(centre))
    slope = structural.M_and_slope(centre[None])[1][0]
    seen = identity - np.array([site.unseen for site in sites])
    has_patients = identity - np.array([site.empty for site in sites])
    vectors = np.linalg.svd(has_patients @ slope @ seen)[0]
    is_free = np.arange(len(centre)) >= trace(seen).round()[:, None]
    return np.asarray((vectors * is_free[:, None]) @ vectors.mT)


def _variances(structural: Structural, b: Floats) -> Floats:
    """(sites, arms × m): the outcome's variance function, at the means that b gives."""
    analysis = structural.sample.analysis
    means = analysis.link.mean(b @ structural.eta.columns)
    variances = analysis.kind.family.variance(means)
    if analysis.kind.is_risk:
        # A site's sizes are for the variance at each cell's mean risk. They already hold any gain
        # from a continuous modifier, so the spread of risks within the cell is added back.
        variances = variances + (means - structural.cell_means(means)) ** 2
    if analysis.link is analysis.kind.family:
        return variances
    # Another link lets a fitted mean pass the ends of its range.
    typical = np.abs(variances) @ structural.shares / len(analysis.arms)
    return np.asarray(np.maximum(variances, typical[:, None] / 4))


# What follows for a source's mean outcome from the fact that it answered.
#
# A source with some events, but fewer than its `min_cell`, declines. For a risk, so does one with
# so few non-events. The number of events at a source that answers therefore has a binomial or a
# Poisson distribution with those values cut out. See "Which sites answer" in docs/method.md.


LEAST_MEAN = 1e-6
"""The identity and log links can put a fitted mean out of range, where it has no distribution."""

LEAST_INFORMATION = 0.05
"""The least of the two ratios below. They are divided by, and tend to 0 where events are rare."""


@dataclass(frozen=True, eq=False)
class Truncation:
    """For each site, how answering changes what to expect of it. Each is (sites,).

    shift           what it adds to the expected mean outcome
    level_ratio     the information on the site's mean outcome, over that if no site declined
    contrast_ratio  the same for differences among the site's patients, such as the effect
    """

    shift: Floats
    level_ratio: Floats
    contrast_ratio: Floats


def truncated_risks(risks: Floats, rows: Floats, min_cell: Floats) -> Truncation:
    """For sites of so many `rows`, with binomial numbers of events."""
    rarer_risk = np.maximum(np.minimum(risks, 1 - risks), LEAST_MEAN)
    expected = rows * rarer_risk
    affected, counts = _counts_to_sum_over(expected, min_cell)

    size = rows[affected, None]
    least = min_cell[affected, None]
    log_probability = counts * logit(rarer_risk[affected, None])
    log_probability -= gammaln(counts + 1) + gammaln(size - counts + 1)
    declines = _is_too_few(counts, least) | _is_too_few(size - counts, least)

    variance = expected * (1 - rarer_risk)
    new_mean, new_variance = expected.copy(), variance.copy()
    new_mean[affected], new_variance[affected] = _moments(counts, log_probability, declines)

    # A contrast rests on the pairs of patients of whom just one has an event.
    pairs = expected * (rows - expected) - variance
    new_pairs = new_mean * (rows - new_mean) - new_variance
    return Truncation(
        shift=np.where(risks > 0.5, -1, 1) * (new_mean - expected) / rows,
        level_ratio=np.maximum(new_variance / variance, LEAST_INFORMATION),
        contrast_ratio=np.maximum(new_pairs / pairs, LEAST_INFORMATION),
    )


def truncated_rates(rates: Floats, exposure: Floats, min_cell: Floats) -> Truncation:
    """For sites with Poisson numbers of events. `exposure` is their rows, or their person-time."""
    expected = np.maximum(rates * exposure, LEAST_MEAN)
    affected, counts = _counts_to_sum_over(expected, min_cell)

    log_probability = counts * np.log(expected[affected, None]) - gammaln(counts + 1)
    declines = _is_too_few(counts, min_cell[affected, None])

    new_mean, new_variance = expected.copy(), expected.copy()
    new_mean[affected], new_variance[affected] = _moments(counts, log_probability, declines)
    return Truncation(
        shift=(new_mean - expected) / exposure,
        level_ratio=np.maximum(new_variance / expected, LEAST_INFORMATION),
        contrast_ratio=np.maximum(new_mean / expected, LEAST_INFORMATION),
    )


def _counts_to_sum_over(expected: Floats, min_cell: Floats) -> tuple[Mask, Floats]:
    """The sites that had any chance to decline, and 0, 1, 2, ... up to a count beyond them all.

    What either limit ignores has a probability below 1e-8.
    """
    affected = (min_cell > 1) & (expected < 2 * min_cell + 20)
    largest_min_cell = min_cell[affected].max(initial=0)
    return affected, np.arange(4.0 * largest_min_cell + 70)


def _is_too_few(counts: Floats, min_cell: Floats) -> Mask:
    return (counts > 0) & (counts < min_cell)


def _moments(counts: Floats, log_probability: Floats, declines: Mask) -> tuple[Floats, Floats]:
    """The mean and the variance of each site's count, given that it does not decline."""
    probability = softmax(np.where(declines, -np.inf, log_probability), axis=1)
    mean = probability @ counts
    variance = np.vecdot(probability, (counts - mean[:, None]) ** 2)
    return mean, variance
