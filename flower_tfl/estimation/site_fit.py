"""What every site fits, the target and the sources alike: ρ, π, g and P. The paper's Steps 1 and 2.

`c` (b, m) holds the case weights of b replicates, each summing to 1, so that `mean(c * x, η)` is
the paper's n⁻¹ Σ_i η_i x_i in every replicate. Replicate 0 is the data as they are.
"""

from dataclasses import dataclass
from typing import final

import numpy as np

from flower_tfl.estimation.follow_up import FollowUp, fit_follow_up
from flower_tfl.estimation.propensity import Propensity, fit_propensity
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.fits import Fit
from flower_tfl.numerics.arrays import Floats, masked
from flower_tfl.numerics.families import LOG
from flower_tfl.numerics.per_row import PerRow, mean, predicted, reweigh

VANISHED = 1e-11
"""Where the target lacks a level, its rows' weights only tend to 0. Below this they are 0."""


@final
@dataclass(frozen=True)
class Tilt:
    """`weights` (b, m) is c · ρ, or plain c where α has no solution."""

    alpha: Fit
    weights: Floats
    effective_n: Floats


@final
@dataclass(frozen=True)
class SiteFit:
    """`residuals` is c ρ W (Y − g) / π, and `P` (b, k) is masked where a fit failed."""

    tilt: Tilt | None
    propensity: Propensity
    follow_up: FollowUp | None
    psi: Fit
    residuals: PerRow
    P: Floats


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
    sample, Y, z = site.sample, site.sample.outcome, site.bases["outcome"]

    tilt = None if R is None else fit_tilt(site, c, R, start and start.tilt)
    c_rho = c if tilt is None else tilt.weights

    propensity = (
        untilted.propensity if untilted else fit_propensity(site, c, start and start.propensity)
    )
    pi = propensity.pi

    follow_up = (
        untilted.follow_up if untilted else fit_follow_up(site, c, start and start.follow_up)
    )
    c_rho_W = c_rho if follow_up is None else c_rho * follow_up.W  # in the paper, W = 1

    psi = sample.regress(sample.analysis.kind.family, z, Y, c_rho_W, start and start.psi)
    Y_less_g = psi.residuals

    residuals = c_rho_W * (Y_less_g / pi)
    P = mean(residuals, site.eta)  # equation (3): P_m = mean[ρ W η(X, A) (Y − g) / π]

    fits = (*propensity.gamma, psi, tilt and tilt.alpha, follow_up)
    sound = np.all([fit.solved for fit in fits if fit], axis=0) & sample.has_every_arm(c_rho_W)
    return SiteFit(tilt, propensity, follow_up, psi, residuals, masked(P, sound))


def fit_tilt(site: Designs, c: Floats, R: Floats, start: Tilt | None = None) -> Tilt:
    """The density ratio ρ = exp(α't), where α solves mean[ρ t(X)] = R."""
    t = site.bases["tilting"]
    alpha = site.sample.match(LOG, t, R, c, start and start.alpha)
    solved = np.where(alpha.solved[:, None], alpha.theta, 0)
    rho = predicted(LOG, solved, t.columns, alpha.solution.last_pass)
    c_rho, mean_square = reweigh(c, rho, site.sample.weight)
    for b in np.flatnonzero(alpha.solved & ~alpha.solution.regular):
        c_rho[b, c_rho[b] < VANISHED] = 0
    return Tilt(alpha, c_rho, effective_n=site.sample.rows / mean_square)
