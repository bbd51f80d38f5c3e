"""Evidence on the assumptions: balance, overlap, covariate shift and the working model."""

import numpy as np

from flower_tfl.gate.rules import is_thin
from flower_tfl.method.findings import (
    Balance,
    BinCheck,
    Characteristic,
    Diagnostics,
    Interval,
    JointTest,
    ModelCheck,
    Shift,
)
from flower_tfl.method.selection import NO_VARIANCE, has_enough
from flower_tfl.method.structural import G
from flower_tfl.numerics.arrays import Floats, covariance, freedom
from flower_tfl.numerics.inference import wald_test
from flower_tfl.protocol.messages import Matrix
from flower_tfl.samples.cells import crosstab, is_categorical
from flower_tfl.samples.sample import Sample
from flower_tfl.steps.target import Target, bin_contrasts
from flower_tfl.study.factors import Factor

SCORE_BINS = 20


def diagnose(target: Target, own: Floats | None) -> Diagnostics:
    """`own` is `target_only` in every replicate."""
    sample, study = target.sample, target.study
    arms = np.stack([1 - sample.arm, sample.arm]) * sample.counts
    received = np.where(sample.arm == 1, target.scores, 1 - target.scores)
    weighted = arms / np.maximum(received, max(study.clip, 1e-100))
    place = np.minimum((target.scores * SCORE_BINS).astype(int), SCORE_BINS - 1)
    outcome = target.table.columns[study.outcome]
    return Diagnostics(
        min_cell=target.policy.min_cell,
        arm_rows=[int(arm.sum()) for arm in arms],
        outcome_mean=float(outcome.mean()),
        outcome_sd=float(outcome.std(ddof=1)),
        baseline=[
            row
            for name in (*study.adjusters, study.outcome)
            for row in _describe(target, name, arms)
        ],
        balance=[row for name in study.adjusters for row in _balance(sample, name, arms, weighted)],
        overlap=[_withheld(target, np.bincount(place, arm, SCORE_BINS), False) for arm in arms],
        model_checks=[] if own is None else _check_model(target, own),
    )


def _withheld(target: Target, counts: np.ndarray, with_complement: bool = True) -> list[int | None]:
    """Hide thin counts; if just one, the next smallest too, lest the total give it away."""
    hide = is_thin(counts, target.policy)
    if with_complement and hide.sum() == 1:
        hide[np.where(hide | (counts == 0), np.inf, counts).argmin()] = True
    return [None if hidden else int(count) for count, hidden in zip(counts, hide, strict=True)]


def _moments(design: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Means and variances (groups, columns) under each row of weights."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    means = shares @ design.T
    variances = [
        (design - mean[:, None]) ** 2 @ row for mean, row in zip(means, shares, strict=True)
    ]
    return means, np.array(variances) * (np.ptp(design, axis=1) > 0)


def _describe(target: Target, column: str, arms: Floats) -> list[Characteristic]:
    sample = target.sample
    if is_categorical(sample, Factor(column)):
        table = crosstab(sample, [sample.study.treatment, column])
        control, treated = (_withheld(target, row) for row in table.counts.reshape(2, -1))
        return [
            Characteristic(column=column, level=level, counts=list(counts))
            for level, *counts in zip(table.labels[column], control, treated, strict=True)
        ]
    means, variances = _moments(sample.columns[column][None], arms)
    rows = arms.sum(axis=1)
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
    means, variances = _moments(sample.design(model)[shown], np.vstack([arms, weighted]))
    pooled = variances[:2].mean(axis=0)
    before, after = _in_sds(means[1] - means[0], pooled), _in_sds(means[3] - means[2], pooled)
    return [
        Balance(term=term, before=one, after=other)
        for term, one, other in zip(model.names[shown], before, after, strict=True)
    ]


def covariate_shifts(
    target: Target, profiles: dict[str, Matrix]
) -> tuple[list[str], dict[str, Shift]]:
    """Each source's means less the target's, in the target's SDs, before and after tilting."""
    sample, study = target.sample, target.study
    variables = study.model("tilting").variables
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
        _moments(sample.design(study.profile([name]))[_shown(sample, name)], sample.shares[None])
        for name in variables
    ]
    mean, variance = (np.hstack(arrays)[0] for arrays in zip(*moments, strict=True))
    is_level = np.array([parts[index][0].is_level for index in shown])
    shifts = {}
    for site, profile in profiles.items():
        before, after = profile.values[:, shown]
        # For a level that the target lacks, the SD is pooled with the source's.
        spread = np.where(is_level & (variance == 0), before * (1 - before) / 2, variance)
        shifts[site] = Shift(
            before=_in_sds(before - mean, spread), after=_in_sds(after - mean, spread)
        )
    return [study.profile(variables).names[index] for index in shown], shifts


def _check_model(target: Target, own: Floats) -> list[ModelCheck]:
    """The working model against doubly robust effects that assume no shape, on the same draws."""
    sample = target.sample
    if not target.bins:
        return []
    design = sample.every_arm(sample.analysis.structural)
    onto, beta = bin_contrasts(sample, target.bins), own @ target.structural.to_beta

    def block(positions: slice, weights: Floats) -> dict[str, Floats]:
        modelled = G(sample, weights, sample.analysis.link, beta[positions], design, onto)
        shares = weights @ np.abs(onto[:, : len(sample.arm)]).T
        return {"modelled": modelled, "shares": np.where(shares > 0, shares, np.nan)}

    arrays = sample.replicate("Checking the model", block)
    checks, start = [], 0
    for bins in target.bins:
        span = slice(start, start := start + len(bins.labels))
        robust = (target.bin_effects / arrays["shares"])[:, span]
        # Sums, not means: the equations tie the sums together exactly, which the rank then shows.
        gap = (target.bin_effects - arrays["modelled"])[:, span]
        if not has_enough(robust + gap):
            continue
        spread = covariance(gap[1:])
        floor = NO_VARIANCE * np.trace(covariance(target.bin_effects[1:, span]))
        errors = np.sqrt(np.diag(covariance(robust[1:])))
        modelled = (arrays["modelled"] / arrays["shares"])[0, span]
        rows = [
            BinCheck(label=label, robust=Interval(estimate=value, std_error=error), modelled=model)
            for label, value, error, model in zip(
                bins.labels, robust[0], errors, modelled, strict=True
            )
        ]
        test = JointTest(**vars(wald_test(gap[0], spread, floor, freedom(gap[1:]))))
        checks.append(ModelCheck(modifier=bins.modifier, bins=rows, test=test))
    return checks
