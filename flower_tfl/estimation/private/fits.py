"""The noisy sums that a target and a source take, and each one's share of the budget."""

import math
from dataclasses import dataclass

import numpy as np

from flower_tfl.estimation.private.interface import NoisySums
from flower_tfl.estimation.private.marginals import Standardised, generate, noisy_marginals
from flower_tfl.estimation.private.means import count_patients
from flower_tfl.estimation.private.models import fit_outcome, fit_propensity, fit_tilt, widening
from flower_tfl.estimation.private.residuals import residual_regression
from flower_tfl.numerics.arrays import Floats
from flower_tfl.study.analysis import Analysis

CONFOUNDING = 0.15
"""In the outcome's SDs: the error of an arm's mean that is not adjusted at all. For a risk of a
half, that makes an odds ratio's about 1.8."""


@dataclass(frozen=True, eq=False)
class NoisyAnswer:
    """`delta` and its `covariance` stand for P_m. `confounding` is the SD of what noise leaves."""

    rows: float
    psi: Floats
    delta: Floats
    covariance: Floats
    confounding: float
    outcome_sd: float


def noisy_tilting_means(analysis: Analysis, sums: NoisySums) -> Floats:
    """The target's R."""
    model = analysis.tilting
    if not model.variables:
        return np.ones(1)
    means = count_patients(sums, share=0.05)
    like = generate(noisy_marginals(analysis.study, model.variables, means, share=0.21), [model])
    whole = like.standardised(model)
    t, bound = Standardised(model, whole.matrix[1:]), math.sqrt(whole.width - 1) + 1.5
    bound *= widening(means, bound, sums.left)
    noise = means.noise_sd(bound, sums.left)
    found = np.append(1, means.mean(t, bound, sums.left) / (1 + noise**2))
    R: Floats = like.rows.design(model) * like.weights @ (found @ whole(like.rows))
    return np.append(1, R[1:])


def noisy_answer(analysis: Analysis, site: str, R: Floats, sums: NoisySums) -> NoisyAnswer:
    study = analysis.study
    propensity, outcome = study.model("propensity", site), study.model("outcome", site)
    models = [analysis.tilting, propensity, outcome, analysis.within_arm]
    used = {study.outcome, study.treatment, *(name for one in models for name in one.variables)}

    means = count_patients(sums, share=0.02)
    about = noisy_marginals(study, sorted(used), means, share=0.10)
    like, arms = generate(about, models), about.shares[study.treatment]
    rho = fit_tilt(means, like.standardised(analysis.tilting), R, share=0.11)
    pi = fit_propensity(means, like.standardised(propensity), study.treatment, arms, share=0.16)
    g = fit_outcome(analysis, site, means, about, like, share=0.15)
    delta, covariance = residual_regression(analysis, means, like, rho, pi, g)

    # What g misses, times what the weights miss: noisy ones are cut, so that is more than π does.
    unadjusted = g.fit.shrinkage * min(2 * math.sqrt(pi.fit.shrinkage), 1)
    confounding = CONFOUNDING * g.sd * (unadjusted if about.is_settled else 1)
    return NoisyAnswer(
        means.patients * means.full_rows, g.psi, delta, covariance, confounding, g.sd
    )
