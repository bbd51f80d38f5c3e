"""What became of each site, and who contributed what, as small tables of text.

In order: tables with a row for each site; totals, which stand for those when the sources are many;
and the sources' reasons. sites.csv always has the detail.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flower_tfl.errors import counted
from flower_tfl.estimation.findings.records import Findings, Omission, SiteRecord
from flower_tfl.results.report import wording
from flower_tfl.results.report.notice_texts import some_of
from flower_tfl.results.report.views import NO_VIEW, View, count_text, link_effect
from flower_tfl.results.report.wording import p_text, with_interval
from flower_tfl.results.tables import LEARNT_MODELS, bounds
from flower_tfl.study.estimator_table import PipelineName

MOST_LINES = 10
"""With many sources, a list or a table shows no more than this many."""

_P_VALUE = re.compile(r" \(p [<=] [^)]*\)")


def tally(findings: Findings) -> str:
    """`5 sources: 3 selected, 1 answered in part, 1 declined.`"""
    sources = findings.sites[1:]
    counts = Counter(map(wording.shown_status, sources))
    parts = [
        f"{counts[status]} {'answered in part' if status == 'partial' else status}"
        for status in wording.SHOWN_STATUSES
        if counts[status]
    ]
    total = counted(len(sources), "source")
    return f"{total}: {', '.join(parts)}." if parts else f"{total}."


def _weight_text(weight: float) -> str:
    if not weight:
        return "–"
    return "<0.1%" if abs(weight) < 0.0005 else f"{weight:.1%}"


# A row for each site


def _dropped_text(site: SiteRecord) -> str:
    return "few" if site.rows and site.dropped is None else count_text(site.dropped)


def _clipped_text(site: SiteRecord) -> str:
    return "–" if site.clipped is None or not site.rows else f"{site.clipped / site.rows:.1%}"


Columns = dict[str, Callable[[SiteRecord], str]]
"""By its heading, the function that gives a column's cell for a site."""

_BRIEF_COLUMNS: Columns = {
    "Rows": lambda site: count_text(site.rows),
    "Effective n": lambda site: count_text(site.effective_n),
    "Selection p": lambda site: p_text(site.p_value),
}
_PRIVATE_COLUMNS: Columns = {
    "Rows (noisy at sources)": lambda site: count_text(site.rows),
    "ε spent": lambda site: f"{site.epsilon:g}" if site.epsilon else "–",
}
_FIT_COLUMNS: Columns = {
    "Rows used": lambda site: count_text(site.rows),
    "Rows dropped": _dropped_text,
    "Effective sample size": lambda site: count_text(site.effective_n),
    "Propensity scores clipped": _clipped_text,
}
_REFIT_COLUMNS: Columns = {"Failed replicates": lambda site: count_text(site.failed_replicates)}
_TEST_COLUMNS: Columns = {"Selection p": lambda site: p_text(site.p_value)}


@dataclass(frozen=True)
class _SiteColumns:
    """What is known of each site under one pipeline. `detailed` is None if `brief` has it all."""

    brief: Columns
    detailed: Columns | None


_SITE_COLUMNS: dict[PipelineName, _SiteColumns] = {
    "replicates": _SiteColumns(_BRIEF_COLUMNS, _FIT_COLUMNS | _REFIT_COLUMNS | _TEST_COLUMNS),
    "summary": _SiteColumns(_BRIEF_COLUMNS, _FIT_COLUMNS | _REFIT_COLUMNS | _TEST_COLUMNS),
    "partial": _SiteColumns(_BRIEF_COLUMNS, _FIT_COLUMNS | _TEST_COLUMNS),
    "private": _SiteColumns(_PRIVATE_COLUMNS, None),
}


def _site_columns(findings: Findings) -> _SiteColumns:
    return _SITE_COLUMNS[findings.analysis.pipeline.name]


def _site_table(findings: Findings, columns: Columns) -> tuple[list[str], list[list[str]]]:
    """A header and rows: each site's name and status, then `columns`, then its weight."""
    weights = wording.weights(findings)
    rows = [
        [
            site.name,
            wording.shown_status(site),
            *(cell_of(site) for cell_of in columns.values()),
            _weight_text(weights.get(site.name, 0.0)),
        ]
        for site in findings.sites
    ]
    return ["Site", "Status", *columns, "Weight"], rows


def site_view(findings: Findings, sites: pd.DataFrame) -> View:
    """Each site in brief, with its own effect less the target's. `sites` is sites.csv."""
    header, rows = _site_table(findings, _site_columns(findings).brief)
    arms = wording.compared_arms(findings)
    header += [f"{arm}: own − target's" if arm else "Own effect − target's" for arm in arms]
    widest = float(np.nanmax([0, *(sites.difference_high - sites.difference_low)]))
    for site, row in zip(findings.sites, rows, strict=True):
        differences = [bounds(interval, findings.study.level) for interval in site.by_arm]
        cells = [with_interval(*difference, widest) for difference in differences]
        row.extend(cells or ["–"] * len(arms))
    return View("Sites", header, rows)


def site_detail_view(findings: Findings, sites: pd.DataFrame) -> View:
    """Each site's rows, fit and test, for the report's appendix."""
    columns = _site_columns(findings).detailed
    if columns is None:
        return site_view(findings, sites)
    header, rows = _site_table(findings, columns)
    if wording.has_many_sources(findings) and any(site.left_out for site in findings.sites):
        header.append("Left out")
        for site, row in zip(findings.sites, rows, strict=True):
            row.append(", ".join(site.left_out))
    return View("What became of each site", header, rows)


def incompleteness_view(findings: Findings, sites: pd.DataFrame) -> View:
    """Censoring, missing values and weights, at each site that answered."""
    study = findings.study
    possible_columns: dict[str, tuple[str, Callable[[float], str]]] = {
        "share_censored": ("Censored before the horizon", "{:.1%}".format),
        f"n_missing_{study.outcome}": ("Outcome missing", count_text),
        "n_weights_bounded": ("Weights truncated", count_text),
        "largest_weight": ("Largest weights, up to", "{:g}".format),
    }
    columns = {key: column for key, column in possible_columns.items() if key in sites}
    drops_rows = study.missing == "drop"

    header = ["Rows dropped for a missing value"] if drops_rows else []
    header += [heading for heading, _ in columns.values()]
    if study.may_lack:
        header.append("Covariates missing in the rows kept" if drops_rows else "Covariates missing")

    def cells_of(site: SiteRecord, figures: Mapping[Hashable, float]) -> list[str]:
        if wording.has_noisy_counts(site):
            return ["–"] * len(header)
        is_target = site.status == "target"
        # The target also withholds a large count, where that would give away a small one.
        withheld = "withheld" if is_target else "few"
        blank = "–" if is_target and study.target_data == "covariates" else withheld
        cells = [_dropped_text(site)] if drops_rows else []
        for key, (_, as_text) in columns.items():
            cells.append(blank if math.isnan(figures[key]) else as_text(figures[key]))
        if study.may_lack:
            cells.append(_missing_covariates(findings, figures, withheld))
        return cells

    rows = [
        [site.name, *cells_of(site, figures)]
        for site, figures in zip(findings.sites, sites.to_dict("records"), strict=True)
        if site.rows and header
    ]
    return View("Incomplete data, and weights", ["Site", *header], rows)


def _missing_covariates(
    findings: Findings, figures: Mapping[Hashable, float], withheld: str
) -> str:
    """`stage: 19; albumin: few`, from a site's row of sites.csv."""
    parts = []
    for column in findings.study.may_lack:
        count = figures[f"n_missing_{column}"]
        if count != 0:
            text = withheld if math.isnan(count) else count_text(count)
            parts.append(f"{wording.name(findings.study, column)}: {text}")
    return "; ".join(parts) or "none"


def sites_that_fitted(findings: Findings) -> list[SiteRecord]:
    """The sources that answered, after the target if it has a propensity model."""
    target = findings.sites[:1] if findings.diagnostics.overlap else []
    return target + wording.answered(findings)


def mean_gain(sites: Sequence[SiteRecord], model: str) -> float:
    """The share of a model's out-of-fold loss that the learners removed, weighted by rows."""
    gains = [site.learning_gains[model] for site in sites]
    return float(np.average(gains, weights=[site.rows or 0 for site in sites]))


def gains_view(findings: Findings) -> View:
    """Under learnt adjustment, how much better than the formulas each site's learners predict."""
    rows = []
    for site in sites_that_fitted(findings):
        gains = site.learning_gains
        cells = [f"{gains[model]:.0%}" if gains else "too small" for model in LEARNT_MODELS]
        rows.append([site.name, count_text(site.rows), *cells])
    header = ["Site", "Rows", "Propensity model", "Outcome model"]
    return View("Out-of-fold loss that the learners removed", header, rows)


# Totals


def totals_view(findings: Findings) -> View:
    """Sites, rows and weight by status: if the sources are many, or could answer in part."""
    could_answer_in_part = findings.analysis.pipeline.name == "partial"
    if not (could_answer_in_part or wording.has_many_sources(findings)):
        return NO_VIEW

    groups = {"The target": findings.sites[:1]}
    for status in wording.SHOWN_STATUSES:
        name = status.capitalize()
        if status == "partial":
            name = "Partial answer, not tested"
        elif could_answer_in_part and status in ("selected", "excluded"):
            name = f"Whole answer, {status}"
        groups[name] = [site for site in findings.sites[1:] if wording.shown_status(site) == status]
    groups["All"] = findings.sites

    rows = [[name, *_group_totals(findings, sites)] for name, sites in groups.items() if sites]
    header = ["", "Sites", "Sites used", f"{wording.units_heading(findings)} used", "Weight"]
    return View(f"Who contributed to {findings.study.primary}", header, rows)


def _group_totals(findings: Findings, sites: Sequence[SiteRecord]) -> list[str]:
    weights = wording.weights(findings)
    used = [site for site in sites if site.name in weights]
    return [
        count_text(len(sites)),
        count_text(len(used)),
        count_text(wording.total_rows(used) or None),
        _weight_text(sum(weights[site.name] for site in used)),
    ]


def left_out_view(findings: Findings) -> View:
    """What the messages left out: by site; or, with many sources, by what was left out."""
    if not wording.has_many_sources(findings):
        rows = [[site.name, some_of(site.left_out)] for site in findings.sites if site.left_out]
        return View("What each message left out", ["Site", "Columns, arms and subgroups"], rows)

    target, *sources = findings.sites
    weights = wording.weights(findings)
    counts = Counter(name for site in sources for name in site.left_out)
    commonest_first = [name for name, _ in counts.most_common()]
    names = list(dict.fromkeys([*target.left_out, *commonest_first]))
    rows = []
    for name in names[:MOST_LINES]:
        sites = [site for site in sources if name in site.left_out]
        rows.append(
            [
                f"{name} (the target too)" if name in target.left_out else name,
                count_text(len(sites)),
                count_text(wording.total_rows(sites)),
                _weight_text(sum(weights.get(site.name, 0) for site in sites)),
            ]
        )
    title = "Columns, arms and subgroups that were left out"
    if len(names) > MOST_LINES:
        title += f" ({MOST_LINES} of {len(names)})"
    return View(title, ["", "Sources", f"Their {wording.unit(findings)}s", "Their weight"], rows)


def shortened_view(findings: Findings, view: View) -> View:
    """A view with a row for each site; cut, if they are many, to those with the most weight."""
    if not wording.has_many_sources(findings) or not view.rows:
        return view
    weights = wording.weights(findings)
    used = wording.sources_in(findings, findings.study.primary)
    heaviest = sorted(used, key=lambda site: -weights[site.name])[:MOST_LINES]
    if not heaviest:
        return NO_VIEW
    row_of = {row[0]: row for row in view.rows}
    rows = [row_of[site.name] for site in (findings.sites[0], *heaviest)]
    title = (
        f"{view.title}: the target, and the {counted(len(heaviest), 'source')} with most weight "
        "(sites.csv has all)"
    )
    return View(title, view.header, rows)


@dataclass(frozen=True)
class LargestShifts:
    """Over the tilted sources, each one's largest standardised difference from the target."""

    sources: int
    median_before: float
    median_after: float
    greatest_before: float
    greatest_after: float


def largest_shifts(findings: Findings) -> LargestShifts | None:
    """None if no source was tilted."""
    shifts = [site.shift for site in findings.sites if site.shift and site.shift.before]
    if not shifts:
        return None
    values = np.array([[shift.before, shift.after] for shift in shifts], dtype=float)
    before, after = np.abs(np.nan_to_num(values)).max(axis=2).T
    return LargestShifts(
        sources=len(shifts),
        median_before=float(np.median(before)),
        median_after=float(np.median(after)),
        greatest_before=float(before.max()),
        greatest_after=float(after.max()),
    )


def extreme_omissions(findings: Findings) -> list[tuple[str, str, str]]:
    """For each arm: its name, and its lowest and highest effect with one source left out."""
    estimable = [omission for omission in findings.leave_one_out if omission.by_arm]
    if not estimable:
        return []

    def described(omission: Omission, index: int) -> str:
        effect = link_effect(findings, bounds(omission.by_arm[index], findings.study.level))
        return f"{effect} without {wording.site_name(omission.site)}"

    extremes = []
    for index, arm in enumerate(wording.compared_arms(findings)):
        ranked = sorted(estimable, key=lambda omission: omission.by_arm[index].estimate)
        extremes.append((arm, described(ranked[0], index), described(ranked[-1], index)))
    return extremes


# The sources' reasons


def reasons(findings: Findings) -> list[tuple[str, str]]:
    """Each explanation, after the names of the sources that share it."""
    sources = findings.sites[1:]
    if wording.has_many_sources(findings):
        refusals = _grouped_refusals([site for site in sources if site.code])
        return refusals + _grouped_notes([site for site in sources if not site.code])
    names_by_text: dict[str, list[str]] = {}
    for site in sources:
        for text in _explanations(site):
            names_by_text.setdefault(text, []).append(site.name)
    return [(", ".join(names), text) for text, names in names_by_text.items()]


def _explanations(site: SiteRecord) -> list[str]:
    """A source's reason and its notes. That it was selected needs no reason."""
    return site.notes if site.status == "selected" else [site.reason, *site.notes]


def _grouped_refusals(sites: Sequence[SiteRecord]) -> list[tuple[str, str]]:
    """One line for each code of refusal, in the words that most of its sites have."""
    sites_by_code: dict[str | None, list[SiteRecord]] = {}
    for site in sites:
        sites_by_code.setdefault(site.code, []).append(site)
    lines = []
    for group in sorted(sites_by_code.values(), key=len, reverse=True):
        text, count = Counter(site.reason for site in group).most_common(1)[0]
        if count < len(group):
            text = f"At {count} of them: {text} At the rest the details differ, as sites.csv says."
        names = some_of([site.name for site in group], MOST_LINES)
        status = wording.shown_status(group[0])
        lines.append((f"{counted(len(group), 'source')} {status} ({names})", text))
    return lines


def _grouped_notes(sites: Sequence[SiteRecord]) -> list[tuple[str, str]]:
    """The commonest explanations, with their p-values taken out so that sites can share them."""
    names_by_text: dict[str, list[str]] = {}
    for site in sites:
        for text in _explanations(site):
            names_by_text.setdefault(_P_VALUE.sub("", text), []).append(site.name)
    ranked = sorted(names_by_text.items(), key=lambda item: -len(item[1]))
    lines = [
        (f"{counted(len(names), 'source')} ({some_of(names, MOST_LINES)})", text)
        for text, names in ranked[:MOST_LINES]
    ]
    with_rarer_notes = {name for _, names in ranked[MOST_LINES:] for name in names}
    if with_rarer_notes:
        lines.append(
            (counted(len(with_rarer_notes), "source"), "Rarer notes, which sites.csv has.")
        )
    return lines
