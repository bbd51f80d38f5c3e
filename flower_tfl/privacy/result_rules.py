"""What the target may publish. A result describes its patients, so it obeys its policy too."""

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

# Curves of risk from which no count of a few patients can be read.
#
# A risk times its arm's size is all but the number of events so far, and with the number at risk it
# gives the number censored. So a curve is treated as a table of those counts, by step.


DECIMALS = 3

LARGE_ARM = 100
"""From this many rows, a risk can be rounded to two patients or more and still be of use."""

COARSEST_RISK = 0.02
"""No risk is rounded to a larger step than this."""


def coarsened(curves: RiskCurves, patients: Patients) -> RiskCurves | None:
    """The curves on a grid whose steps hold no thin count; None if there is no such grid.

    In large arms a step may hold a few censorings or competing events, which are often rare. The
    risks and the numbers at risk are then both rounded, so that neither gives those.
    """
    sample, grid, least = patients.sample, curves.times, patients.policy.min_cell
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
        unit = least
        step = np.minimum(least / arm_sizes, COARSEST_RISK)
        risks = (risks / step).round() * step
    return RiskCurves(
        times=[grid[index] for index in kept],
        risks=(risks.round(DECIMALS) if least > 1 else risks).tolist(),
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


def release_notes(table: Table, policy: PolicyTable) -> list[str]:
    """What was found on reading the data, without any patient's value, line or thin count."""
    return [note.discreet(policy.min_cell) for note in table.notes]


def release_result(findings: Findings, target: Target) -> Findings:
    """Every count in it is weighed against all the others, and against those of the request."""
    sample, about, own = target.sample, findings.diagnostics, findings.sites[0]
    patients, arm = Patients(sample, target.policy), sample.study.treatment
    tilting = sample.analysis.tilting.without(target.request.left_out)
    is_counted = sample.study.needs_tilting and sample.study.population != "overlap"
    sent = crosstabs(target.as_sent, tilting.terms if is_counted else ())
    tables = {
        ("arms", ""): crosstab(sample, [arm]),
        **{
            ("subgroups", b.modifier): _in_population(target, grouped(sample, b.index, b.labels))
            for b in target.subgroups
        },
        **count_tables(sample, about.baseline),
        **{
            ("tally", key): grouped(sample, rows * 1, ("", ""))
            for key, rows in target.tallies.items()
        },
        **missing_tables(sample, about.baseline),
        ("overlap", ""): score_bins(target),
    }
    known = [crosstab(sample, []), *(_in_population(target, table) for _, table in sent)]
    hide = dict(zip(tables, withheld(patients, known, list(tables.values())), strict=True))

    dropped, clipped = (guarded_count(n or 0, target.policy) for n in (own.dropped, own.clipped))
    own = own.but(
        dropped=None if dropped.fewer_than else dropped.value,
        clipped=own.clipped and clipped.value,
        tallies={
            key: None if hide["tally", key].any() else count for key, count in own.tallies.items()
        },
        largest_weight=largest_weight(sample, target.W, target.policy),
        flow=release_flow(sample.study, target.table, target.policy),
    )
    return findings.but(
        sites=[own, *findings.sites[1:]],
        subgroups=_subgroups(findings.subgroups, target, patients, hide),
        diagnostics=_diagnostics(about, patients, hide),
    )


def _in_population(target: Target, table: Crosstab) -> Crosstab:
    """Among the treated, the controls are one further cell."""
    if target.study.population != "treated":
        return table
    index = np.where(target.sample.arm > 0, table.cell + 1, 0)
    return grouped(target.sample, index, ("",) * (len(table.counts) + 1))


def thin_estimates(target: Target) -> list[Notice]:
    """What cannot be withheld: an estimate for a subgroup's arm that has very few patients."""
    sample, patients = target.sample, Patients(target.sample, target.policy)
    cells = crosstabs(
        sample, sample.analysis.structural.terms * (sample.study.target_data == "all")
    )
    thin = [table for _, table in cells if patients.is_thin(patients.per_cell(table)).any()]
    columns = list(dict.fromkeys(column for table in thin for column in table.labels))
    return [notice("thin_estimates", least=target.policy.min_cell, columns=columns)] * bool(thin)


def _subgroups(
    groups: list[Subgroup], target: Target, patients: Patients, hide: Hidden
) -> list[Subgroup]:
    members = [bins.index == i for bins in target.subgroups for i in range(len(bins.labels))]
    shown, usable = [], target.sample.outcomes.known & (target.population.shares > 0)
    for group, rows in zip(groups, [target.sample.counts > 0, *members], strict=True):
        if group.modifier is not None and hide["subgroups", group.modifier].any():
            group = group.but(rows=None, outcome_sd=None)
        elif group.outcome_sd is not None and shows_one(
            patients, target.sample.outcome, rows & usable
        ):
            group = group.but(outcome_sd=None)
        shown.append(group)
    return shown


def _diagnostics(about: Diagnostics, patients: Patients, hide: Hidden) -> Diagnostics:
    sample, arms = patients.sample, len(about.arm_rows)
    baseline, closed = release_baseline(about.baseline, patients, hide)
    outcome, everyone = sample.study.outcome, sample.outcomes.known
    has_sd = not sample.analysis.kind.has_events and not shows_one(
        patients, sample.outcome, everyone
    )
    # A curve gives each arm's size and its events, and so the rest of the outcome's cells.
    curves = None if outcome in closed or hide["arms", ""].any() else about.risk_curves
    overlap = zip(about.overlap, np.split(hide["overlap", ""], arms), strict=False)
    return about.but(
        min_cell=patients.policy.min_cell,
        arm_rows=blanked(about.arm_rows, hide["arms", ""]),
        outcome_mean=None if outcome in closed else about.outcome_mean,
        outcome_sd=about.outcome_sd if has_sd or outcome not in closed else None,
        baseline=baseline,
        balance=[row for row in about.balance if row.column not in closed],
        overlap=[blanked(counts, hidden) for counts, hidden in overlap],
        risk_curves=curves and coarsened(curves, patients),
    )
