"""P under penalised adjustment."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from flower_tfl.estimation.fits.ridge import (
    RidgeFit,
    WeightLimits,
    ridge_follow_up,
    ridge_outcome,
    ridge_regression,
    ridge_tilt,
)
from flower_tfl.estimation.nuisances import fit_propensity
from flower_tfl.estimation.samples.designs import Crosstab, Designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import Adjustment, Nuisances, SiteFit
from flower_tfl.numerics.arrays import Floats, Integers, masked
from flower_tfl.numerics.chunked import in_chunks, mean, tiled
from flower_tfl.study.design import Part
from flower_tfl.study.formula import Factor

# Weights scaled to given totals in the cells of the structural model.


SWEEPS = 10


def totals_by_cell(table: Crosstab, weights: Floats, arms: int) -> Floats:
    """(cells,): the weight in each cell, if every row were in every arm."""
    by_arm = np.bincount(table.cell, weights, len(table.counts)).reshape(arms, -1)
    return np.tile(by_arm.sum(axis=0, dtype=float), arms)


def raked_in_every_arm(
    tables: Sequence[Crosstab], weights: Floats, totals: Sequence[Floats], arms: int
) -> Iterator[tuple[int, Floats]]:
    """The weights (m,) of the rows as they would be in each arm, raked to each table's totals.

    An arm is given as a turn: 0 for the one received, 1 for the next, and so on.
    """
    widths = [len(table.counts) // arms for table in tables]
    subgroup = np.zeros(len(weights), dtype=np.intp)
    for table, width in zip(tables, widths, strict=True):
        subgroup = subgroup * width + table.cell % width
        if len(tables) > 1:  # only the combinations that occur
            subgroup = np.unique(subgroup, return_inverse=True)[1]
    sums = np.bincount(subgroup, weights).astype(float)
    margins = []
    for table, width, total in zip(tables, widths, totals, strict=True):
        level = np.zeros(len(sums), dtype=np.intp)
        level[subgroup] = table.cell % width
        margins.append(((width * np.arange(arms)[:, None] + level).ravel(), total))
    factors = rake(np.tile(sums, arms), margins).reshape(arms, -1) / np.maximum(sums, 1e-300)
    for turn in range(arms):
        yield turn, weights * factors[(tables[0].cell // widths[0] + turn) % arms, subgroup]


def rake(weights: Floats, margins: Sequence[tuple[Integers, Floats]]) -> Floats:
    """Iterative proportional fitting. A margin is each row's cell, and each cell's total.

    A cell whose total is NaN keeps the weight that it has.
    """
    for _ in range(SWEEPS if len(margins) > 1 else 1):
        for cell, totals in margins:
            sums = np.bincount(cell, weights, len(totals))
            factors = np.divide(totals, sums, out=np.zeros(len(sums)), where=sums > 1e-300)
            weights = weights * np.nan_to_num(factors, nan=1)[cell]
    return weights


# P under penalised adjustment, and the `Adjustment` that gives it.
#
#     P = mean[ ω η(X, A) (Y − ĝ) + ρ Σ_a η(X, a) (ĝ − g) ]
#
# ω is ρ W / π, normalised in each structural cell. ĝ is g with the terms that ψ leaves out, and
# with most of its shrinkage undone.


@dataclass(frozen=True, eq=False)
class Learning:
    """
    gains  for "propensity" and "outcome", the share of the formula's out-of-fold loss that went
    shift  (k,) P, less what the formulas alone give
    """

    gains: dict[str, float]
    shift: Floats


@dataclass(frozen=True, eq=False)
class PenalisedFit(SiteFit):
    """
    population  (m,) c ρ, with each subgroup at its share of the target
    omega       (m,) ω
    errors      (m,) Y − ĝ
    gaps        (1, arms × m) ĝ − g, unless they are the same
    learning    under learnt adjustment, what the learners did; None if the site is too small
    """

    psi: RidgeFit
    population: Floats
    omega: Floats
    errors: Floats
    gaps: Floats | None
    is_cross_fitted: bool = False
    learning: Learning | None = None

    @property
    def working(self) -> RidgeFit:
        """The ridge model behind ĝ."""
        return self.psi.working or self.psi

    def fitted(self, sample: Sample) -> Floats:
        """(m,): each row's mean outcome, within its range."""
        if not self.is_cross_fitted:
            return sample.outcome - self.working.errors
        means, kind = sample.outcome - self.errors, sample.analysis.kind
        if not kind.has_events:
            return means
        least = self.working.mean / 100
        return np.clip(means, least, 1 - (1 - self.working.mean) / 100 if kind.is_risk else np.inf)


def penalised(limits: WeightLimits | None) -> Adjustment:
    return Adjustment(
        tilt=partial(ridge_tilt, limits),
        propensity=partial(fit_propensity, regress=ridge_regression),
        follow_up=ridge_follow_up,
        outcome=ridge_outcome,
        augment=partial(augment, limits),
        tilts_outcome=False,
    )


def augment(
    limits: WeightLimits | None, site: Designs, fitted: Nuisances, learnt: Floats | None = None
) -> PenalisedFit:
    """`learnt` (1, arms × m) is ĝ out of fold, in place of the working model's."""
    sample, psi, arms = site.sample, fitted.psi, len(site.sample.analysis.arms)
    assert isinstance(psi, RidgeFit)
    tables, working = site.cell_tables, psi.working or psi
    population = rake(fitted.c_rho[0], _subgroup_shares(site, tables, fitted.R))
    W = fitted.follow_up.W[0] if fitted.follow_up else 1
    margins = [(one.cell, totals_by_cell(one, population, arms)) for one in tables]
    omega = rake(population * W / fitted.propensity.in_data, margins)
    if limits and (few := limits.concentrated(omega)).any():  # ĝ alone adjusts in those cells
        omega = rake(np.where(few, rake(sample.shares * (W > 0), margins), omega), margins)

    if learnt is None:
        errors, gaps = working.debiased_errors, psi.gaps
    else:
        errors, gaps = sample.outcome - learnt[0, : len(omega)], in_chunks(learnt) - psi.predictions
    residuals = in_chunks(omega[None]) * errors
    P = mean(residuals, site.eta)
    if gaps is not None:
        P += mean(tiled(population, arms) * gaps, sample.every_arm(site.models["structural"]))
    return PenalisedFit(
        **vars(fitted),
        residuals=residuals,
        P=masked(P, psi.solved & working.solved),
        population=population,
        omega=omega,
        errors=errors,
        gaps=gaps,
        is_cross_fitted=learnt is not None,
    )


def _subgroup_shares(
    site: Designs, tables: list[Crosstab], R: Floats | None
) -> list[tuple[Integers, Floats]]:
    """The target's share in each level of each modifier, where its means give one."""
    if R is None:
        return []
    sample, margins = site.sample, list[tuple[Integers, Floats]]()
    means = dict(zip(site.models["tilting"].parts, R[0], strict=True))
    for column in dict.fromkeys(name for one in tables for name in list(one.labels)[1:]):
        if column in sample.study.levels:
            count = len(sample.study.levels[column])
            parts = [Part(Factor(column), index, True) for index in range(1, count)]
        else:
            parts = [Part(Factor(column), 0, False)]
        shares = np.array([means.get((part,), np.nan) for part in parts])
        shares = np.append(1 - np.nansum(shares), shares)
        if np.isfinite(shares[1:]).any() and np.nanmin(shares) >= 0:
            margins.append(
                (sample.columns[column].astype(np.intp), np.where(shares > 1e-9, shares, np.nan))
            )
    return margins
