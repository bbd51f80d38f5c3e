"""P under penalised adjustment, and the `Adjustment` that gives it.

    P = mean[ ω η(X, A) (Y − ĝ) + ρ Σ_a η(X, a) (ĝ − g) ]

ω is ρ W / π, normalised in each structural cell. ĝ is g with the terms that ψ leaves out.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from flower_tfl.estimation.penalised.raking import in_every_arm, rake, structural_tables
from flower_tfl.estimation.penalised.ridge_models import (
    Allowed,
    RidgeFit,
    ridge_follow_up,
    ridge_outcome,
    ridge_regression,
    ridge_tilt,
)
from flower_tfl.estimation.propensity import fit_propensity
from flower_tfl.estimation.samples.cells import Crosstab
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.site_fit import Adjustment, Nuisances, SiteFit
from flower_tfl.numerics.arrays import Floats, Integers, masked
from flower_tfl.study.design import Part
from flower_tfl.study.factors import Factor


@dataclass(frozen=True, eq=False)
class PenalisedFit(SiteFit):
    """
    population  (m,) c ρ, with each subgroup at its share of the target
    omega       (m,) ω
    errors      (m,) Y − ĝ
    """

    psi: RidgeFit
    tables: list[Crosstab]
    population: Floats
    omega: Floats
    errors: Floats

    @property
    def working(self) -> RidgeFit:
        """ĝ."""
        return self.psi.working or self.psi


def penalised(allowed: Allowed | None) -> Adjustment:
    return Adjustment(
        tilt=partial(ridge_tilt, allowed),
        propensity=partial(fit_propensity, regress=ridge_regression),
        follow_up=ridge_follow_up,
        outcome=ridge_outcome,
        augment=augment,
        tilts_outcome=False,
    )


def augment(site: Designs, fitted: Nuisances) -> PenalisedFit:
    sample, psi, arms = site.sample, fitted.psi, len(site.sample.analysis.arms)
    assert isinstance(psi, RidgeFit)
    tables = structural_tables(sample)
    population = rake(fitted.c_rho[0], _subgroup_shares(site, tables, fitted.R))
    everywhere = np.tile(population, arms)
    omega = (
        population / fitted.propensity.in_data * (fitted.follow_up.W[0] if fitted.follow_up else 1)
    )
    totals = [np.bincount(in_every_arm(one, arms), everywhere, len(one.counts)) for one in tables]
    omega = rake(
        omega, [(one.cell, total * 1.0) for one, total in zip(tables, totals, strict=True)]
    )

    g = (psi.working or psi).predictions()
    errors = sample.outcome - g[: len(omega)]
    P = site.eta @ (omega * errors)
    if psi.working:
        P += sample.every_arm(site.models["structural"]) @ (everywhere * (g - psi.predictions()))
    return PenalisedFit(
        **vars(fitted),
        residuals=(omega * errors)[None],
        P=masked(P[None], psi.solved & (psi.working or psi).solved),
        tables=tables,
        population=population,
        omega=omega,
        errors=errors,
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
