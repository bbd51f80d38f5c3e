"""The target's risk over time in each arm, adjusted by weighting."""

import numpy as np

from flower_tfl.estimation.findings.records import RiskCurves
from flower_tfl.estimation.population import h_in_data
from flower_tfl.estimation.prepared_target import OwnFit, Target
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats, Mask

STEPS = 10
"""The grid divides the horizon evenly, so that no time on it comes from a patient."""


def times_and_events(sample: Sample) -> tuple[Floats, Mask]:
    """Each row's time, and whether it ends in the event that the study's measure counts."""
    study, code = sample.study, sample.columns[sample.study.outcome]
    return sample.columns[str(study.time)], code > 0 if study.measure == "rmst" else code == 1


def followed(sample: Sample, until: float) -> Mask:
    """Still at risk once that time's events are counted, as the curve counts them. At 0, all."""
    time, code = sample.columns[str(sample.study.time)], sample.columns[sample.study.outcome]
    at_risk: Mask = (time > until) | ((time == until) & (code == 0)) | (until == 0)
    return at_risk


def weights_by_arm(target: Target, fit: OwnFit) -> Floats:
    """(arms, m): the inverse probability weights c h / π, and 0 for a row of another arm."""
    sample, pi = target.sample, np.maximum(fit.propensity_scores, target.study.clip or 1e-100)
    members = np.array([sample.arm == arm for arm in range(len(pi))])
    return np.asarray(
        members * sample.shares * h_in_data(target.population, fit.propensity_scores[-1]) / pi
    )


def risk_curves(target: Target) -> RiskCurves | None:
    """Each event counts W / π. With no covariates this is Kaplan–Meier, or Aalen–Johansen."""
    sample, study = target.sample, target.study
    if study.horizon is None or target.own is None:
        return None
    grid, (time, event) = np.linspace(0, study.horizon, STEPS + 1), times_and_events(sample)
    members = np.array([sample.arm == arm for arm in range(len(sample.analysis.arms))])
    weights = weights_by_arm(target, target.own) * target.W
    risks = [weights @ (event & (time <= end)) / weights.sum(axis=1) for end in grid[1:]]
    at_risk = [members @ (sample.counts * followed(sample, end)) for end in grid]
    return RiskCurves(
        times=grid.tolist(),
        risks=np.transpose([0 * risks[0], *risks]).tolist(),
        at_risk=np.transpose(at_risk).astype(int).tolist(),
    )
