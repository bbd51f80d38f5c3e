"""What follows for a source's mean outcome from the fact that it answered.

A source with some events, but fewer than its `min_cell`, declines. For a risk, so does one with so
few non-events. The number of events at a source that answers therefore has a binomial or a Poisson
distribution with those values cut out. See "Which sites answer" in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, logit, softmax

from flower_tfl.numerics.arrays import Floats, Mask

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
