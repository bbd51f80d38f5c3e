"""What the target may publish. A result describes its patients, so it obeys its policy too.

`release_result` applies the rules to a result's counts, means and curves, by `table_rules.py`.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.estimation.findings.diagnostics import followed, score_bins, times_and_events
from flower_tfl.estimation.findings.records import (
    Diagnostics,
    Findings,
    Notice,
    RiskCurves,
    SiteRecord,
    Subgroup,
    notice,
)
from flower_tfl.estimation.samples.designs import Crosstab, crosstab, crosstabs, grouped
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Mask
from flower_tfl.privacy.patients import Patients
from flower_tfl.privacy.rules import guarded_count, largest_weight
from flower_tfl.privacy.table_rules import (
    Hidden,
    blanked,
    count_tables,
    missing_tables,
    release_baseline,
    release_flow,
    shows_one,
    withheld,
)
from flower_tfl.study.site_file import PolicyTable

DECIMALS = 3

LARGE_ARM = 100
"""From this many rows, a risk can be rounded to two patients or more and still be of use."""

COARSEST_RISK = 0.02
"""No risk is rounded to a larger step than this."""


def release_notes(table: Table, policy: PolicyTable) -> list[str]:
    """What was found on reading the data, without any patient's value, line or thin count."""
    return [note.discreet(policy.min_cell) for note in table.notes]


def release_result(findings: Findings, target: Target) -> Findings:
    """The findings with all that the target's policy withholds left blank."""
    patients = Patients(target.sample, target.policy)
    hide = _cells_to_hide(findings.diagnostics, target, patients)
    target_site, *sources = findings.sites
    return findings.but(
        sites=[_target_site(target_site, target, hide), *sources],
        subgroups=_subgroups(findings.subgroups, target, patients, hide),
        diagnostics=_diagnostics(findings.diagnostics, patients, hide),
    )


def _cells_to_hide(diagnostics: Diagnostics, target: Target, patients: Patients) -> Hidden:
    """Every count of a result is weighed against all the others, and against the request's."""
    sample = target.sample
    study = sample.study
    known = [crosstab(sample, [])]
    if study.needs_tilting and study.population != "overlap":  # the request's means give counts
        sent_terms = sample.analysis.tilting.without(target.request.left_out).terms
        for _, table in crosstabs(target.as_sent, sent_terms):
            known.append(_in_population(target, table))

    # Earlier tables are published first, and later ones give way.
    tables = {("arms", ""): crosstab(sample, [study.treatment])}
    for bins in target.subgroups:
        table = grouped(sample, bins.index, bins.labels)
        tables["subgroups", bins.modifier] = _in_population(target, table)
    tables |= count_tables(sample, diagnostics.baseline)
    for key, rows in target.tallies.items():
        tables["tally", key] = grouped(sample, rows * 1, ("", ""))
    tables |= missing_tables(sample, diagnostics.baseline)
    tables["overlap", ""] = score_bins(target)
    return dict(zip(tables, withheld(patients, known, list(tables.values())), strict=True))


def _target_site(site: SiteRecord, target: Target, hide: Hidden) -> SiteRecord:
    """The target's own row in the table of sites, under the rules that a source's reply obeys."""
    dropped = guarded_count(site.dropped or 0, target.policy)
    clipped = guarded_count(site.clipped or 0, target.policy)
    return site.but(
        dropped=None if dropped.fewer_than else dropped.value,
        clipped=None if site.clipped is None else clipped.value,
        tallies={
            key: None if hide["tally", key].any() else count for key, count in site.tallies.items()
        },
        largest_weight=largest_weight(target.sample, target.W, target.policy),
        flow=release_flow(target.study, target.table, target.policy),
    )


def _in_population(target: Target, table: Crosstab) -> Crosstab:
    """A table of the population's rows. If that is the treated, the controls are one more cell."""
    if target.study.population != "treated":
        return table
    index = np.where(target.sample.arm > 0, table.cell + 1, 0)
    return grouped(target.sample, index, ("",) * (len(table.counts) + 1))


def thin_estimates(target: Target) -> list[Notice]:
    """A warning of what cannot be withheld: an estimate for a subgroup's arm of few patients."""
    sample = target.sample
    if sample.study.target_data != "all":
        return []
    patients = Patients(sample, target.policy)
    columns: list[str] = []
    for _, table in crosstabs(sample, sample.analysis.structural.terms):
        if patients.is_thin(patients.per_cell(table)).any():
            columns += [column for column in table.labels if column not in columns]
    if not columns:
        return []
    return [notice("thin_estimates", least=target.policy.min_cell, columns=columns)]


def _subgroups(
    groups: list[Subgroup], target: Target, patients: Patients, hide: Hidden
) -> list[Subgroup]:
    """Without a modifier's sizes if any is hidden, and without an SD that would show a value."""
    sample = target.sample
    members = [sample.counts > 0]
    for bins in target.subgroups:
        members += [bins.index == group for group in range(len(bins.labels))]
    usable = sample.outcomes.known & (target.population.shares > 0)
    shown = []
    for group, rows in zip(groups, members, strict=True):
        if group.modifier is not None and hide["subgroups", group.modifier].any():
            group = group.but(rows=None, outcome_sd=None)
        elif group.outcome_sd is not None and shows_one(patients, sample.outcome, rows & usable):
            group = group.but(outcome_sd=None)
        shown.append(group)
    return shown


def _diagnostics(diagnostics: Diagnostics, patients: Patients, hide: Hidden) -> Diagnostics:
    """Without the hidden counts, and without any mean, difference or curve that gives them."""
    sample = patients.sample
    baseline, withheld_columns = release_baseline(diagnostics.baseline, patients, hide)
    hides_outcome = sample.study.outcome in withheld_columns
    # The SD of events follows from their mean. That of a measurement can be safe alone.
    is_sd_safe = not sample.analysis.kind.has_events and not shows_one(
        patients, sample.outcome, sample.outcomes.known
    )
    # A curve gives each arm's size and its events, and so the rest of the outcome's cells.
    curves = None
    if diagnostics.risk_curves and not hides_outcome and not hide["arms", ""].any():
        curves = coarsened(diagnostics.risk_curves, patients)
    hidden_scores = np.split(hide["overlap", ""], len(diagnostics.arm_rows))
    overlap = zip(diagnostics.overlap, hidden_scores, strict=False)
    return diagnostics.but(
        min_cell=patients.policy.min_cell,
        arm_rows=blanked(diagnostics.arm_rows, hide["arms", ""]),
        outcome_mean=None if hides_outcome else diagnostics.outcome_mean,
        outcome_sd=None if hides_outcome and not is_sd_safe else diagnostics.outcome_sd,
        baseline=baseline,
        balance=[row for row in diagnostics.balance if row.column not in withheld_columns],
        overlap=[blanked(counts, hidden) for counts, hidden in overlap],
        risk_curves=curves,
    )


# Curves of risk from which no count of a few patients can be read.
#
# A risk times its arm's size is all but the number of events so far, and with the number at risk it
# gives the number censored. So a curve is treated as a table of those counts, by step.


def coarsened(curves: RiskCurves, patients: Patients) -> RiskCurves | None:
    """The curves on a grid whose steps hold no thin count; None if there is no such grid.

    In large arms a step may hold a few censorings or competing events, which are often rare. The
    risks and the numbers at risk are then both rounded, so that neither gives those.
    """
    sample = patients.sample
    grid = curves.times
    min_cell = patients.policy.min_cell
    _, event = times_and_events(sample)
    censored = sample.columns[sample.study.outcome] == 0
    competing = ~event & ~censored
    at_risk = [followed(sample, time) for time in grid]
    arm_sizes = np.array(curves.at_risk)[:, :1]

    def has_thin_count(start: int, end: int, kinds: list[Mask]) -> bool:
        leaving = at_risk[start] & ~at_risk[end]
        return any(_is_thin_in_an_arm(patients, leaving & kind) for kind in kinds)

    every_kind = [event, censored, competing]
    guarded = [event] if arm_sizes.min() >= LARGE_ARM else every_kind
    kept = _merged_grid(len(grid), lambda start, end: has_thin_count(start, end, guarded))
    if kept is None or _is_thin_in_an_arm(patients, at_risk[-1]):
        return None

    risks = np.array(curves.risks)[:, kept]
    unit = 1
    if any(has_thin_count(start, end, every_kind) for start, end in pairwise(kept)):
        unit = min_cell
        step = np.minimum(min_cell / arm_sizes, COARSEST_RISK)
        risks = (risks / step).round() * step
    return RiskCurves(
        times=[grid[index] for index in kept],
        risks=(risks.round(DECIMALS) if min_cell > 1 else risks).tolist(),
        at_risk=(np.array(curves.at_risk)[:, kept] // unit * unit).tolist(),
        rounded_to=unit,
    )


def _merged_grid(points: int, is_thin: Callable[[int, int], bool]) -> list[int] | None:
    """The points to keep, the first and the last among them, so that no step is thin."""
    last = points - 1
    kept = [0]
    for end in range(1, points):
        if not is_thin(kept[-1], end) and not is_thin(end, last):
            kept.append(end)
    return kept if kept[-1] == last else None


def _is_thin_in_an_arm(patients: Patients, rows: Mask) -> bool:
    sample = patients.sample
    arms = range(len(sample.analysis.arms))
    return any(patients.too_few(rows & (sample.arm == arm)) for arm in arms)
