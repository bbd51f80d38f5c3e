"""Evidence on the assumptions: balance, overlap, and covariate shift."""

from collections.abc import Mapping

import numpy as np

from flower_tfl.estimation.findings.records import (
    Balance,
    Characteristic,
    Diagnostics,
    ModelCheck,
    Shift,
)
from flower_tfl.estimation.findings.risk_curves import risk_curves, weights_by_arm
from flower_tfl.estimation.prepared_target import Target
from flower_tfl.estimation.samples.cells import Crosstab, crosstab, grouped, is_categorical
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.protocol.messages import Answer
from flower_tfl.study.factors import Factor

SCORE_BINS = 20


def diagnose(target: Target, checks: list[ModelCheck], unstable: bool) -> Diagnostics:
    """Nothing is withheld yet."""
    sample, study = target.sample, target.study
    members = np.array([sample.arm == arm for arm in range(len(sample.analysis.arms))])
    has_outcomes = study.target_data == "all"
    present = [name for name in study.adjusters if name not in sample.lacking]
    described = (
        *present,
        *[study.outcome] * has_outcomes,
        *[str(study.time)] * (has_outcomes and sample.analysis.follow_up == "time"),
    )
    return Diagnostics(
        min_cell=0,
        arm_rows=[int(arm @ sample.counts) for arm in members],
        outcome_mean=float(np.average(sample.outcome, weights=sample.shares * target.W))
        if (sample.shares * target.W).any()
        else None,
        outcome_sd=sample.outcome_sd(target.W) if has_outcomes else None,
        baseline=[row for name in described for row in _describe(sample, name, members)],
        balance=balance(target),
        overlap=score_bins(target).counts.astype(int).reshape(len(members), -1).tolist()
        * bool(target.own),
        model_checks=checks,
        risk_curves=risk_curves(target),
        unstable_interval=unstable,
    )


def balance(target: Target) -> list[Balance]:
    """Empty if the target has no propensity scores."""
    sample, study = target.sample, target.study
    if target.own is None:
        return []
    arms = np.array([sample.arm == arm for arm in range(len(sample.analysis.arms))]) * sample.shares
    weighted = weights_by_arm(target, target.own)
    present = [name for name in study.adjusters if name not in sample.lacking]
    return [row for name in present for row in _balance(sample, name, arms, weighted)]


def score_bins(target: Target) -> Crosstab:
    """By arm, and by the probability of not being a control."""
    scores = (
        1 - target.own.propensity_scores[0] if target.own else np.zeros(len(target.sample.shares))
    )
    place = np.minimum((scores * SCORE_BINS).astype(int), SCORE_BINS - 1)
    return grouped(target.sample, place, ("",) * SCORE_BINS, by_arm=True)


def _moments(design: Floats, weights: Floats) -> tuple[Floats, Floats]:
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
    members = members & ~np.isnan(values)
    means, variances = _moments(values[None], members * sample.shares)
    rows = members @ sample.counts
    sds = np.sqrt(variances[:, 0] * rows / np.maximum(rows - 1, 1))
    return [Characteristic(column=column, level=None, means=means[:, 0].tolist(), sds=sds.tolist())]


def _shown(sample: Sample, column: str) -> slice:
    """The columns of a variable's profile that say something: of two levels, the second."""
    return slice(2 if len(sample.study.levels.get(column, ())) == 2 else 1, None)


def _in_sds(gaps: Floats, variances: Floats) -> list[float | None]:
    return [
        float(gap / np.sqrt(variance)) if variance > 0 else None
        for gap, variance in zip(gaps, variances, strict=True)
    ]


def _balance(sample: Sample, column: str, arms: Floats, weighted: Floats) -> list[Balance]:
    model, shown = sample.study.profile([column]), _shown(sample, column)
    means, variances = _moments(sample.unfilled(model)[shown], np.vstack([arms, weighted]))
    pooled = variances[: len(arms)].mean(axis=0)
    gaps = (
        one[1:] - one[0] for one in np.split(means, 2)
    )  # of the arms, the widest from the control
    before, after = (
        _in_sds(np.take_along_axis(gap, np.abs(gap).argmax(0)[None], 0)[0], pooled) for gap in gaps
    )
    return [
        Balance(term=term, column=column, before=one, after=other)
        for term, one, other in zip(model.names[shown], before, after, strict=True)
    ]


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
        if part.index + 1 >= _shown(sample, part.factor.column).start
    ]
    moments = [
        _moments(sample.unfilled(study.profile([name]))[_shown(sample, name)], sample.shares[None])
        for name in variables
    ]
    mean, variance = (np.hstack(arrays)[0] for arrays in zip(*moments, strict=True))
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
            before=_in_sds(before - mean, spread), after=_in_sds(after - mean, spread)
        )
    return names, shifts
