"""Findings as data frames. Column names do not depend on the confidence level."""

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
from flower_tfl.results.report.wording import (
    OVERALL,
    effect_names,
    measures,
    stated_measure,
    states_marginal,
    tipping_measure,
)
from flower_tfl.study.design import MISSING

COMMON_OUTCOME = 0.15
"""From this risk on, an odds ratio's square root stands in for the risk ratio in an E-value."""

WALD = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
MARGINAL = ["marginal_ratio", "marginal_low", "marginal_high"]
Wald = dict[str, float]
Bounds = tuple[float, float, float]
"""An estimate, and its interval's low and high ends."""


def std_errors(joint: Joint) -> list[float]:
    if joint.covariance is None:
        return [math.nan] * len(joint.values)
    return [math.sqrt(max(row[index], 0)) for index, row in enumerate(joint.covariance)]


def _ends(estimate: float, margin: float, within_one: bool) -> tuple[float, float]:
    """A risk difference's interval is made on the scale of atanh, so that it stays `within_one`."""
    if not (within_one and abs(estimate) < 1):
        return estimate - margin, estimate + margin
    centre, margin = math.atanh(estimate), margin / (1 - estimate**2)
    return math.tanh(centre - margin), math.tanh(centre + margin)


def wald(interval: Interval, level: float, within_one: bool = False) -> Wald:
    estimate = interval.estimate
    error = math.nan if interval.std_error is None else interval.std_error
    ends = _ends(estimate, critical_value(level, interval.df) * error, within_one)
    p_value = interval.p_value_within_one if within_one else interval.p_value
    return dict(zip(WALD, [estimate, error, p_value, *ends], strict=True))


def bounds(interval: Interval | None, level: float, within_one: bool = False) -> Bounds:
    if interval is None:
        return math.nan, math.nan, math.nan
    row = wald(interval, level, within_one)
    return row["estimate"], row["conf_low"], row["conf_high"]


def exponential(value: float) -> float:
    return math.inf if value > 700 else math.exp(value)


def _coefficient_rows(findings: Findings, joint: Joint) -> Iterator[dict[str, Any]]:
    for term, interval in zip(findings.terms, joint.intervals(), strict=True):
        yield {"term": term, **wald(interval, findings.study.level)}


def tidy(findings: Findings) -> pd.DataFrame:
    return pd.DataFrame(
        {"estimator": name, **row}
        for name, estimate in findings.estimates.items()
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


def sensitivity(findings: Findings) -> pd.DataFrame:
    """With no rows, if fed_adaptive uses no source."""
    found = findings.sensitivity
    pairs = zip(found.biases, found.estimates, strict=True) if found else ()
    parts = [
        effects(findings.but(estimates={"fed_adaptive": one})).assign(
            shared_bias=bias, target_weight=one.weights[findings.sites[0].name]
        )
        for bias, one in pairs
    ]
    table = pd.concat(parts or [effects(findings)[:0].assign(shared_bias=0.0, target_weight=0.0)])
    return table[["shared_bias", *table.columns.drop("shared_bias")]].reset_index(drop=True)


def effects(findings: Findings) -> pd.DataFrame:
    study, rows = findings.study, []
    as_ratio = exponential if findings.analysis.has_ratios else float
    for name, estimate in findings.estimates.items():
        for scale, measure in measures(findings.analysis).items():
            joint = estimate.link_effects if scale == "relative" else estimate.absolute_effects
            shown = exponential if scale == "relative" else float
            within_one = scale == "absolute" and findings.analysis.kind.is_risk
            wide = _simultaneous(findings, joint)
            places = product(findings.analysis.contrasts, enumerate(findings.subgroups))
            each = zip(places, joint.intervals(), marginal_effects(findings, estimate), strict=True)
            for (arm, (index, group)), interval, marginal in each:
                means = [
                    estimate.arm_means[one][index] if estimate.arm_means else math.nan
                    for one in (0, arm)
                ]
                row = wald(interval, study.level, within_one)
                value, error = row["estimate"], row["std_error"]
                low, high = _ends(value, wide * error, within_one)
                test = (
                    None if group.modifier is None else estimate.modifier_tests.get(group.modifier)
                )
                e_values = [math.nan] * 2
                if scale == "relative" or not findings.analysis.has_ratios:
                    conditional = (value, row["conf_low"], row["conf_high"])
                    stated = marginal if states_marginal(findings) else conditional
                    e_values = _e_values(findings, means, index, stated)
                rows.append(
                    {
                        "estimator": name,
                        "modifier": OVERALL if group.modifier is None else group.modifier,
                        "subgroup": group.label,
                        "scale": scale,
                        "estimate": shown(value),
                        "conf_low": shown(row["conf_low"]),
                        "conf_high": shown(row["conf_high"]),
                        "measure": measure,
                        "std_error": error,
                        "p_value": row["p_value"],
                        "simultaneous_low": shown(low),
                        "simultaneous_high": shown(high),
                        "modifier_p_value": math.nan if test is None else test.p_value,
                        "e_value": e_values[0],
                        "e_value_limit": e_values[1],
                        "n": group.rows,
                        "arm": findings.analysis.arms[arm],
                        "control_mean": means[0],
                        "treated_mean": means[1],
                        **dict(zip(MARGINAL, map(as_ratio, marginal), strict=True)),
                    }
                )
    return pd.DataFrame(rows).astype({"n": "Int64"})


def marginal_effects(findings: Findings, estimate: Estimate) -> list[Bounds]:
    """Each arm's mean against the control's, on the link's scale, with its interval.

    Results from before version 0.3 have no such interval, unless no ratio is conditional.
    """
    analysis, joint = findings.analysis, estimate.marginal_effects
    if not (analysis.has_ratios and analysis.is_conditional):
        joint = estimate.link_effects if analysis.has_ratios else estimate.absolute_effects
    if joint is not None:
        within_one = analysis.kind.is_risk and not analysis.has_ratios
        return [bounds(one, findings.study.level, within_one) for one in joint.intervals()]
    values = np.full(len(estimate.link_effects.values), math.nan)
    if estimate.arm_means:
        with np.errstate(all="ignore"):
            linked = analysis.link.link(np.array(estimate.arm_means))
            values = (linked[1:] - linked[0]).ravel()
    return [(float(one), math.nan, math.nan) for one in values]


def stated_effects(findings: Findings, estimate: Estimate) -> list[Bounds]:
    """An estimator's effects by the measure that the answer states, on the link's scale."""
    if states_marginal(findings):
        return marginal_effects(findings, estimate)
    return _conditional_effects(findings, estimate)


def tipping_effects(findings: Findings, estimate: Estimate) -> list[Bounds]:
    """The same, by the measure that the stored tipping points are about."""
    if tipping_measure(findings) == stated_measure(findings):
        return stated_effects(findings, estimate)
    return _conditional_effects(findings, estimate)


def _conditional_effects(findings: Findings, estimate: Estimate) -> list[Bounds]:
    return [bounds(one, findings.study.level) for one in estimate.link_effects.intervals()]


def simultaneous_ratios(findings: Findings, estimate: Estimate) -> list[Bounds]:
    """The logarithms of the stated ratios, with intervals that hold for all of them at once."""
    joint = estimate.link_effects
    if findings.analysis.is_conditional and estimate.marginal_effects is not None:
        joint = estimate.marginal_effects
    critical = _simultaneous(findings, joint)
    return [
        (value, value - critical * error, value + critical * error)
        for value, error in zip(joint.values, std_errors(joint), strict=True)
    ]


def excludes_null(effect: Bounds) -> bool:
    """For an effect on the link's scale, or a difference."""
    _, low, high = effect
    return low > 0 or high < 0


def _simultaneous(findings: Findings, joint: Joint) -> float:
    """The critical value for all of one estimator's effects on one scale together."""
    if joint.covariance is None:
        return math.nan
    names = effect_names(findings)
    # In a fixed order, so that the order of a modifier's levels does not change the draws.
    order = sorted(range(len(names)), key=lambda i: (i % len(findings.subgroups) > 0, names[i]))
    covariance = np.array(joint.covariance)[np.ix_(order, order)]
    return simultaneous_critical_value(covariance, findings.study.level, joint.df)


def _e_values(findings: Findings, means: list[float], group: int, stated: Bounds) -> list[float]:
    """VanderWeele and Ding's E-values, for an effect on the link scale and for its interval.

    The interval's end is put on the scale of risk ratios in the same proportion as the estimate.
    """
    effect, low, high = stated
    nearest = float(np.clip(0, low, high))
    log_ratio = _log_risk_ratio(findings, means, group, effect)
    ratios = (exponential(abs(log_ratio * part)) for part in (1, nearest / (effect or 1)))
    return [ratio + math.sqrt(ratio * (ratio - 1)) for ratio in ratios]


def _log_risk_ratio(findings: Findings, means: list[float], group: int, effect: float) -> float:
    """By the subgroup's own risks or SD. Format 1 has them only for all patients, and roughly."""
    about, analysis, (control, treated) = findings.diagnostics, findings.analysis, means
    if not analysis.kind.has_events:
        spread = findings.subgroups[group].outcome_sd if group else about.outcome_sd
        return 0.91 * (treated - control if analysis.has_ratios else effect) / (spread or math.nan)
    if analysis.link.link_name == "log":
        return effect
    if math.isnan(control):
        return effect / 2 if group or (about.outcome_mean or 1) >= COMMON_OUTCOME else effect
    return math.log(treated / control) if min(means) > 1e-9 else math.nan


def _incompleteness(findings: Findings, site: SiteRecord) -> dict[str, float]:
    """The columns that only some studies have. NaN is withheld, or not sent."""
    kind, study = findings.analysis.follow_up, findings.study

    def count(key: str) -> float:
        found = site.tallies.get(key, 0)
        return math.nan if found is None or site.rows is None else found

    found = {f"n_missing_{name}": count(f"missing:{name}") for name in study.may_lack}
    if site.status == "target" and study.target_data == "covariates":
        return found
    if kind == "seen":
        found[f"n_missing_{study.outcome}"] = count("unseen")
    if kind == "censoring":
        found["share_censored"] = count("censored") / (site.rows or 1)
    if kind in ("seen", "censoring"):
        found["n_weights_bounded"] = count("bounded")
    if findings.analysis.is_weighted:
        found["largest_weight"] = site.largest_weight or math.nan
    return found


def _differences_by_arm(findings: Findings, site: SiteRecord) -> dict[str, float]:
    treated, found = findings.analysis.arms[1:], dict[str, float]()
    if len(treated) > 1:
        for arm, interval in zip_longest(treated, site.differences):
            keys = [f"difference{end}[{arm}]" for end in ("", "_low", "_high")]
            found.update(zip(keys, bounds(interval, findings.study.level), strict=True))
    return found


def _learning(findings: Findings, site: SiteRecord) -> dict[str, float]:
    models = ("propensity", "outcome") if findings.analysis.is_learnt else ()
    return {f"learning_gain_{one}": site.learning_gains.get(one, math.nan) for one in models}


def sites(findings: Findings) -> pd.DataFrame:
    primary = findings.estimates.get(findings.study.primary)
    rows = []
    for site in findings.sites:
        served = [name for name, one in findings.estimates.items() if site.name in one.weights]
        difference, low, high = bounds(site.difference, findings.study.level)
        rows.append(
            {
                "site": site.name,
                "status": site.status,
                "reason": site.reason,
                "used_by": ", ".join(served),
                "n": site.rows,
                "effective_n": site.effective_n,
                "p_value": site.p_value,
                "weight": primary.weights.get(site.name, 0.0) if primary else 0.0,
                "n_dropped": site.dropped,
                "share_clipped": site.clipped / site.rows
                if site.clipped and site.rows
                else site.clipped,
                "failed_replicates": site.failed_replicates,
                "clusters": site.clusters,
                "difference": difference,
                "difference_low": low,
                "difference_high": high,
                "difference_p_value": site.difference_p_value,
                "reason_code": site.code or "",
                "notes": " ".join(site.notes),
                **_incompleteness(findings, site),
                **_differences_by_arm(findings, site),
                **_learning(findings, site),
                "left_out": ", ".join(site.left_out),
                "epsilon": site.epsilon,
            }
        )
    counts = dict.fromkeys(["n", "n_dropped", "failed_replicates", "clusters"], "Int64")
    amounts = dict.fromkeys(
        ["effective_n", "p_value", "share_clipped", "difference_p_value", "epsilon"], "float"
    )
    return pd.DataFrame(rows).astype(counts | amounts)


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


def to_csv(table: pd.DataFrame, header: bool = True) -> str:
    """At full precision. Text that a spreadsheet would run gets a leading apostrophe."""

    def guarded(cell: object) -> object:
        if not isinstance(cell, str) or cell.removeprefix("-").replace(".", "", 1).isdecimal():
            return cell
        runs = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if runs else cell

    # With both characters as the terminator, a cell that holds either one is quoted.
    return (
        table.astype(object).map(guarded).to_csv(index=False, header=header, lineterminator="\r\n")
    )


# The flow of patients and the baseline table of every site that gave them, as data frames.


BASELINE = ["site", "arm", "variable", "level", "n", "mean", "sd", "share", "arm_n"]
BALANCE = ["smd_before", "smd_after"]


def described_sites(findings: Findings) -> list[SiteRecord]:
    """The target, with its own tables in the same place as a source's; and those that sent any."""
    about, (target, *sources) = findings.diagnostics, findings.sites
    own = target.but(arm_rows=about.arm_rows, baseline=about.baseline, balance=about.balance)
    described = [own, *(site for site in sources if site.arm_rows)]
    return [_with_rows_for_the_missing(site, findings) for site in described]


def _with_rows_for_the_missing(site: SiteRecord, findings: Findings) -> SiteRecord:
    """An amount that some patients lack is followed by a row for them, as a factor's levels are."""
    rows = []
    for row in site.baseline:
        rows.append(row)
        if row.missing:
            unknown = [None] * len(row.missing) if findings.study.sample_weights else []
            counted = Characteristic(column=row.column, level=MISSING, counts=row.missing)
            rows.append(counted.but(weighted_shares=unknown))
    return site.but(baseline=rows)


def with_a_value(site: SiteRecord, row: Characteristic, arm: int) -> int | None:
    """How many of an arm's patients an amount's mean rests on; None if that is withheld."""
    total = site.arm_rows[arm]
    missing = row.missing[arm] if row.missing else 0
    return None if total is None or missing is None else total - missing


def flow(findings: Findings) -> pd.DataFrame:
    rows = [(site.name, *step) for site in findings.sites for step in site.flow.items()]
    return pd.DataFrame(rows, columns=["site", "step", "n"]).astype({"n": "Int64"})


def baseline(findings: Findings) -> pd.DataFrame:
    rows = [row for site in described_sites(findings) for row in _rows(findings, site)]
    kinds = dict.fromkeys(["mean", "sd", "share", *BALANCE], "float")
    table = pd.DataFrame(rows, columns=BASELINE + BALANCE)
    return table.astype(kinds | dict.fromkeys(["n", "arm_n"], "Int64"))


def _rows(findings: Findings, site: SiteRecord) -> Iterator[dict[str, Any]]:
    arms = findings.analysis.arms
    if site.status == "target" and findings.study.target_data == "covariates":
        arms = ("all",)
    for row in site.baseline:
        smd = balance_of(site, row)
        for index, (arm, total) in enumerate(zip(arms, site.arm_rows, strict=False)):
            found: dict[str, Any] = {
                "site": site.name,
                "arm": arm,
                "variable": row.column,
                "arm_n": total,
            }
            found |= dict(zip(BALANCE, (smd.before, smd.after), strict=True)) if smd else {}
            if row.level is not None:
                yield found | {
                    "level": row.level,
                    "n": row.counts[index],
                    "share": shares(site, row)[index],
                }
                continue
            is_outcome = row.column == findings.study.outcome
            has_gaps = site.tallies.get("unseen" if is_outcome else f"missing:{row.column}", 0) != 0
            mean, sd = (
                (row.means[index], row.sds[index]) if row.means and total != 0 else (math.nan,) * 2
            )
            is_uncounted = has_gaps and not row.missing  # as before version 0.4
            n = None if is_uncounted else with_a_value(site, row, index)
            yield found | {"level": "", "n": n, "mean": mean, "sd": sd}


def shares(site: SiteRecord, row: Characteristic) -> list[float | None]:
    """Of each arm's patients who have a level, by their sample weights if they have any."""
    return row.weighted_shares or [
        count / total if count is not None and total else None
        for count, total in zip(row.counts, site.arm_rows, strict=True)
    ]


def balance_of(site: SiteRecord, row: Characteristic) -> Balance | None:
    """A reference level has none. That of a 0/1 column stands with its 1."""
    own = (one for one in site.balance if one.column == row.column)
    is_plain = row.level in (None, "1")
    return next(
        (
            one
            for one in own
            if one.term.endswith(f"[{row.level}]") or (is_plain and not one.term.endswith("]"))
        ),
        None,
    )
