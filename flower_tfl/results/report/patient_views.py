"""Who the patients are: their flow, Table 1, and the sources' own tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flower_tfl.errors import counted
from flower_tfl.estimation.findings.records import Characteristic, Findings, SiteRecord
from flower_tfl.results.report import cohort_text, wording
from flower_tfl.results.report.views import View, count_text
from flower_tfl.results.report.wording import number
from flower_tfl.results.tables import described_sites, shares, with_a_value
from flower_tfl.study import plan as steps
from flower_tfl.study.plan import Study

WITHHELD = "withheld"
Key = tuple[str, str | None]


@dataclass(frozen=True)
class Total:
    """A sum over sites, which is only a lower bound if some site withheld its part."""

    least: int
    is_exact: bool

    def __str__(self) -> str:
        return f"{'' if self.is_exact else '≥ '}{self.least:,}"


def step_name(study: Study, step: str) -> str:
    if step.startswith(steps.RECORDED):
        return f"With a value of {wording.name(study, step.removeprefix(steps.RECORDED))}"
    if step.startswith(steps.ELIGIBLE):
        return f"With {cohort_text.criterion(study, step.removeprefix(steps.ELIGIBLE))}"
    names = {steps.READ: "Rows read", steps.COMPLETE: "With complete data"}
    return (names | {steps.WEIGHTED: "With a weight above 0"}).get(step, "Analysed")


def flow_totals(study: Study, sites: Sequence[SiteRecord]) -> dict[str, Total]:
    """A withheld count is at least the next one that is shown."""
    names, found = steps.flow_steps(study), {}
    for index, step in enumerate(names):
        later = ([site.flow.get(one) or 0 for one in names[index:]] for site in sites)
        is_exact = all(site.flow.get(step) is not None for site in sites)
        found[step] = Total(sum(map(max, later)), is_exact)
    return found


def flow_groups(findings: Findings) -> dict[str, list[SiteRecord]]:
    """The target and the sources, as far as they gave a flow."""
    target, *sources = findings.sites
    described = [site for site in sources if site.flow]
    groups = {f"The target, {wording.target(findings)}": [target] if target.flow else []}
    groups[f"The {counted(len(described), 'source')} that answered"] = described
    return {name: sites for name, sites in groups.items() if sites}


def flow_view(findings: Findings) -> View:
    study, groups = findings.study, flow_groups(findings)
    totals = [flow_totals(study, sites) for sites in groups.values()]
    rows = [
        [step_name(study, step), *(str(one[step]) for one in totals)]
        for step in (steps.flow_steps(study) if totals else ())
    ]
    return View(f"{wording.unit(findings).capitalize()}s left after each step", ["", *groups], rows)


def site_flow_view(findings: Findings) -> View:
    study, names = findings.study, steps.flow_steps(findings.study)
    rows = [
        [site.name, *(WITHHELD if (n := site.flow.get(one)) is None else f"{n:,}" for one in names)]
        for site in findings.sites
        if site.flow and study.describe
    ]
    title = f"Each site's flow of {wording.unit(findings)}s"
    return View(title, ["Site", *(step_name(study, step) for step in names)], rows)


def table_one(findings: Findings) -> View:
    target, *sources = described_sites(findings)
    groups = {"Target, ": [target], "Sources, ": sources} if sources else {"": [target]}
    title = "Baseline characteristics and outcomes, by arm"
    if not sources:
        title = "The target's baseline characteristics and outcomes, by arm"
        title = "The target's patients" if findings.study.target_data == "covariates" else title
    return _baseline_view(findings, f"Table 1. {title}", groups)


def site_baseline_views(findings: Findings) -> list[View]:
    """With many sources, baseline.csv has them."""
    sources = [] if wording.has_many_sources(findings) else described_sites(findings)[1:]
    return [_baseline_view(findings, f"Baseline at {one.name}", {"": [one]}) for one in sources]


def _baseline_view(findings: Findings, title: str, groups: dict[str, list[SiteRecord]]) -> View:
    study, header, columns = findings.study, [""], []
    tables = {name: [_by_key(site) for site in sites] for name, sites in groups.items()}
    found = dict.fromkeys(key for own in tables.values() for table in own for key in table)
    order = list(dict.fromkeys(column for column, _ in found))
    levels = {column: [level for name, level in found if name == column] for column in order}
    # Of a 0/1 column, the ones say all.
    keys = [
        (c, level) for c in order for level in (["1"] if levels[c] == ["0", "1"] else levels[c])
    ]
    for group, sites in groups.items():
        for index, arm in enumerate(findings.analysis.arms):
            sizes = [site.arm_rows[index] for site in sites]
            if all(size == 0 for size in sizes):
                continue
            name = f"{wording.name(study, study.treatment)}: {arm}"
            if sites[0].status == "target" and study.target_data == "covariates":
                name = "All patients"
            size = count_text(sizes[0]) if len(sizes) == 1 else total(sizes)
            of_rows = " rows" if wording.unit(findings) == "row" else ""
            header.append(f"{group}{name} (n = {size}{of_rows})")
            own = list(zip(sites, tables[group], strict=True))
            columns.append([_cell(own, key, index) for key in keys])
    names = [
        f"{column}, mean (SD)" if level is None else f"{column}: {level}" for column, level in keys
    ]
    if study.sample_weights and findings.format_version > 2:
        title += " (means, SDs and percentages are weighted)"
    return View(title, header, [list(row) for row in zip(names, *columns, strict=True)])


def _by_key(site: SiteRecord) -> dict[Key, Characteristic]:
    return {(row.column, row.level): row for row in site.baseline}


def total(counts: Sequence[int | None]) -> Total:
    return Total(sum(one or 0 for one in counts), None not in counts)


def _cell(sites: Sequence[tuple[SiteRecord, dict[Key, Characteristic]]], key: Key, arm: int) -> str:
    """Over the sites that record the column and have patients in the arm."""
    having = [
        (site, table.get(key))
        for site, table in sites
        if site.arm_rows[arm] != 0 and any(column == key[0] for column, _ in table)
    ]
    if not having:
        return "–"
    if key[1] is None:
        return _mean_and_sd(having, arm)
    counts = [row.counts[arm] if row else 0 for _, row in having]
    if None in counts and not any(counts):
        return WITHHELD
    known = [shares(site, row)[arm] for site, row in having if row and row.counts[arm] is not None]
    parts = [shares(site, row)[arm] or 0 if row else 0 for site, row in having]
    sizes = [site.arm_rows[arm] for site, _ in having]
    if None in sizes or None in known:
        return str(total(counts))
    return f"{total(counts)} ({np.average(parts, weights=np.array(sizes)):.1%})"


def _mean_and_sd(having: Sequence[tuple[SiteRecord, Characteristic | None]], arm: int) -> str:
    shown = [
        (with_a_value(site, row, arm) or site.arm_rows[arm] or 1, row)
        for site, row in having
        if row and row.means
    ]
    if not shown:
        return WITHHELD
    n, means, sds = np.array([(size, row.means[arm], row.sds[arm]) for size, row in shown]).T
    mean, sd = np.average(means, weights=n), sds[0]
    if len(shown) > 1:
        sd = math.sqrt(((n - 1) @ sds**2 + n @ (means - mean) ** 2) / (n.sum() - 1))
    first = shown[0][1]
    size = min(max(*map(abs, first.means), *first.sds), 30 * max(first.sds))
    return f"{number(mean, size)} ({number(sd, size)}){'*' if len(shown) < len(having) else ''}"


def about_table_one(findings: Findings, view: View) -> str:
    cells, parts = [cell for row in view.rows for cell in row[1:]], []
    if wording.unit(findings) == "row":
        parts.append(
            "Counts, percentages and means are of rows, so a patient with several rows counts "
            f"several times. The target has {wording.sample_size(findings, findings.sites[:1])}."
        )
    if WITHHELD in cells:
        parts.append(
            f"Counts of fewer than {findings.diagnostics.min_cell} patients are withheld, with any "
            "figure that would reveal one, and so are means that would disclose one patient's "
            "value."
        )
    if absent := _not_in_the_balance_plot(findings):
        parts.append(f"For that reason the balance plot leaves out {', '.join(absent)}.")
    if any(row.missing for site in described_sites(findings) for row in site.baseline):
        parts.append("Means and SDs are of those who have a value.")
    if len(described_sites(findings)) > 1:
        parts.append("The sources that answered are pooled from their own rounded tables.")
    if any(cell.startswith("≥") or cell.endswith("*") for cell in cells):
        parts.append(
            "Where a source withheld its figure, a count and its percentage are lower bounds (≥), "
            "and a mean (*) is over the other sources."
        )
    if any(_withholds_all_missing(site) for site in described_sites(findings)[1:]):
        parts.append(
            "A source before version 0.4 does not count a measurement's missing values by arm. "
            "The appendix has each site's total."
        )
    may_describe = findings.sites[1:] and not findings.analysis.is_private
    if may_describe and not findings.study.describe:
        parts.append("With describe = true in the study, the sources would be described too.")
    return " ".join(parts)


def _withholds_all_missing(site: SiteRecord) -> bool:
    """Whether it counts no missing measurement by arm, though no total is thin."""
    counts = [count for row in site.baseline for count in row.missing]
    return set(counts) == {None} and None not in site.tallies.values()


def _not_in_the_balance_plot(findings: Findings) -> list[str]:
    """The target's covariates with a withheld level or mean, which that plot would give away."""
    about, study = findings.diagnostics, findings.study
    covariates = [wording.name(study, column) for column in study.adjusters]
    closed = {row.column for row in about.baseline if None in row.counts}
    closed |= {row.column for row in about.baseline if not row.counts and not row.means}
    return [name for name in covariates if name in closed] if about.balance else []


def unadjusted(findings: Findings) -> str:
    """The target's crude outcome in each arm, from Table 1."""
    study, analysis, target = findings.study, findings.analysis, described_sites(findings)[0]
    rows = [row for row in target.baseline if row.column == wording.name(study, study.outcome)]
    if study.time or not rows:
        return ""
    if not analysis.kind.is_risk:
        values = [number(mean, max(map(abs, rows[0].means))) for mean in rows[0].means]
    else:
        pairs = list(zip(shares(target, rows[0]), shares(target, rows[1]), strict=True))
        values = [
            f"{yes / (yes + no):.1%}"
            for no, yes in pairs
            if no is not None and yes is not None and yes + no
        ]
    if len(values) < len(analysis.arms) or 0 in target.arm_rows:
        return ""
    each = ", ".join(
        f"{value} with {arm}" for arm, value in zip(analysis.arms, values, strict=True)
    )
    return (
        f"Unadjusted, in all the target's patients alone, {wording.quantity(analysis)} was {each}."
    )


def population_view(findings: Findings) -> View:
    means = findings.diagnostics.population_means
    title = f"The {findings.study.population} population, which the estimates are for"
    rows = [[term, number(mean)] for term, mean in means.items()]
    return View(title, ["", "Mean, or share"], rows)


def balance_view(findings: Findings) -> View:
    rows = []
    for site in described_sites(findings) if findings.study.describe else ():
        cells = []
        for when in ("before", "after"):
            gaps = [
                (abs(gap), one.term)
                for one in site.balance
                if (gap := getattr(one, when)) is not None
            ]
            cells.append("{:.2f} ({})".format(*max(gaps)) if gaps else "–")
        above = sum(abs(one.after or 0) > 0.1 for one in site.balance)
        rows.append([site.name, *cells, f"{above} of {len(site.balance)}"])
    header = ["Site", "Largest before weighting", "Largest after", "Terms above 0.1 after"]
    return View("Standardised differences between each site's arms", header, rows)
