"""Evidence on the assumptions, before the target's rules withhold any of it.

`diagnose` gathers the target's. The sections are the baseline table, balance and overlap, curves of
risk, the sources' covariate shift, and the check of the working model. A source that describes its
patients makes its tables here too.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from flower_tfl.estimation.findings.effects import intervals
from flower_tfl.estimation.findings.records import (
    Balance,
    BinCheck,
    Characteristic,
    Diagnostics,
    JointTest,
    ModelCheck,
    RiskCurves,
    Shift,
)
from flower_tfl.estimation.population import Bins, bin_contrasts, h_in_data
from flower_tfl.estimation.samples.designs import Crosstab, crosstab, grouped, is_categorical
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.selection import NO_VARIANCE
from flower_tfl.estimation.structural import G
from flower_tfl.estimation.target_fit import OwnFit, Target
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.protocol.messages import Answer
from flower_tfl.study.formula import Factor

SCORE_BINS = 20
"""Of the histogram of propensity scores."""

CURVE_STEPS = 10
"""A curve's grid divides the horizon evenly, so that no time on it comes from a patient."""


def diagnose(target: Target, checks: list[ModelCheck], unstable: bool) -> Diagnostics:
    """The target's diagnostics. `unstable` says that its own interval cannot be trusted."""
    sample = target.sample
    members = in_each_arm(sample)
    has_outcomes = target.study.target_data == "all"
    weights = sample.shares * target.W
    overlap = []
    if target.own:
        overlap = score_bins(target).counts.astype(int).reshape(len(members), -1).tolist()
    return Diagnostics(
        min_cell=0,
        arm_rows=[int(arm @ sample.counts) for arm in members],
        outcome_mean=float(np.average(sample.outcome, weights=weights)) if weights.any() else None,
        outcome_sd=sample.outcome_sd(target.W) if has_outcomes else None,
        baseline=baseline_table(sample, has_outcomes),
        balance=balance(target),
        overlap=overlap,
        model_checks=checks,
        risk_curves=risk_curves(target),
        unstable_interval=unstable,
        population_means=_population_means(target),
    )


def in_each_arm(sample: Sample) -> Mask:
    """(arms, m): whether each row is in each arm."""
    return np.array([sample.arm == arm for arm in range(len(sample.analysis.arms))])


def _population_means(target: Target) -> dict[str, float]:
    """The request's means, if they describe the treated or the overlap population."""
    means = target.request.means
    if target.study.population == "all" or means is None:
        return {}
    term_of = target.sample.analysis.tilting.term_of
    return {
        name: float(mean)
        for name, mean in zip(means.columns[1:], means.values[0, 1:], strict=True)
        if not any(factor.column in target.sample.lacking for factor in term_of[name])
    }


# The baseline table


def baseline_table(sample: Sample, with_outcome: bool) -> list[Characteristic]:
    """Each covariate by arm, and then the outcome. All but the counts use the sample weights."""
    study = sample.study
    columns = [name for name in study.adjusters if name not in sample.lacking]
    if with_outcome:
        columns.append(study.outcome)
        if sample.analysis.follow_up == "time":
            columns.append(str(study.time))
    members = in_each_arm(sample)
    rows = []
    for column in columns:
        if is_categorical(sample, Factor(column)):
            rows += _describe_levels(sample, column)
        else:
            rows.append(_describe_amount(sample, column, members))
    return rows


def _describe_levels(sample: Sample, column: str) -> list[Characteristic]:
    table = crosstab(sample, [sample.study.treatment, column])
    counts = table.counts.astype(int).reshape(len(sample.analysis.arms), -1)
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


def _describe_amount(sample: Sample, column: str, members: Mask) -> Characteristic:
    """`members` (arms, m) says who is in each arm."""
    values = sample.columns[column]
    missing = (members & np.isnan(values)) @ sample.counts
    recorded = members & ~np.isnan(values)
    means, variances = _means_and_variances(values[None], recorded * sample.shares)
    rows = recorded @ sample.counts
    sds = np.sqrt(variances[:, 0] * rows / np.maximum(rows - 1, 1))
    return Characteristic(
        column=column,
        level=None,
        means=means[:, 0].tolist(),
        sds=sds.tolist(),
        missing=missing.astype(int).tolist() if missing.any() else [],
    )


def _means_and_variances(design: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """(groups, columns) each: of one variable's columns, under each row of weights (groups, m)."""
    is_missing = np.isnan(design[0])
    if is_missing.any():
        design = np.where(is_missing, 0, design)
        weights = weights * ~is_missing
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)  # an arm can be empty
    means = shares @ design.T
    variances = [
        (design - mean[:, None]) ** 2 @ row for mean, row in zip(means, shares, strict=True)
    ]
    varies = np.ptp(design, axis=1) > 0  # rounding would leave a constant column some variance
    return means, np.array(variances) * varies


# Balance and overlap


def weights_by_arm(target: Target, fit: OwnFit) -> Floats:
    """(arms, m): the inverse probability weights c h / π, and 0 for a row of another arm."""
    sample = target.sample
    pi = np.maximum(fit.propensity_scores, target.study.clip or 1e-100)
    h = h_in_data(target.population, fit.propensity_scores[-1])
    return np.asarray(in_each_arm(sample) * sample.shares * h / pi)


def balance(target: Target) -> list[Balance]:
    """The target's balance table; empty if it has no propensity scores."""
    return balance_table(target.sample, weights_by_arm(target, target.own)) if target.own else []


def balance_table(sample: Sample, weighted: Floats) -> list[Balance]:
    """Each covariate's balance. `weighted` (arms, m) are the inverse probability weights."""
    unweighted = in_each_arm(sample) * sample.shares
    columns = [name for name in sample.study.adjusters if name not in sample.lacking]
    return [row for column in columns for row in _balance(sample, column, unweighted, weighted)]


def _balance(sample: Sample, column: str, unweighted: Floats, weighted: Floats) -> list[Balance]:
    """Both differences are in the same SD: the unweighted one, pooled over the arms."""
    arms = len(unweighted)
    model = sample.study.profile([column])
    shown = _shown_columns(sample, column)
    design = sample.unfilled(model)[shown]
    means, variances = _means_and_variances(design, np.vstack([unweighted, weighted]))
    pooled_variances = variances[:arms].mean(axis=0)
    all_before = _in_sds(_widest_from_control(means[:arms]), pooled_variances)
    all_after = _in_sds(_widest_from_control(means[arms:]), pooled_variances)
    return [
        Balance(term=term, column=column, before=before, after=after)
        for term, before, after in zip(model.names[shown], all_before, all_after, strict=True)
    ]


def _widest_from_control(means: Floats) -> Floats:
    """(columns,) from (arms, columns): the largest of the arms' differences from the control."""
    differences = means[1:] - means[0]
    widest = np.abs(differences).argmax(axis=0)
    return np.asarray(differences[widest, np.arange(len(widest))])


def _shown_columns(sample: Sample, column: str) -> slice:
    """Of a variable's profile, all but the intercept; and of two levels, only the second."""
    has_two_levels = len(sample.study.levels.get(column, ())) == 2
    return slice(2 if has_two_levels else 1, None)


def _in_sds(differences: Floats, variances: Floats) -> list[float | None]:
    """Standardised differences; None where there is no variance."""
    return [
        float(difference / np.sqrt(variance)) if variance > 0 else None
        for difference, variance in zip(differences, variances, strict=True)
    ]


def score_bins(target: Target) -> Crosstab:
    """The target's rows by arm, and by their probability of not being a control."""
    scores = np.zeros(len(target.sample.shares))
    if target.own:
        scores = 1 - target.own.propensity_scores[0]
    bin_of_row = np.minimum((scores * SCORE_BINS).astype(int), SCORE_BINS - 1)
    return grouped(target.sample, bin_of_row, ("",) * SCORE_BINS, by_arm=True)


# The target's risk over time in each arm, adjusted by weighting


def risk_curves(target: Target) -> RiskCurves | None:
    """Each event counts W / π. With no covariates this is Kaplan–Meier, or Aalen–Johansen."""
    sample = target.sample
    horizon = target.study.horizon
    if horizon is None or target.own is None:
        return None
    grid = np.linspace(0, horizon, CURVE_STEPS + 1)
    time, event = times_and_events(sample)
    members = in_each_arm(sample)
    weights = weights_by_arm(target, target.own) * target.W
    risks = [np.zeros(len(members))]
    risks += [weights @ (event & (time <= end)) / weights.sum(axis=1) for end in grid[1:]]
    at_risk = [members @ (sample.counts * followed(sample, end)) for end in grid]
    return RiskCurves(
        times=grid.tolist(),
        risks=np.transpose(risks).tolist(),
        at_risk=np.transpose(at_risk).astype(int).tolist(),
    )


def times_and_events(sample: Sample) -> tuple[Floats, Mask]:
    """Each row's time, and whether it ends in the event that the study's measure counts."""
    study = sample.study
    status = sample.columns[study.outcome]
    is_event = status > 0 if study.measure == "rmst" else status == 1
    return sample.columns[str(study.time)], is_event


def followed(sample: Sample, until: float) -> Mask:
    """The rows that are still at risk once that time's events are counted. At 0, all are."""
    time = sample.columns[str(sample.study.time)]
    is_censored = sample.columns[sample.study.outcome] == 0
    at_risk: Mask = (time > until) | ((time == until) & is_censored) | (until == 0)
    return at_risk


# Covariate shift


def covariate_shifts(
    target: Target, answers: Mapping[str, Answer]
) -> tuple[list[str], dict[str, Shift]]:
    """The terms, and each source's means of them less the target's, in the target's SDs."""
    sample = target.as_sent
    study = target.study
    variables = study.model("tilting").variables
    profiles = {site: answer.profile for site, answer in answers.items() if answer.profile}
    if not profiles or not variables:
        return [], {}

    model = study.profile(variables)
    shown = {
        name: part
        for name, parts in zip(model.names, model.parts, strict=True)
        for part in parts
        if part.index + 1 >= _shown_columns(sample, part.factor.column).start
    }
    terms = list(shown)
    is_level = np.array([part.is_level for part in shown.values()])
    was_sent = np.array([term not in target.request.left_out for term in terms])
    mean, variance = _profile_of(sample, variables)

    shifts = {}
    for site, profile in profiles.items():
        before, after = profile.of(terms, np.nan)
        # A mean that was matched comes back rounded to three figures, or to a tenth of its SD.
        rounding = np.minimum(0.005 * np.abs(mean), 0.05 * np.sqrt(variance))
        after = np.where(np.abs(after - mean) <= rounding, mean, after)
        # For a level that the target lacks, the variance is pooled with the source's.
        scale = np.where(is_level & (variance == 0), before * (1 - before) / 2, variance)
        lacking = [*sample.lacking, *answers[site].lacking]
        is_recorded = np.array([part.factor.column not in lacking for part in shown.values()])
        scale = scale * (is_recorded & was_sent & np.isfinite(before))
        shifts[site] = Shift(
            before=_in_sds(before - mean, scale), after=_in_sds(after - mean, scale)
        )
    return terms, shifts


def _profile_of(sample: Sample, variables: Sequence[str]) -> tuple[Floats, Floats]:
    """The means and the variances of the variables' shown columns, over all the sample's rows."""
    means = []
    variances = []
    for name in variables:
        design = sample.unfilled(sample.study.profile([name]))[_shown_columns(sample, name)]
        mean, variance = _means_and_variances(design, sample.shares[None])
        means.append(mean[0])
        variances.append(variance[0])
    return np.concatenate(means), np.concatenate(variances)


# The working model against doubly robust effects that assume no shape, on the same replicates


def check_model(target: Target, own: Uncertain) -> list[ModelCheck]:
    """A check for each continuous modifier. `own` is the estimate of `target_only`."""
    if not target.bins or not target.own:
        return []
    all_modelled, all_shares = _modelled_effects(target, own)
    checks = []
    start = 0
    for bins in target.bins:
        labels = _bin_labels(target.sample, bins)
        span = slice(start, start + len(labels))
        start = span.stop
        sums = target.own.bin_effects.draws[:, span]
        modelled = all_modelled[:, span]
        shares = all_shares[:, span]
        robust = Uncertain(sums / shares, None, own.max_df)
        # Sums, not means: the equations tie the sums together exactly, which the rank then shows.
        misfit = Uncertain(sums - modelled, None, own.max_df)
        if not (robust + misfit).has_interval:
            continue
        modelled_means = modelled[0] / shares[0]
        rows = [
            BinCheck(label=label, robust=interval, modelled=mean)
            for label, interval, mean in zip(labels, intervals(robust), modelled_means, strict=True)
        ]
        test = misfit.test(NO_VARIANCE * np.trace(Uncertain(sums).covariance))
        checks.append(ModelCheck(modifier=bins.modifier, bins=rows, test=JointTest(**vars(test))))
    return checks


def _bin_labels(sample: Sample, bins: Bins) -> list[str]:
    arms = sample.analysis.arms
    if len(arms) <= 2:
        return list(bins.labels)
    return [f"{arm}, {label}" for arm in arms[1:] for label in bins.labels]


def _modelled_effects(target: Target, own: Uncertain) -> tuple[Floats, Floats]:
    """(B + 1, bins) each: the working model's effect in a bin times its share, and that share."""
    sample = target.population
    link = target.sample.analysis.link
    eta = sample.every_arm(sample.analysis.structural)
    contrasts = bin_contrasts(sample, target.bins)
    members = np.sum(sample.by_arm(np.maximum(contrasts, 0)), axis=0)
    beta = own.draws @ target.structural.to_beta

    slopes = None
    if target.structural.is_first_order:  # as β's replicates are, so these must be too
        weights = np.tile(sample.shares, len(sample.analysis.arms))
        slopes = eta * (weights * link.variance(link.mean(beta[0] @ eta))) @ contrasts.T

    def block(positions: slice, c: Floats) -> dict[str, Floats]:
        if slopes is None:
            modelled = G(sample, c, link, beta[positions], eta, contrasts)
        else:
            modelled = G(sample, c, link, np.tile(beta[0], (len(c), 1)), eta, contrasts)
            modelled += (beta[positions] - beta[0]) @ slopes
        shares = c @ members.T
        return {"modelled": modelled, "shares": np.where(shares > 0, shares, np.nan)}

    arrays = sample.replicate("Checking the model", block)
    return arrays["modelled"], arrays["shares"]
