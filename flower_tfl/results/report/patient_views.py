"""Who the patients are, as small tables of text.

In order: the flow of patients, Table 1 and the facts for its note, and the tables of balance and
of the population.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flower_tfl.errors import counted
from flower_tfl.estimation.findings.records import Characteristic, Findings, SiteRecord
from flower_tfl.results.report import wording
from flower_tfl.results.report.views import NO_VIEW, View, count_text
from flower_tfl.results.report.wording import number
from flower_tfl.results.tables import described_sites, rows_with_a_value, shares
from flower_tfl.study.plan import COMPLETE, ELIGIBLE, READ, RECORDED, WEIGHTED, Study, flow_steps

WITHHELD = "withheld"

BALANCED = 0.1
"""The usual limit for a standardised difference between arms."""


@dataclass(frozen=True)
class Total:
    """A sum over sites, which is only a lower bound if some site withheld its part."""

    least: int
    is_exact: bool

    def __str__(self) -> str:
        return f"{self.least:,}" if self.is_exact else f"≥ {self.least:,}"


def total(counts: Sequence[int | None]) -> Total:
    """The sum of some counts, of which None is withheld."""
    return Total(sum(count or 0 for count in counts), is_exact=None not in counts)


# The flow of patients


def step_name(study: Study, step: str) -> str:
    """A step of the flow in words: `With age of 65 or more`."""
    if step.startswith(RECORDED):
        return f"With a value of {wording.name(study, step.removeprefix(RECORDED))}"
    if step.startswith(ELIGIBLE):
        return f"With {wording.criterion(study, step.removeprefix(ELIGIBLE))}"
    names = {READ: "Rows read", COMPLETE: "With complete data", WEIGHTED: "With a weight above 0"}
    return names.get(step, "Analysed")


def flow_totals(study: Study, sites: Sequence[SiteRecord]) -> dict[str, Total]:
    """The rows left after each step. A withheld count is at least the next one that is shown."""
    steps = flow_steps(study)
    totals = {}
    for index, step in enumerate(steps):
        least = sum(max(site.flow.get(later) or 0 for later in steps[index:]) for site in sites)
        is_exact = all(site.flow.get(step) is not None for site in sites)
        totals[step] = Total(least, is_exact)
    return totals


def flow_view(findings: Findings) -> View:
    """The rows left after each step: at the target, and at all the sources that gave a flow."""
    study = findings.study
    target = findings.sites[0]
    sources = [site for site in findings.sites[1:] if site.flow]
    groups = {}
    if target.flow:
        groups[f"The target, {wording.target(findings)}"] = [target]
    if sources:
        groups[f"The {counted(len(sources), 'source')} that answered"] = sources
    if not groups:
        return NO_VIEW

    columns = [[step_name(study, step) for step in flow_steps(study)]]
    for sites in groups.values():
        columns.append([str(left) for left in flow_totals(study, sites).values()])
    title = f"{wording.units_heading(findings)} left after each step"
    return View.of_columns(title, ["", *groups], columns)


def site_flow_view(findings: Findings) -> View:
    """Under `describe`, the rows left after each step at each site."""
    study = findings.study
    steps = flow_steps(study)
    rows = []
    for site in findings.sites:
        if site.flow and study.describe:
            counts = [site.flow.get(step) for step in steps]
            rows.append([site.name, *(WITHHELD if n is None else f"{n:,}" for n in counts)])
    header = ["Site", *(step_name(study, step) for step in steps)]
    return View(f"Each site's flow of {wording.unit(findings)}s", header, rows)


# Table 1

RowKey = tuple[str, str | None]
"""A column and its level. A measurement has None for the level."""

SiteRows = Sequence[tuple[SiteRecord, Characteristic | None]]
"""Sites, each with its own figures for one row of the table, if it has any."""


def table_one(findings: Findings) -> View:
    """Characteristics and outcomes by arm: the target's, and any that the sources gave."""
    target, *sources = described_sites(findings)
    if sources:
        title = "Table 1. Baseline characteristics and outcomes, by arm"
        return _baseline_view(findings, title, {"Target, ": [target], "Sources, ": sources})
    title = "Table 1. The target's baseline characteristics and outcomes, by arm"
    if findings.study.target_data == "covariates":
        title = "Table 1. The target's patients"
    return _baseline_view(findings, title, {"": [target]})


def site_baseline_views(findings: Findings) -> list[View]:
    """The same table for each source. With many sources, only baseline.csv has them."""
    if wording.has_many_sources(findings):
        return []
    sources = described_sites(findings)[1:]
    return [_baseline_view(findings, f"Baseline at {site.name}", {"": [site]}) for site in sources]


def _baseline_view(findings: Findings, title: str, groups: dict[str, list[SiteRecord]]) -> View:
    """A column for each arm of each group of sites. A group's name starts its headings."""
    keys = _row_keys([site for sites in groups.values() for site in sites])
    header = [""]
    columns = [list(map(_row_name, keys))]
    for group, sites in groups.items():
        for arm in range(len(findings.analysis.arms)):
            with_patients = [site for site in sites if site.arm_rows[arm] != 0]
            if with_patients:
                header.append(group + _arm_heading(findings, sites, arm))
                columns.append([_cell(with_patients, key, arm) for key in keys])
    if findings.study.sample_weights and findings.format_version > 2:
        title += " (means, SDs and percentages are weighted)"
    return View.of_columns(title, header, columns)


def _row_keys(sites: Sequence[SiteRecord]) -> list[RowKey]:
    """Every column and level that any site has. A 0/1 column needs only the row of its ones."""
    levels_by_column: dict[str, list[str | None]] = {}
    for site in sites:
        for row in site.baseline:
            levels = levels_by_column.setdefault(row.column, [])
            if row.level not in levels:
                levels.append(row.level)
    keys: list[RowKey] = []
    for column, levels in levels_by_column.items():
        keys += [(column, level) for level in (levels[1:] if levels == ["0", "1"] else levels)]
    return keys


def _row_name(key: RowKey) -> str:
    column, level = key
    return f"{column}, mean (SD)" if level is None else f"{column}: {level}"


def _arm_heading(findings: Findings, sites: Sequence[SiteRecord], arm: int) -> str:
    study = findings.study
    name = f"{wording.name(study, study.treatment)}: {findings.analysis.arms[arm]}"
    if sites[0].status == "target" and study.target_data == "covariates":
        name = "All patients"
    sizes = [site.arm_rows[arm] for site in sites]
    size = count_text(sizes[0]) if len(sizes) == 1 else str(total(sizes))
    if wording.unit(findings) == "row":
        size += " rows"
    return f"{name} (n = {size})"


def _cell(sites: Sequence[SiteRecord], key: RowKey, arm: int) -> str:
    """One arm's figure for one row, over the sites that record its column."""
    column, level = key
    site_rows = []
    for site in sites:
        row_by_level = {row.level: row for row in site.baseline if row.column == column}
        if row_by_level:
            site_rows.append((site, row_by_level.get(level)))
    if not site_rows:
        return "–"
    return _mean_and_sd(site_rows, arm) if level is None else _count_and_share(site_rows, arm)


def _count_and_share(site_rows: SiteRows, arm: int) -> str:
    """`41 (12.5%)`. A withheld count is taken as 0, which makes both figures lower bounds."""
    counts = [row.counts[arm] if row else 0 for _, row in site_rows]
    if None in counts and not any(counts):
        return WITHHELD

    site_shares = [shares(site, row)[arm] if row else 0 for site, row in site_rows]
    sizes = [site.arm_rows[arm] for site, _ in site_rows]
    lacks_a_share = any(
        share is None and count is not None
        for share, count in zip(site_shares, counts, strict=True)
    )
    if None in sizes or lacks_a_share:
        return str(total(counts))
    pooled_share = np.average([share or 0 for share in site_shares], weights=np.array(sizes))
    return f"{total(counts)} ({pooled_share:.1%})"


def _mean_and_sd(site_rows: SiteRows, arm: int) -> str:
    """`63.2 (11.0)`, pooled over the sites; with `*` if some of them withheld theirs."""
    disclosed = [(site, row) for site, row in site_rows if row and row.means]
    if not disclosed:
        return WITHHELD
    n = np.array(
        [rows_with_a_value(site, row, arm) or site.arm_rows[arm] or 1 for site, row in disclosed],
        dtype=float,
    )
    means = np.array([row.means[arm] for _, row in disclosed])
    sds = np.array([row.sds[arm] for _, row in disclosed])

    mean = np.average(means, weights=n)
    sd = sds[0]
    if len(disclosed) > 1:
        sd = math.sqrt(((n - 1) @ sds**2 + n @ (means - mean) ** 2) / (n.sum() - 1))

    # Every arm gets the same decimals, and enough of them to show a small SD.
    _, first_row = disclosed[0]
    largest = max(*map(abs, first_row.means), *first_row.sds)
    precision = min(largest, 30 * max(first_row.sds))
    mark = "*" if len(disclosed) < len(site_rows) else ""
    return f"{number(mean, precision)} ({number(sd, precision)}){mark}"


# Facts for the notes in templates/notes.j2


def has_withheld_cells(table: View) -> bool:
    return any(WITHHELD in row[1:] for row in table.rows)


def has_incomplete_cells(table: View) -> bool:
    """Whether any pooled figure lacks the part of a source that withheld it."""
    cells = [cell for row in table.rows for cell in row[1:]]
    return any(cell.startswith("≥") or cell.endswith("*") for cell in cells)


def has_missing_measurements(findings: Findings) -> bool:
    return any(row.missing for site in described_sites(findings) for row in site.baseline)


def has_uncounted_missing_values(findings: Findings) -> bool:
    """Whether a source counts no missing measurement by arm, though it withholds no total."""
    for site in described_sites(findings)[1:]:
        counts = {count for row in site.baseline for count in row.missing}
        if counts == {None} and None not in site.tallies.values():
            return True
    return False


def not_in_the_balance_plot(findings: Findings) -> list[str]:
    """The target's covariates with a withheld level or mean, which that plot would give away."""
    diagnostics = findings.diagnostics
    if not diagnostics.balance:
        return []
    withheld = {
        row.column
        for row in diagnostics.baseline
        if None in row.counts or not (row.counts or row.means)
    }
    covariates = [wording.name(findings.study, column) for column in findings.study.adjusters]
    return [covariate for covariate in covariates if covariate in withheld]


def crude_outcomes(findings: Findings) -> dict[str, str]:
    """The target's unadjusted outcome by arm, from Table 1. Empty unless every arm has one."""
    study = findings.study
    arms = findings.analysis.arms
    target = described_sites(findings)[0]
    rows = [row for row in target.baseline if row.column == wording.name(study, study.outcome)]
    if study.time or not rows or 0 in target.arm_rows:
        return {}

    if findings.analysis.kind.is_risk:
        shares_by_arm = zip(shares(target, rows[0]), shares(target, rows[1]), strict=True)
        outcomes = [
            f"{with_event / (with_event + without):.1%}"
            for without, with_event in shares_by_arm
            if without is not None and with_event is not None and with_event + without > 0
        ]
    else:
        means = rows[0].means
        outcomes = [number(mean, max(map(abs, means))) for mean in means]
    if len(outcomes) < len(arms):
        return {}
    return dict(zip(arms, outcomes, strict=True))


# Balance, and the population


def balance_view(findings: Findings) -> View:
    """Under `describe`, each site's largest imbalance between its arms."""
    if not findings.study.describe:
        return NO_VIEW
    rows = []
    for site in described_sites(findings):
        before = _largest_imbalance([(row.before, row.term) for row in site.balance])
        after = _largest_imbalance([(row.after, row.term) for row in site.balance])
        unbalanced = sum(abs(row.after or 0) > BALANCED for row in site.balance)
        rows.append([site.name, before, after, f"{unbalanced} of {len(site.balance)}"])
    header = ["Site", "Largest before weighting", "Largest after", f"Terms above {BALANCED} after"]
    return View("Standardised differences between each site's arms", header, rows)


def _largest_imbalance(differences: Sequence[tuple[float | None, str]]) -> str:
    """`0.31 (age)`, from standardised differences and their terms."""
    sizes = [(abs(difference), term) for difference, term in differences if difference is not None]
    if not sizes:
        return "–"
    size, term = max(sizes)
    return f"{size:.2f} ({term})"


def population_view(findings: Findings) -> View:
    """The covariate means of the treated or the overlap population; no rows for any other."""
    means = findings.diagnostics.population_means
    title = f"The {findings.study.population} population, which the estimates are for"
    rows = [[term, number(mean)] for term, mean in means.items()]
    return View(title, ["", "Mean, or share"], rows)
