"""What a site's answer is worth in each structural cell. It stands in for a covariance."""

import numpy as np

from flower_tfl.estimation.penalised.raking import raked_in_every_arm
from flower_tfl.estimation.penalised.variance import Linearised, has_large_cells
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.chunked import (
    some_columns,
)
from flower_tfl.numerics.families import IDENTITY, LOGIT
from flower_tfl.numerics.matrices import pseudo_inverse

LEAST_DESIGN_EFFECT = 0.5


def cell_sizes(found: Linearised) -> dict[str, float]:
    """In each structural cell, the size of a simple random sample that is worth as much.

    For a rate it is in person-time. The sizes are Kish's, over one design effect: that of the
    side's covariance, averaged over the directions that the site has data for. `found.eta` must
    have no redundant column.
    """
    fit, sample, tables = found.fit, found.site.sample, found.site.cell_tables
    arms, sizes = len(sample.analysis.arms), []
    for table in tables:
        total, squares = (
            np.bincount(table.cell, one, len(table.counts))
            for one in (fit.omega, fit.omega**2 / sample.counts / sample.outcomes.exposure)
        )
        sizes.append(total**2 / np.maximum(squares, 1e-300))
    information, gram = np.zeros((2, len(found.eta), len(found.eta)))
    for turn, weights in raked_in_every_arm(tables, fit.population, sizes, arms):
        eta = some_columns(found.every_arm, turn * len(weights), len(weights))
        information, gram = information + eta * weights @ eta.T, gram + eta * fit.population @ eta.T
    to_coefficients = pseudo_inverse(gram, 1e-10)
    sampling = found.model_based(found.side, _unexplained(found))
    is_measured = fit.psi.equations.family is IDENTITY
    prior = found.from_prior() / (1 if is_measured else found.mean_variance * sample.unit)
    if fit.is_cross_fitted:  # what it adds to the baseline is left to the between-site variance
        variance = max(found.dispersion * found.mean_variance * sample.unit, 1e-200)
        sampling += found.from_gaps(in_effects_alone=True) / variance
    covariance = to_coefficients @ (sampling + prior) @ to_coefficients
    directions = np.trace(pseudo_inverse(information, 1e-9) @ information)
    design_effect = max(np.trace(information @ covariance) / directions, LEAST_DESIGN_EFFECT)
    return {
        name: float(size / design_effect / sample.unit)
        for table, own in zip(tables, sizes, strict=True)
        for name, size in zip(table.names(table.counts >= 0), own, strict=True)
    }


def _unexplained(found: Linearised) -> Floats | float:
    """Each row's variance, over that at its cell's mean risk. A small site claims no such gain."""
    fit, sample = found.fit, found.site.sample
    if not (sample.analysis.kind.is_risk and has_large_cells(sample)):
        return 1
    fitted, cell = fit.fitted(sample), found.site.cell_tables[0].cell
    means = np.bincount(cell, fit.omega * fitted) / np.maximum(np.bincount(cell, fit.omega), 1e-300)
    at_mean = np.maximum(LOGIT.variance(means), 1e-300)[cell]
    return np.asarray(LOGIT.variance(fitted) / (1 - found.leverage) / at_mean)
