"""What every site fits, the target and the sources alike: ρ, π, g and P. The paper's Steps 1 and 2.

`c` (b, m) holds the case weights of b replicates, each summing to 1, so that `mean(c * x, η)` is
the paper's n⁻¹ Σ_i η_i x_i in every replicate. Replicate 0 is the data as they are.
"""

from dataclasses import dataclass
from typing import final

import numpy as np

from flower_tfl.estimation.nuisances import FollowUp, Propensity, fit_follow_up, fit_propensity
from flower_tfl.estimation.samples.compute import Fit
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.numerics.arrays import Floats, masked
from flower_tfl.numerics.chunked import in_chunks, mean, predicted, reweigh
from flower_tfl.numerics.families import LOG

VANISHED = 1e-11
"""Where the target lacks a level, its rows' weights only tend to 0. Below this they are 0."""


@final
@dataclass(frozen=True)
class Tilt:
    """`weights` (b, m) is c · ρ, or plain c where α has no solution."""

    alpha: Fit
    weights: Floats
    effective_n: Floats


@dataclass(frozen=True, eq=False)
class Nuisances:
    """The models that P needs. Without R there is no tilt, and `c_rho` is c."""

    R: Floats | None
    c_rho: Floats
    tilt: Tilt | None
    propensity: Propensity
    follow_up: FollowUp | None
    psi: Fit


@dataclass(frozen=True, eq=False)
class SiteFit(Nuisances):
    """`residuals` is c ρ W (Y − g) / π, and `P` (b, k) is masked where a fit failed."""

    residuals: Floats
    P: Floats


def fit_tilt(site: Designs, c: Floats, R: Floats, start: Tilt | None = None) -> Tilt:
    """The density ratio ρ = exp(α't), where α solves mean[ρ t(X)] = R."""
    t = site.bases["tilting"]
    alpha = site.sample.match(LOG, t, R, c, start.alpha if start else None)
    solved = np.where(alpha.solved[:, None], alpha.theta, 0)
    rho = predicted(LOG, solved, t.columns, alpha.solution.last_pass)
    c_rho, mean_square = reweigh(c, rho, site.sample.weight)
    for b in np.flatnonzero(alpha.solved & ~alpha.solution.regular):
        c_rho[b, c_rho[b] < VANISHED] = 0
    return Tilt(alpha, c_rho, effective_n=site.sample.rows / mean_square)


def fit_outcome(site: Designs, c_rho: Floats, W: Floats | None, start: Fit | None = None) -> Fit:
    """g(X, A; ψ): a GLM, weighted by ρ."""
    sample = site.sample
    weights = c_rho if W is None else c_rho * W
    z = site.bases["outcome"]
    return sample.regress(sample.analysis.kind.family, z, sample.outcome, weights, start)


def augment(site: Designs, fitted: Nuisances) -> SiteFit:
    """The augmentation term P, from the fitted models."""
    follow_up = fitted.follow_up
    pi = fitted.propensity.pi
    psi = fitted.psi
    c_rho_W = in_chunks(fitted.c_rho) * follow_up.W if follow_up else fitted.c_rho
    residuals = c_rho_W * (psi.residuals / pi)
    P = mean(residuals, site.eta)  # equation (3): P_m = mean[ρ W η(X, A) (Y − g) / π]

    fits = (*fitted.propensity.gamma, psi, fitted.tilt.alpha if fitted.tilt else None, follow_up)
    solved = np.all([fit.solved for fit in fits if fit], axis=0)
    sound = solved & site.sample.has_every_arm(c_rho_W)
    return SiteFit(**vars(fitted), residuals=residuals, P=masked(P, sound))


def fit_site(
    site: Designs,
    c: Floats,
    R: Floats | None = None,
    start: SiteFit | None = None,
    untilted: SiteFit | None = None,
) -> SiteFit:
    """P_m of equation (3), given the target's means R. Without them ρ = 1, which gives P_1.

    `start` only saves time, and so does `untilted`, the same replicates' fit without R.
    """
    if untilted:
        propensity = untilted.propensity
        follow_up = untilted.follow_up
    else:
        propensity = fit_propensity(site, c, start.propensity if start else None)
        follow_up = fit_follow_up(site, c, start.follow_up if start else None)
    W = follow_up.W if follow_up else None

    tilt = None if R is None else fit_tilt(site, c, R, start.tilt if start else None)
    c_rho = c if tilt is None else tilt.weights

    psi = fit_outcome(site, c_rho, W, start.psi if start else None)
    return augment(site, Nuisances(R, c_rho, tilt, propensity, follow_up, psi))
