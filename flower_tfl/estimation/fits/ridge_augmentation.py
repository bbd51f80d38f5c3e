"""A site's fit under penalised adjustment: its ridge models together, and then P.

    P = mean[ ω η(X, A) (Y − ĝ) + ρ Σ_a η(X, a) (ĝ − g) ]

ω is ρ W / π, normalised in each structural cell. ĝ is g with the terms that ψ leaves out, and with
most of its shrinkage undone. `ridge.py` has each model, and the raking is at the end of this file.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flower_tfl.estimation.fits.ridge import (
    RidgeFit,
    WeightLimits,
    ridge_follow_up,
    ridge_outcome,
    ridge_propensity,
    ridge_tilt,
)
from flower_tfl.estimation.samples.designs import Crosstab, Designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import Nuisances, SiteFit
from flower_tfl.numerics.arrays import Floats, Integers, masked
from flower_tfl.numerics.chunked import in_chunks, mean, tiled
from flower_tfl.protocol.reasons import Reason
from flower_tfl.study.design import Part
from flower_tfl.study.formula import Factor

Margin = tuple[Integers, Floats]
"""Each row's cell, and each cell's total."""

SWEEPS = 10
"""Of raking. The number is fixed, since margins that conflict would never settle."""


@dataclass(frozen=True, eq=False)
class RidgeModels(Nuisances):
    """ρ, π, W and g as ridge regressions, in the full data."""

    psi: RidgeFit


@dataclass(frozen=True, eq=False)
class Learning:
    """What the learners did at a site.

    gains  for "propensity" and "outcome", the share of the formula's out-of-fold loss that went
    shift  (k,) P, less what the formulas alone give
    """

    gains: dict[str, float]
    shift: Floats


@dataclass(frozen=True, eq=False)
class PenalisedFit(SiteFit):
    """P, with the pieces that its variance needs.

    population       (m,) c ρ, with each subgroup at its share of the target
    omega            (m,) ω
    errors           (m,) Y − ĝ
    gaps             (1, arms × m) ĝ − g, unless they are the same
    is_cross_fitted  whether ĝ was learnt out of fold
    learning         None unless learners were tried
    cautions         that they could not be, though the study asks for them
    """

    psi: RidgeFit
    population: Floats
    omega: Floats
    errors: Floats
    gaps: Floats | None
    is_cross_fitted: bool = False
    learning: Learning | None = None
    cautions: tuple[Reason, ...] = ()

    @property
    def working(self) -> RidgeFit:
        """The ridge model behind ĝ."""
        return self.psi.working or self.psi

    def fitted(self, sample: Sample) -> Floats:
        """(m,): each row's mean outcome, within its range."""
        if not self.is_cross_fitted:
            return sample.outcome - self.working.errors
        means = sample.outcome - self.errors
        kind = sample.analysis.kind
        if not kind.has_events:
            return means
        # Trees can leave the range. Stop a hundredth of the way from each end to the site's mean.
        least = self.working.mean / 100
        most = 1 - (1 - self.working.mean) / 100 if kind.is_risk else np.inf
        return np.clip(means, least, most)


def fit_ridge_models(site: Designs) -> RidgeModels:
    """π, W and g, with ρ = 1. None of the three depends on ρ."""
    c = site.sample.shares[None]
    propensity = ridge_propensity(site, c)
    follow_up = ridge_follow_up(site, c)
    psi = ridge_outcome(site, c * follow_up.W if follow_up else c)
    return RidgeModels(None, c, None, propensity, follow_up, psi)


def tilted_to(
    R: Floats, site: Designs, models: RidgeModels, limits: WeightLimits | None
) -> RidgeModels:
    """The same models, with the ρ that comes as near the target's means R as the limits allow."""
    W = models.follow_up.W if models.follow_up else None
    tilt = ridge_tilt(site, site.sample.shares[None], R, W, limits)
    return replace(models, R=R, c_rho=tilt.weights, tilt=tilt)


def augment(
    site: Designs, limits: WeightLimits | None, models: RidgeModels, learnt: Floats | None = None
) -> PenalisedFit:
    """Make P. `learnt` (1, arms × m) is ĝ out of fold, in place of the working model's.

    A source gives the `limits` that its policy sets on weights. The target has none.
    """
    sample = site.sample
    arms = len(sample.analysis.arms)
    psi = models.psi
    working = psi.working or psi

    # ω: in each cell it sums to that subgroup's share of the target.
    population = rake(models.c_rho[0], _subgroup_shares(site, models.R))
    margins = [(table.cell, totals_by_cell(table, population, arms)) for table in site.cell_tables]
    W = models.follow_up.W[0] if models.follow_up else 1
    omega = rake(population * W / models.propensity.in_data, margins)
    if limits:
        is_concentrated = limits.concentrated(omega)
        if is_concentrated.any():  # ω is then constant in those cells, where ĝ alone adjusts
            constant = rake(sample.shares * (W > 0), margins)
            omega = rake(np.where(is_concentrated, constant, omega), margins)

    if learnt is None:
        errors = working.debiased_errors
        gaps = psi.gaps
    else:
        errors = sample.outcome - learnt[0, : len(omega)]
        gaps = in_chunks(learnt) - psi.predictions

    residuals = in_chunks(omega[None]) * errors
    P = mean(residuals, site.eta)
    if gaps is not None:
        P += mean(tiled(population, arms) * gaps, sample.every_arm(site.models["structural"]))
    return PenalisedFit(
        **vars(models),
        residuals=residuals,
        P=masked(P, psi.solved & working.solved),
        population=population,
        omega=omega,
        errors=errors,
        gaps=gaps,
        is_cross_fitted=learnt is not None,
    )


def _subgroup_shares(site: Designs, R: Floats | None) -> list[Margin]:
    """The target's share in each level of each categorical modifier, where its means give one."""
    if R is None:
        return []
    sample = site.sample
    means = dict(zip(site.models["tilting"].parts, R[0], strict=True))
    modifiers = [column for table in site.cell_tables for column in list(table.labels)[1:]]
    margins: list[Margin] = []
    for column in dict.fromkeys(modifiers):
        if column in sample.study.levels:
            levels = len(sample.study.levels[column])
            parts = [Part(Factor(column), index, True) for index in range(1, levels)]
        else:
            parts = [Part(Factor(column), 0, False)]
        later_levels = np.array([means.get((part,), np.nan) for part in parts])
        shares = np.append(1 - np.nansum(later_levels), later_levels)
        if np.isfinite(later_levels).any() and np.nanmin(shares) >= 0:
            level_of_row = sample.columns[column].astype(np.intp)
            margins.append((level_of_row, np.where(shares > 1e-9, shares, np.nan)))
    return margins


# Raking: weights scaled to given totals in the cells of the structural model


def rake(weights: Floats, margins: Sequence[Margin]) -> Floats:
    """Iterative proportional fitting. A cell whose total is NaN keeps the weight that it has."""
    for _ in range(SWEEPS if len(margins) > 1 else 1):
        for cell, totals in margins:
            sums = np.bincount(cell, weights, len(totals))
            factors = np.divide(totals, sums, out=np.zeros(len(sums)), where=sums > 1e-300)
            weights = weights * np.nan_to_num(factors, nan=1)[cell]
    return weights


def totals_by_cell(table: Crosstab, weights: Floats, arms: int) -> Floats:
    """(cells,): the weight in each cell, if every row were in every arm."""
    by_arm = np.bincount(table.cell, weights, len(table.counts)).reshape(arms, -1)
    return np.tile(by_arm.sum(axis=0, dtype=float), arms)


def raked_in_every_arm(
    tables: Sequence[Crosstab], weights: Floats, totals: Sequence[Floats], arms: int
) -> Iterator[tuple[int, Floats]]:
    """The weights (m,) of the rows as they would be in each arm, raked to each table's totals.

    An arm is given as a turn: 0 for the one received, 1 for the next, and so on. Rows that share
    all their modifiers' levels are raked as one subgroup, so that no array holds every arm.
    """
    levels_per_table = [len(table.counts) // arms for table in tables]
    subgroup = np.zeros(len(weights), dtype=np.intp)
    for table, levels in zip(tables, levels_per_table, strict=True):
        subgroup = subgroup * levels + table.cell % levels
        if len(tables) > 1:  # only the combinations that occur
            subgroup = np.unique(subgroup, return_inverse=True)[1]
    subgroup_weights = np.bincount(subgroup, weights).astype(float)

    margins = []
    for table, levels, total in zip(tables, levels_per_table, totals, strict=True):
        level = np.zeros(len(subgroup_weights), dtype=np.intp)
        level[subgroup] = table.cell % levels
        cell = (levels * np.arange(arms)[:, None] + level).ravel()
        margins.append((cell, total))
    raked = rake(np.tile(subgroup_weights, arms), margins).reshape(arms, -1)
    factors = raked / np.maximum(subgroup_weights, 1e-300)

    arm_received = tables[0].cell // levels_per_table[0]
    for turn in range(arms):
        yield turn, weights * factors[(arm_received + turn) % arms, subgroup]
