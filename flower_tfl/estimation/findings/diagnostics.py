"""Evidence on the assumptions: balance, overlap, and covariate shift."""

from collections.abc import Mapping

import numpy as np

from flower_tfl.estimation.findings.baseline import (
    balance_table,
    baseline_table,
    in_each_arm,
    in_sds,
    moments,
    shown_columns,
)
from flower_tfl.estimation.findings.records import (
    Balance,
    Diagnostics,
    ModelCheck,
    Shift,
)
from flower_tfl.estimation.findings.risk_curves import risk_curves, weights_by_arm
from flower_tfl.estimation.prepared_target import Target
from flower_tfl.estimation.samples.cells import Crosstab, grouped
from flower_tfl.protocol.messages import Answer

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
