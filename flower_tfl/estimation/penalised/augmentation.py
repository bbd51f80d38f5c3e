"""P under penalised adjustment, and the `Adjustment` that gives it.

    P = mean[ ω η(X, A) (Y − ĝ) + ρ Σ_a η(X, a) (ĝ − g) ]

ω is ρ W / π, normalised in each structural cell. ĝ is g with the terms that ψ leaves out, and
with most of its shrinkage undone.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from flower_tfl.estimation.penalised.raking import rake, totals_by_cell
from flower_tfl.estimation.penalised.ridge_models import (
    WeightLimits,
    ridge_follow_up,
    ridge_regression,
    ridge_tilt,
)
from flower_tfl.estimation.penalised.ridge_outcome import RidgeFit, ridge_outcome
from flower_tfl.estimation.propensity import fit_propensity
from flower_tfl.estimation.samples.cells import Crosstab
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.site_fit import Adjustment, Nuisances, SiteFit
from flower_tfl.numerics.arrays import Floats, Integers, masked
from flower_tfl.numerics.chunked import in_chunks, tiled
from flower_tfl.numerics.per_row import mean
from flower_tfl.study.design import Part
from flower_tfl.study.factors import Factor


@dataclass(frozen=True, eq=False)
class PenalisedFit(SiteFit):
    """
    population  (m,) c ρ, with each subgroup at its share of the target
    omega       (m,) ω
    """

    psi: RidgeFit
    population: Floats
    omega: Floats

    @property
    def working(self) -> RidgeFit:
        """ĝ."""
        return self.psi.working or self.psi

    @property
    def errors(self) -> Floats:
        """(m,): Y − ĝ."""
        return self.working.debiased_errors


def penalised(limits: WeightLimits | None) -> Adjustment:
    return Adjustment(
        tilt=partial(ridge_tilt, limits),
        propensity=partial(fit_propensity, regress=ridge_regression),
        follow_up=ridge_follow_up,
        outcome=ridge_outcome,
        augment=partial(augment, limits),
        tilts_outcome=False,
    )


def augment(limits: WeightLimits | None, site: Designs, fitted: Nuisances) -> PenalisedFit:
    sample, psi, arms = site.sample, fitted.psi, len(site.sample.analysis.arms)
    assert isinstance(psi, RidgeFit)
    tables, working = site.cell_tables, psi.working or psi
    population = rake(fitted.c_rho[0], _subgroup_shares(site, tables, fitted.R))
    W = fitted.follow_up.W[0] if fitted.follow_up else 1
    margins = [(one.cell, totals_by_cell(one, population, arms)) for one in tables]
    omega = rake(population * W / fitted.propensity.in_data, margins)
    if limits and (few := limits.concentrated(omega)).any():  # ĝ alone adjusts in those cells
        omega = rake(np.where(few, rake(sample.shares * (W > 0), margins), omega), margins)

    residuals = in_chunks(omega[None]) * working.debiased_errors
    P = mean(residuals, site.eta)
    if (gaps := psi.gaps) is not None:
        P += mean(tiled(population, arms) * gaps, sample.every_arm(site.models["structural"]))
    P = masked(P, psi.solved & working.solved)
    return PenalisedFit(
        **vars(fitted), residuals=residuals, P=P, population=population, omega=omega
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
