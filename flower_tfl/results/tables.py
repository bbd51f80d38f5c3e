"""Findings as data frames: the tables of `Result`, and its CSV files.

In order: intervals, the coefficients, the effects with their E-values, the sites, the patients, the
warnings, and CSV. Column names do not depend on the confidence level.
"""

import math
from collections.abc import Iterator
from itertools import product, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from flower_tfl.errors import InputError
from flower_tfl.estimation.findings.records import (
    Balance,
    Characteristic,
    Estimate,
    Findings,
    Interval,
    Joint,
    SiteRecord,
)
from flower_tfl.numerics.uncertain import critical_value, simultaneous_critical_value
from flower_tfl.results.report import wording
from flower_tfl.study.design import MISSING

Row = dict[str, Any]

Bounds = tuple[float, float, float]
"""An estimate, and its interval's low and high ends."""

NO_BOUNDS = (math.nan, math.nan, math.nan)

WALD = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
MARGINAL = ["marginal_ratio", "marginal_low", "marginal_high"]
LEARNT_MODELS = ("propensity", "outcome")

COMMON_OUTCOME = 0.15
"""From this risk on, an odds ratio's square root stands in for the risk ratio in an E-value."""


# Intervals


def std_errors(joint: Joint) -> list[float]:
    if joint.covariance is None:
        return [math.nan] * len(joint.values)
    return [math.sqrt(max(row[index], 0)) for index, row in enumerate(joint.covariance)]


def wald(interval: Interval, level: float, within_one: bool = False) -> dict[str, float]:
    """The columns `WALD`. With `within_one`, for a risk difference, the interval stays in ±1."""
    estimate = interval.estimate
    error = math.nan if interval.std_error is None else interval.std_error
    low, high = _ends(estimate, critical_value(level, interval.df) * error, within_one)
    p_value = interval.p_value_within_one if within_one else interval.p_value
    return dict(zip(WALD, [estimate, error, p_value, low, high], strict=True))


def _ends(estimate: float, margin: float, within_one: bool) -> tuple[float, float]:
    """An interval's ends. To stay `within_one`, it is made on the scale of atanh."""
    if not (within_one and abs(estimate) < 1):
        return estimate - margin, estimate + margin
    centre = math.atanh(estimate)
    stretched_margin = margin / (1 - estimate**2)
    return math.tanh(centre - stretched_margin), math.tanh(centre + stretched_margin)


def bounds(interval: Interval | None, level: float, within_one: bool = False) -> Bounds:
    if interval is None:
        return NO_BOUNDS
    row = wald(interval, level, within_one)
    return row["estimate"], row["conf_low"], row["conf_high"]


def excludes_null(effect: Bounds) -> bool:
    """Whether the interval of a difference, or of an effect on the link's scale, excludes 0."""
    _, low, high = effect
    return low > 0 or high < 0


def exponential(value: float) -> float:
    """exp, giving infinity where it would overflow."""
    return math.inf if value > 700 else math.exp(value)


def _simultaneous_critical_value(findings: Findings, joint: Joint) -> float:
    """The critical value for all of one estimator's effects on one scale together."""
    if joint.covariance is None:
        return math.nan
    names = wording.effect_names(findings)
    # In a fixed order, so that the order of a modifier's levels does not change the draws.
    order = sorted(range(len(names)), key=lambda i: (i % len(findings.subgroups) > 0, names[i]))
    covariance = np.array(joint.covariance)[np.ix_(order, order)]
    return simultaneous_critical_value(covariance, findings.study.level, joint.df)


# The coefficients


def tidy(findings: Findings) -> pd.DataFrame:
    return pd.DataFrame(
        {"estimator": estimator, **row}
        for estimator, estimate in findings.estimates.items()
        for row in _coefficient_rows(findings, estimate.coefficients)
    )


def leave_one_out(findings: Findings) -> pd.DataFrame:
    rows = [
        {"left_out": omission.site, "estimator": findings.study.primary, **row}
        for omission in findings.leave_one_out
        if omission.coefficients is not None
        for row in _coefficient_rows(findings, omission.coefficients)
    ]
    return pd.DataFrame(rows, columns=["left_out", "estimator", "term", *WALD])


def _coefficient_rows(findings: Findings, joint: Joint) -> Iterator[Row]:
    for term, interval in zip(findings.terms, joint.intervals(), strict=True):
        yield {"term": term, **wald(interval, findings.study.level)}


# The effects


def effects(findings: Findings) -> pd.DataFrame:
    rows = [
        {"estimator": estimator, **row}
        for estimator, estimate in findings.estimates.items()
        for scale in wording.measures(findings.analysis)
        for row in _effect_rows(findings, estimate, scale)
    ]
    return pd.DataFrame(rows).astype({"n": "Int64"})


def _effect_rows(findings: Findings, estimate: Estimate, scale: str) -> Iterator[Row]:
    """One estimate's effects on one scale: a row for each arm but the control, in each subgroup."""
    analysis = findings.analysis
    is_relative = scale == "relative"
    joint = estimate.link_effects if is_relative else estimate.absolute_effects
    within_one = not is_relative and analysis.kind.is_risk
    as_shown = exponential if is_relative else float
    marginal_as_shown = exponential if analysis.has_ratios else float
    has_e_values = is_relative or not analysis.has_ratios
    states_marginal = wording.states_marginal(findings)
    measure = wording.measures(analysis)[scale]
    simultaneous_critical = _simultaneous_critical_value(findings, joint)

    cells = product(analysis.contrasts, enumerate(findings.subgroups))
    for (arm, (index, subgroup)), interval, marginal in zip(
        cells, joint.intervals(), marginal_effects(findings, estimate), strict=True
    ):
        pointwise = wald(interval, findings.study.level, within_one)
        margin = simultaneous_critical * pointwise["std_error"]
        simultaneous_low, simultaneous_high = _ends(interval.estimate, margin, within_one)
        control = estimate.arm_means[0][index] if estimate.arm_means else math.nan
        treated = estimate.arm_means[arm][index] if estimate.arm_means else math.nan
        test = estimate.modifier_tests.get(subgroup.modifier or "")

        e_values = [math.nan, math.nan]
        if has_e_values:
            conditional = (interval.estimate, pointwise["conf_low"], pointwise["conf_high"])
            stated = marginal if states_marginal else conditional
            e_values = _e_values(findings, index, control, treated, stated)

        yield {
            "modifier": "overall" if subgroup.modifier is None else subgroup.modifier,
            "subgroup": subgroup.label,
            "scale": scale,
            "estimate": as_shown(interval.estimate),
            "conf_low": as_shown(pointwise["conf_low"]),
            "conf_high": as_shown(pointwise["conf_high"]),
            "measure": measure,
            "std_error": pointwise["std_error"],
            "p_value": pointwise["p_value"],
            "simultaneous_low": as_shown(simultaneous_low),
            "simultaneous_high": as_shown(simultaneous_high),
            "modifier_p_value": math.nan if test is None else test.p_value,
            "e_value": e_values[0],
            "e_value_limit": e_values[1],
            "n": subgroup.rows,
            "arm": analysis.arms[arm],
            "control_mean": control,
            "treated_mean": treated,
            **dict(zip(MARGINAL, map(marginal_as_shown, marginal), strict=True)),
        }


def sensitivity(findings: Findings) -> pd.DataFrame:
    """fed_adaptive's effects at each shared bias. There are no rows if it uses no source."""
    grid = findings.sensitivity
    parts = []
    if grid is not None:
        for bias, estimate in zip(grid.biases, grid.estimates, strict=True):
            part = effects(findings.but(estimates={"fed_adaptive": estimate}))
            target_weight = estimate.weights[findings.sites[0].name]
            parts.append(part.assign(shared_bias=bias, target_weight=target_weight))
    if not parts:
        parts.append(effects(findings)[:0].assign(shared_bias=0.0, target_weight=0.0))
    table = pd.concat(parts)
    return table[["shared_bias", *table.columns.drop("shared_bias")]].reset_index(drop=True)


def marginal_effects(findings: Findings, estimate: Estimate) -> list[Bounds]:
    """Each arm's mean against the control's, on the link's scale, with its interval.

    Results from before version 0.3 have no such interval, unless no ratio is conditional.
    """
    analysis = findings.analysis
    level = findings.study.level
    if not analysis.has_ratios:
        intervals = estimate.absolute_effects.intervals()
        return [bounds(interval, level, analysis.kind.is_risk) for interval in intervals]
    joint = estimate.marginal_effects if analysis.is_conditional else estimate.link_effects
    if joint is not None:
        return [bounds(interval, level) for interval in joint.intervals()]

    values = np.full(len(estimate.link_effects.values), math.nan)
    if estimate.arm_means:
        with np.errstate(all="ignore"):
            linked = analysis.link.link(np.array(estimate.arm_means))
            values = (linked[1:] - linked[0]).ravel()
    return [(float(value), math.nan, math.nan) for value in values]


def stated_effects(findings: Findings, estimate: Estimate) -> list[Bounds]:
    """An estimator's effects by the measure that the answer states, on the link's scale."""
    if wording.states_marginal(findings):
        return marginal_effects(findings, estimate)
    return _conditional_effects(findings, estimate)


def tipping_effects(findings: Findings, estimate: Estimate) -> list[Bounds]:
    """An estimator's effects by the measure that the stored tipping points are about."""
    if wording.tipping_measure(findings) == wording.stated_measure(findings):
        return stated_effects(findings, estimate)
    return _conditional_effects(findings, estimate)


def _conditional_effects(findings: Findings, estimate: Estimate) -> list[Bounds]:
    intervals = estimate.link_effects.intervals()
    return [bounds(interval, findings.study.level) for interval in intervals]


def simultaneous_ratios(findings: Findings, estimate: Estimate) -> list[Bounds]:
    """The logarithms of the stated ratios, with intervals that hold for all of them at once."""
    joint = estimate.link_effects
    if findings.analysis.is_conditional and estimate.marginal_effects is not None:
        joint = estimate.marginal_effects
    critical = _simultaneous_critical_value(findings, joint)
    return [
        (value, value - critical * error, value + critical * error)
        for value, error in zip(joint.values, std_errors(joint), strict=True)
    ]


def _e_values(
    findings: Findings, subgroup: int, control: float, treated: float, stated: Bounds
) -> list[float]:
    """VanderWeele and Ding's E-values, for an effect on the link scale and for its interval.

    The interval's end is put on the scale of risk ratios in the same proportion as the estimate.
    """
    effect, low, high = stated
    nearest_to_null = float(np.clip(0, low, high))
    log_ratio = _log_risk_ratio(findings, subgroup, control, treated, effect)
    e_values = []
    for proportion in (1, nearest_to_null / (effect or 1)):
        ratio = exponential(abs(log_ratio * proportion))
        e_values.append(ratio + math.sqrt(ratio * (ratio - 1)))
    return e_values


def _log_risk_ratio(
    findings: Findings, subgroup: int, control: float, treated: float, effect: float
) -> float:
    """An effect as a log risk ratio, by the subgroup's own risks or SD. Subgroup 0 is everyone.

    Format 1 has those only for all patients, and roughly.
    """
    analysis = findings.analysis
    diagnostics = findings.diagnostics
    if not analysis.kind.has_events:
        sd = findings.subgroups[subgroup].outcome_sd if subgroup else diagnostics.outcome_sd
        difference = treated - control if analysis.has_ratios else effect
        return 0.91 * difference / (sd or math.nan)
    if analysis.link.link_name == "log":
        return effect
    if math.isnan(control):
        may_be_common = subgroup > 0 or (diagnostics.outcome_mean or 1) >= COMMON_OUTCOME
        return effect / 2 if may_be_common else effect
    return math.log(treated / control) if min(control, treated) > 1e-9 else math.nan


# The sites


def sites(findings: Findings) -> pd.DataFrame:
    counts = ["n", "n_dropped", "failed_replicates", "clusters"]
    amounts = ["effective_n", "p_value", "share_clipped", "difference_p_value", "epsilon"]
    table = pd.DataFrame([_site_row(findings, site) for site in findings.sites])
    return table.astype(dict.fromkeys(counts, "Int64") | dict.fromkeys(amounts, "float"))


def _site_row(findings: Findings, site: SiteRecord) -> Row:
    estimates = findings.estimates
    used_by = [name for name, estimate in estimates.items() if site.name in estimate.weights]
    share_clipped = site.clipped / site.rows if site.clipped and site.rows else site.clipped
    difference, low, high = bounds(site.difference, findings.study.level)
    return {
        "site": site.name,
        "status": site.status,
        "reason": site.reason,
        "used_by": ", ".join(used_by),
        "n": site.rows,
        "effective_n": site.effective_n,
        "p_value": site.p_value,
        "weight": wording.weights(findings).get(site.name, 0.0),
        "n_dropped": site.dropped,
        "share_clipped": share_clipped,
        "failed_replicates": site.failed_replicates,
        "clusters": site.clusters,
        "difference": difference,
        "difference_low": low,
        "difference_high": high,
        "difference_p_value": site.difference_p_value,
        "reason_code": site.code or "",
        "notes": " ".join(site.notes),
        **_incompleteness_columns(findings, site),
        **_columns_by_arm(findings, site),
        **_learning_columns(findings, site),
        "left_out": ", ".join(site.left_out),
        "epsilon": site.epsilon,
    }


def _incompleteness_columns(findings: Findings, site: SiteRecord) -> Row:
    """Missing values, censoring and weights, where the study has them. NaN is not known."""
    study = findings.study
    follow_up = findings.analysis.follow_up

    def tally(key: str) -> float:
        count = site.tallies.get(key, 0)
        return math.nan if count is None or site.rows is None else count

    columns = {f"n_missing_{name}": tally(f"missing:{name}") for name in study.may_lack}
    if site.status == "target" and study.target_data == "covariates":
        return columns
    if follow_up == "seen":
        columns[f"n_missing_{study.outcome}"] = tally("unseen")
    if follow_up == "censoring":
        columns["share_censored"] = tally("censored") / (site.rows or 1)
    if follow_up in ("seen", "censoring"):
        columns["n_weights_bounded"] = tally("bounded")
    if findings.analysis.is_weighted:
        columns["largest_weight"] = site.largest_weight or math.nan
    return columns


def _columns_by_arm(findings: Findings, site: SiteRecord) -> Row:
    """With several treated arms, the site's effect less the target's in each."""
    treated = findings.analysis.arms[1:]
    if len(treated) == 1:
        return {}
    columns = {}
    for arm, interval in zip_longest(treated, site.differences):
        difference, low, high = bounds(interval, findings.study.level)
        columns[f"difference[{arm}]"] = difference
        columns[f"difference_low[{arm}]"] = low
        columns[f"difference_high[{arm}]"] = high
    return columns


def _learning_columns(findings: Findings, site: SiteRecord) -> Row:
    if findings.analysis.pipeline.source_fit != "learnt":
        return {}
    gains = site.learning_gains
    return {f"learning_gain_{model}": gains.get(model, math.nan) for model in LEARNT_MODELS}


# The patients


def flow(findings: Findings) -> pd.DataFrame:
    rows = [(site.name, step, n) for site in findings.sites for step, n in site.flow.items()]
    return pd.DataFrame(rows, columns=["site", "step", "n"]).astype({"n": "Int64"})


def baseline(findings: Findings) -> pd.DataFrame:
    rows = [row for site in described_sites(findings) for row in _baseline_rows(findings, site)]
    columns = ["site", "arm", "variable", "level", "n", "mean", "sd", "share", "arm_n"]
    table = pd.DataFrame(rows, columns=[*columns, "smd_before", "smd_after"])
    amounts = dict.fromkeys(["mean", "sd", "share", "smd_before", "smd_after"], "float")
    return table.astype(amounts | dict.fromkeys(["n", "arm_n"], "Int64"))


def _baseline_rows(findings: Findings, site: SiteRecord) -> Iterator[Row]:
    arms = findings.analysis.arms
    if site.status == "target" and findings.study.target_data == "covariates":
        arms = ("all",)
    for characteristic in site.baseline:
        balance = _balance_of(site, characteristic)
        for index, (arm, arm_rows) in enumerate(zip(arms, site.arm_rows, strict=False)):
            row: Row = {"site": site.name, "arm": arm, "variable": characteristic.column}
            row["arm_n"] = arm_rows
            if balance is not None:
                row["smd_before"] = balance.before
                row["smd_after"] = balance.after
            if characteristic.level is None:
                row |= _measurement_columns(findings, site, characteristic, index)
            else:
                row["level"] = characteristic.level
                row["n"] = characteristic.counts[index]
                row["share"] = shares(site, characteristic)[index]
            yield row


def _measurement_columns(
    findings: Findings, site: SiteRecord, measurement: Characteristic, arm: int
) -> Row:
    is_outcome = measurement.column == findings.study.outcome
    tally = "unseen" if is_outcome else f"missing:{measurement.column}"
    has_gaps = site.tallies.get(tally, 0) != 0
    is_uncounted = has_gaps and not measurement.missing  # as before version 0.4
    has_mean = bool(measurement.means) and site.arm_rows[arm] != 0
    return {
        "level": "",
        "n": None if is_uncounted else rows_with_a_value(site, measurement, arm),
        "mean": measurement.means[arm] if has_mean else math.nan,
        "sd": measurement.sds[arm] if has_mean else math.nan,
    }


def _balance_of(site: SiteRecord, characteristic: Characteristic) -> Balance | None:
    """A row's standardised difference. A reference level has none, nor has a 0/1 column's 0."""
    is_plain = characteristic.level in (None, "1")
    for balance in site.balance:
        if balance.column != characteristic.column:
            continue
        if balance.term.endswith(f"[{characteristic.level}]"):
            return balance
        if is_plain and not balance.term.endswith("]"):
            return balance
    return None


def described_sites(findings: Findings) -> list[SiteRecord]:
    """The target, with its own tables in the same place as a source's; and those that sent any."""
    diagnostics = findings.diagnostics
    target = findings.sites[0].but(
        arm_rows=diagnostics.arm_rows, baseline=diagnostics.baseline, balance=diagnostics.balance
    )
    sources = [site for site in findings.sites[1:] if site.arm_rows]
    return [_with_rows_for_the_missing(findings, site) for site in (target, *sources)]


def _with_rows_for_the_missing(findings: Findings, site: SiteRecord) -> SiteRecord:
    """Follow each measurement that some patients lack with a row for them, as a factor has."""
    rows = []
    for row in site.baseline:
        rows.append(row)
        if row.missing:
            unknown_shares = [None] * len(row.missing) if findings.study.sample_weights else []
            missing = Characteristic(column=row.column, level=MISSING, counts=row.missing)
            rows.append(missing.but(weighted_shares=unknown_shares))
    return site.but(baseline=rows)


def rows_with_a_value(site: SiteRecord, measurement: Characteristic, arm: int) -> int | None:
    """How many of an arm's patients a measurement's mean rests on; None if that is withheld."""
    arm_rows = site.arm_rows[arm]
    missing = measurement.missing[arm] if measurement.missing else 0
    return None if arm_rows is None or missing is None else arm_rows - missing


def shares(site: SiteRecord, level: Characteristic) -> list[float | None]:
    """The share of each arm's patients who have a level, by their sample weights if any."""
    if level.weighted_shares:
        return level.weighted_shares
    return [
        count / arm_rows if count is not None and arm_rows else None
        for count, arm_rows in zip(level.counts, site.arm_rows, strict=True)
    ]


# The warnings


def notices(findings: Findings) -> pd.DataFrame:
    """A row for each warning. `site` is empty for one that is about no site in particular."""
    if findings.notices is None:
        raise InputError(
            "this result was stored without its warnings' codes, as before version 0.4.0. Its "
            "`warnings` have the texts. For the codes, combine again with `flower-tfl combine`, "
            "or run the study again."
        )
    rows = [
        (record.code, record.severity, record.site or "", record.text)
        for record in findings.notices
    ]
    return pd.DataFrame(rows, columns=["code", "severity", "site", "text"])


# CSV


def to_csv(table: pd.DataFrame, header: bool = True) -> str:
    """A table at full precision, and safe to open in a spreadsheet."""
    cells = table.astype(object).map(_safe_for_spreadsheets)
    # With both characters as the terminator, a cell that holds either one is quoted.
    return cells.to_csv(index=False, header=header, lineterminator="\r\n")


def _safe_for_spreadsheets(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(cell, str):
        return cell
    is_number = cell.removeprefix("-").replace(".", "", 1).isdecimal()
    would_run = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if would_run and not is_number else cell
