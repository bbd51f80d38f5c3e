"""Evidence on the assumptions: balance, overlap, and covariate shift."""

from collections.abc import Mapping

import numpy as np

from flower_tfl.estimation.findings.records import (
    Balance,
    Characteristic,
    Diagnostics,
    ModelCheck,
    RiskCurves,
    Shift,
)
from flower_tfl.estimation.population import h_in_data
from flower_tfl.estimation.samples.designs import Crosstab, crosstab, grouped, is_categorical
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.target_fit import OwnFit, Target
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.protocol.messages import Answer
from flower_tfl.study.formula import Factor

# A site's baseline table by arm, and the balance between its arms. Nothing is withheld yet.


def in_each_arm(sample: Sample) -> Mask:
    """(arms, m)"""
    return np.array([sample.arm == arm for arm in range(len(sample.analysis.arms))])


def baseline_table(sample: Sample, with_outcome: bool) -> list[Characteristic]:
    study, members = sample.study, in_each_arm(sample)
    columns = [name for name in study.adjusters if name not in sample.lacking]
    if with_outcome:
        columns.append(study.outcome)
    if with_outcome and sample.analysis.follow_up == "time":
        columns.append(str(study.time))
    return [row for name in columns for row in _describe(sample, name, members)]


def balance_table(sample: Sample, weighted: Floats) -> list[Balance]:
    """`weighted` (arms, m) are the inverse probability weights in each arm."""
    arms = in_each_arm(sample) * sample.shares
    present = [name for name in sample.study.adjusters if name not in sample.lacking]
    return [row for name in present for row in _balance(sample, name, arms, weighted)]


def moments(design: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Means and variances (groups, columns) under each row of weights, of one variable's values."""
    if (gaps := np.isnan(design[0])).any():
        design, weights = np.where(gaps, 0, design), weights * ~gaps
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)  # an arm can be empty
    means = shares @ design.T
    variances = [
        (design - mean[:, None]) ** 2 @ row for mean, row in zip(means, shares, strict=True)
    ]
    return means, np.array(variances) * (np.ptp(design, axis=1) > 0)


def _describe(sample: Sample, column: str, members: Mask) -> list[Characteristic]:
    """`members` (arms, m) says who is in each arm. All but the counts use the sample weights."""
    if is_categorical(sample, Factor(column)):
        table = crosstab(sample, [sample.study.treatment, column])
        counts = table.counts.astype(int).reshape(len(members), -1)
        weights = np.bincount(table.cell, sample.shares, counts.size).reshape(counts.shape)
        shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return [
            Characteristic(
                column=column,
                level=level,
                counts=counts[:, index].tolist(),
                weighted_shares=[] if sample.weight is None else shares[:, index].tolist(),
            )
            for index, level in enumerate(table.labels[column])
        ]
    values = sample.columns[column]
    missing = (members & np.isnan(values)) @ sample.counts
    members = members & ~np.isnan(values)
    means, variances = moments(values[None], members * sample.shares)
    rows = members @ sample.counts
    sds = np.sqrt(variances[:, 0] * rows / np.maximum(rows - 1, 1))
    return [
        Characteristic(
            column=column,
            level=None,
            means=means[:, 0].tolist(),
            sds=sds.tolist(),
            missing=missing.astype(int).tolist() if missing.any() else [],
        )
    ]


def shown_columns(sample: Sample, column: str) -> slice:
    """The columns of a variable's profile that say something: of two levels, the second."""
    return slice(2 if len(sample.study.levels.get(column, ())) == 2 else 1, None)


def in_sds(gaps: Floats, variances: Floats) -> list[float | None]:
    return [
        float(gap / np.sqrt(variance)) if variance > 0 else None
        for gap, variance in zip(gaps, variances, strict=True)
    ]


def _balance(sample: Sample, column: str, arms: Floats, weighted: Floats) -> list[Balance]:
    model, shown = sample.study.profile([column]), shown_columns(sample, column)
    means, variances = moments(sample.unfilled(model)[shown], np.vstack([arms, weighted]))
    pooled = variances[: len(arms)].mean(axis=0)
    gaps = (
        one[1:] - one[0] for one in np.split(means, 2)
    )  # of the arms, the widest from the control
    before, after = (
        in_sds(np.take_along_axis(gap, np.abs(gap).argmax(0)[None], 0)[0], pooled) for gap in gaps
    )
    return [
        Balance(term=term, column=column, before=one, after=other)
        for term, one, other in zip(model.names[shown], before, after, strict=True)
    ]


# The target's risk over time in each arm, adjusted by weighting.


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


SCORE_BINS = 20


def diagnose(target: Target, checks: list[ModelCheck], unstable: bool) -> Diagnostics:
    """Nothing is withheld yet."""
    sample, study = target.sample, target.study
    members, has_outcomes = in_each_arm(sample), study.target_data == "all"
    return Diagnostics(
        min_cell=0,
        arm_rows=[int(arm @ sample.counts) for arm in members],
        outcome_mean=float(np.average(sample.outcome, weights=sample.shares * target.W))
        if (sample.shares * target.W).any()
        else None,
        outcome_sd=sample.outcome_sd(target.W) if has_outcomes else None,
        baseline=baseline_table(sample, has_outcomes),
        balance=balance(target),
        overlap=score_bins(target).counts.astype(int).reshape(len(members), -1).tolist()
        * bool(target.own),
        model_checks=checks,
        risk_curves=risk_curves(target),
        unstable_interval=unstable,
        population_means=_population_means(target),
    )


def _population_means(target: Target) -> dict[str, float]:
    if target.study.population == "all" or (means := target.request.means) is None:
        return {}
    tilting, lacking = target.sample.analysis.tilting, target.sample.lacking
    return {
        name: float(mean)
        for name, mean in zip(means.columns[1:], means.values[0, 1:], strict=True)
        if not any(factor.column in lacking for factor in tilting.term_of[name])
    }


def balance(target: Target) -> list[Balance]:
    """Empty if the target has no propensity scores."""
    return balance_table(target.sample, weights_by_arm(target, target.own)) if target.own else []


def score_bins(target: Target) -> Crosstab:
    """By arm, and by the probability of not being a control."""
    scores = (
        1 - target.own.propensity_scores[0] if target.own else np.zeros(len(target.sample.shares))
    )
    place = np.minimum((scores * SCORE_BINS).astype(int), SCORE_BINS - 1)
    return grouped(target.sample, place, ("",) * SCORE_BINS, by_arm=True)


def covariate_shifts(
    target: Target, answers: Mapping[str, Answer]
) -> tuple[list[str], dict[str, Shift]]:
    """Each source's means less the target's, in the target's SDs, before and after tilting."""
    sample, study = target.as_sent, target.study
    variables = study.model("tilting").variables
    profiles = {site: answer.profile for site, answer in answers.items() if answer.profile}
    if not profiles or not variables:
        return [], {}
    parts = study.profile(variables).parts
    shown = [
        index
        for index, column in enumerate(parts)
        for part in column
        if part.index + 1 >= shown_columns(sample, part.factor.column).start
    ]
    found = [
        moments(
            sample.unfilled(study.profile([name]))[shown_columns(sample, name)], sample.shares[None]
        )
        for name in variables
    ]
    mean, variance = (np.hstack(arrays)[0] for arrays in zip(*found, strict=True))
    is_level = np.array([parts[index][0].is_level for index in shown])
    names, shifts = [study.profile(variables).names[index] for index in shown], {}
    was_sent = np.array([name not in target.request.left_out for name in names])
    for site, profile in profiles.items():
        before, after = profile.of(names, np.nan)
        # A mean that was matched comes back rounded to three figures, or to a tenth of its SD.
        rounding = np.minimum(0.005 * np.abs(mean), 0.05 * np.sqrt(variance))
        after = np.where(np.abs(after - mean) <= rounding, mean, after)
        # For a level that the target lacks, the SD is pooled with the source's.
        spread = np.where(is_level & (variance == 0), before * (1 - before) / 2, variance)
        lacking = [*sample.lacking, *answers[site].lacking]
        spread = spread * [parts[index][0].factor.column not in lacking for index in shown]
        spread = spread * (was_sent & np.isfinite(before))
        shifts[site] = Shift(
            before=in_sds(before - mean, spread), after=in_sds(after - mean, spread)
        )
    return names, shifts
