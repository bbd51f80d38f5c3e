"""Who contributed what. With many sources it is told in totals, and sites.csv has the detail."""

import re
from collections import Counter

import numpy as np

from flower_tfl.errors import counted
from flower_tfl.estimation.findings.records import Findings, SiteRecord
from flower_tfl.results.report import wording
from flower_tfl.results.report.notice_texts import some_of
from flower_tfl.results.report.views import View, count_text, link_effect, weight_text
from flower_tfl.results.tables import bounds

MOST_LINES = 10
_P_VALUE = re.compile(r" \(p [<=] [^)]*\)")


def used(findings: Findings) -> list[SiteRecord]:
    """The sources in the primary estimate, the weightiest first."""
    weights = wording.weights(findings)
    sources = (site for site in findings.sites[1:] if site.name in weights)
    return sorted(sources, key=lambda site: -weights[site.name])


def totals_view(findings: Findings) -> View:
    if not (wording.has_many_sources(findings) or findings.analysis.sources_trim):
        return View("", [], [])
    weights, primary = wording.weights(findings), findings.study.primary
    groups = {"The target": findings.sites[:1]}
    for standing in wording.STANDINGS:
        sites = [site for site in findings.sites[1:] if wording.standing(site) == standing]
        name = standing.capitalize()
        if findings.analysis.is_penalised and standing in ("selected", "excluded"):
            name = f"Whole answer, {standing}"
        groups["Partial answer, not tested" if standing == "partial" else name] = sites
    groups["All"] = findings.sites
    rows = []
    for name, sites in groups.items():
        served = [site for site in sites if site.name in weights]
        patients = sum(site.rows or 0 for site in served) or None
        counts = map(count_text, (len(sites), len(served), patients))
        rows += [[name, *counts, weight_text(sum(weights[s.name] for s in served))]] * bool(sites)
    header = ["", "Sites", "Sites used", f"{wording.unit(findings).capitalize()}s used", "Weight"]
    return View(f"Who contributed to {primary}", header, rows)


def left_out_view(findings: Findings) -> View:
    """By site; or, with many, by what was left out."""
    target, *sources = findings.sites
    if not wording.has_many_sources(findings):
        rows = [[site.name, some_of(site.left_out)] for site in findings.sites if site.left_out]
        return View("What each message left out", ["Site", "Columns, arms and subgroups"], rows)
    weights = wording.weights(findings)
    counts = Counter(name for site in sources for name in site.left_out)
    names = list(dict.fromkeys([*target.left_out, *(name for name, _ in counts.most_common())]))
    rows = []
    for name in names[:MOST_LINES]:
        sites = [site for site in sources if name in site.left_out]
        rows.append(
            [
                name + " (the target too)" * (name in target.left_out),
                count_text(len(sites)),
                count_text(sum(site.rows or 0 for site in sites)),
                weight_text(sum(weights.get(site.name, 0) for site in sites)),
            ]
        )
    some = f" ({MOST_LINES} of {len(names)})" if len(names) > MOST_LINES else ""
    header = ["", "Sources", f"Their {wording.unit(findings)}s", "Their weight"]
    return View(f"Columns, arms and subgroups that were left out{some}", header, rows)


def about_leaving_out(findings: Findings) -> str:
    if not any(site.left_out for site in findings.sites):
        return ""
    return (
        "A site leaves out of its message any column, arm or subgroup that it lacks, or that its "
        "policy would not release, and does not say which of the two. If that is a covariate, it "
        "still adjusts for it in its propensity model, with any thin level merged, but is not "
        "tilted on it. "
        "An answer that leaves out more than the request did is partial: it is not tested, and "
        "serves only fed_adaptive."
    )


def leading_view(findings: Findings, every: View) -> View:
    """`every` has a row for each site. With many, only the target's and the weightiest are kept."""
    if not wording.has_many_sources(findings) or not every.rows:
        return every
    rows, leaders = {row[0]: row for row in every.rows}, used(findings)[:MOST_LINES]
    title = f"{every.title}: the target, and the {counted(len(leaders), 'source')} with most weight"
    kept = [rows[site.name] for site in (findings.sites[0], *leaders)] * bool(leaders)
    return View(f"{title} (sites.csv has all)", every.header, kept)


def reasons(findings: Findings) -> list[tuple[str, str]]:
    """Sites that share an explanation, and the explanation. A plain selection needs none."""
    many = wording.has_many_sources(findings)
    grouped, refusing = dict[str, list[str]](), dict[str, list[SiteRecord]]()
    for site in findings.sites[1:]:
        if many and site.code:
            refusing.setdefault(site.code, []).append(site)
            continue
        for text in site.notes if site.status == "selected" else [site.reason, *site.notes]:
            grouped.setdefault(_P_VALUE.sub("", text) if many else text, []).append(site.name)
    if not many:
        return [(", ".join(names), text) for text, names in grouped.items()]
    found = list(map(_refusal, sorted(refusing.values(), key=len, reverse=True)))
    ranked = sorted(grouped.items(), key=lambda pair: -len(pair[1]))
    found += [(_group(names), text) for text, names in ranked[:MOST_LINES]]
    if rest := {name for _, names in ranked[MOST_LINES:] for name in names}:
        found.append((counted(len(rest), "source"), "Rarer notes, which sites.csv has."))
    return found


def _refusal(sites: list[SiteRecord]) -> tuple[str, str]:
    """Of sites whose gravest reason is of one kind: the commonest text stands for them."""
    ((text, count),) = Counter(site.reason for site in sites).most_common(1)
    if count < len(sites):
        text = f"At {count} of them: {text} At the rest the details differ, as sites.csv says."
    return _group([site.name for site in sites], f" {wording.standing(sites[0])}"), text


def _group(names: list[str], fate: str = "") -> str:
    return f"{counted(len(names), 'source')}{fate} ({some_of(names, MOST_LINES)})"


def shift_sentence(findings: Findings) -> str:
    """In place of a figure with a row for each source."""
    shifts = [[s.shift.before, s.shift.after] for s in findings.sites if s.shift and s.shift.before]
    if not shifts:
        return "No source was tilted, so there is no covariate shift to show."
    largest = np.abs(np.nan_to_num(np.array(shifts, dtype=float))).max(axis=2)
    (before, after), (most_before, most_after) = np.median(largest, axis=0), largest.max(axis=0)
    return (
        "A source's largest standardised difference from the target's covariate means had a "
        f"median of {before:.2f} before tilting and {after:.2f} after it, over "
        f"{counted(len(shifts), 'source')}. The greatest was {most_before:.2f} before, and "
        f"{most_after:.2f} after."
    )


def omission_sentence(findings: Findings) -> str:
    """In place of a figure with a row for each source."""
    study, omissions = findings.study, findings.leave_one_out
    if not omissions:
        return f"{study.primary} uses no source here, so there is none to leave out."
    solved, sentences = [one for one in omissions if one.by_arm], []
    for index, arm in enumerate(wording.compared_arms(findings) if solved else []):
        ranked = sorted(solved, key=lambda one: one.by_arm[index].estimate)
        low, high = (
            f"{link_effect(findings, *bounds(one.by_arm[index], study.level))} without "
            f"{wording.site_name(one.site)}"
            for one in (ranked[0], ranked[-1])
        )
        sentences.append(
            f"With each of {counted(len(omissions), 'source')} left out in turn, the "
            f"{wording.link_measure(findings.analysis)} in all patients{arm and f' for {arm}'} "
            f"runs from {low}, to {high}."
        )
    if needed := [one.site for one in omissions if not one.by_arm]:
        sentences.append(f"There is no estimate without any one of: {some_of(needed)}.")
    return " ".join([*sentences, "leave_one_out.csv has each."])
