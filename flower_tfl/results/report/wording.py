"""Words and number formats that the summary, the plots and the report share."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from flower_tfl.errors import counted
from flower_tfl.estimation.findings.records import Diagnostics, Estimate, Findings, SiteRecord
from flower_tfl.study.analysis import Analysis
from flower_tfl.study.design import Role
from flower_tfl.study.estimator_table import Estimator
from flower_tfl.study.formula import number_text
from flower_tfl.study.plan import Study

ASSUMES: dict[Estimator, str] = {
    "target_only": "No unmeasured confounding at the target, and a correctly specified propensity "
    "or outcome model.",
    "fed_ss_naive": "As fed_ss, and that the sites have the same case mix or the outcome model is "
    "correctly specified.",
    "fed_ss": "As target_only, and that every source's augmentation term is valid for the target.",
    "fed_bs": "As target_only, and that each selected source's augmentation term is valid for the "
    "target.",
    "fed_transport": "That conditional mean outcomes are the same at every site "
    "(transportability). Its intervals are too narrow if they are not.",
    "fed_adaptive": "That the target is exchangeable with the sources, up to their between-site "
    "SD. It cannot detect a bias that all the sources share.",
}

OVERALL = "overall"
STANDINGS = (
    "selected",
    "answered",
    "partial",
    "excluded",
    "declined",
    "failed",
    "timed out",
    "pending",
)

MANY_SOURCES = 20
"""With more, the summary and the report give totals in place of a line for each."""


def has_many_sources(findings: Findings) -> bool:
    return len(findings.sites) - 1 > MANY_SOURCES


def answered(findings: Findings) -> list[SiteRecord]:
    """The sources that sent an answer, whether or not it was used."""
    return [site for site in findings.sites[1:] if site.rows is not None]


def sources_in(findings: Findings, estimator: Estimator | None) -> list[SiteRecord]:
    """The sources that an estimator used. One without an estimate used none."""
    estimate = findings.estimates.get(estimator) if estimator else None
    return [site for site in findings.sites[1:] if estimate and site.name in estimate.weights]


def any_source_used(findings: Findings) -> bool:
    """By any of the estimators."""
    return any(sources_in(findings, estimator) for estimator in findings.estimates)


def unit(findings: Findings) -> str:
    """What the counts count. A row is a patient unless the rows come in clusters."""
    has_clusters = findings.study.bootstrap.cluster or findings.sites[0].clusters
    return "row" if has_clusters else "patient"


def sample_size(findings: Findings, sites: Sequence[SiteRecord]) -> str:
    """`37 patients`, or `111 rows in 37 clusters by id`."""
    rows = sum(site.rows or 0 for site in sites)
    if findings.analysis.is_private and any(site.status != "target" for site in sites):
        return f"about {counted(rows, 'row')}"  # a source does not say whether patients repeat
    text = counted(rows, unit(findings))
    if not all(site.clusters for site in sites):
        return text
    clusters = sum(site.clusters or 0 for site in sites)
    if (column := findings.study.bootstrap.cluster) is None:  # the policy's patient_id
        return f"{text} from {counted(clusters, 'patient')}"
    return f"{text} in {counted(clusters, 'cluster')} by {name(findings.study, column)}"


def n_of(findings: Findings, sites: Sequence[SiteRecord]) -> str:
    """`n = 37`, as a paper has it; with clusters, the rows and the clusters."""
    if unit(findings) == "row":
        return sample_size(findings, sites)
    return f"n = {sum(site.rows or 0 for site in sites):,}"


def standing(site: SiteRecord) -> str:
    """Its status; but a partial or a private answer, which no test has selected, is told apart."""
    if site.epsilon and site.status == "selected":
        return "answered"
    return "partial" if site.is_partial else site.status.replace("_", " ")


def weights(findings: Findings) -> dict[str, float]:
    """Of the sites in the primary estimate."""
    primary = findings.estimates.get(findings.study.primary)
    return primary.weights if primary else {}


def headline_estimators(findings: Findings) -> list[Estimator]:
    """Those shown side by side: the target alone, the paper's, the adaptive, and the primary."""
    wanted = {"target_only", "fed_bs", "fed_adaptive", findings.study.primary}
    shown = [one for one in findings.estimates if one in wanted]
    return shown or list(findings.estimates)


def name(study: Study, column: str) -> str:
    return study.labels.get(column, column)


def target(findings: Findings) -> str:
    return site_name(findings.sites[0].name)


def population(findings: Findings) -> str:
    """`the target population (Norway)`."""
    return {
        "all": "the target population ({})",
        "treated": "the target's treated patients ({})",
        "overlap": "the target's overlap population ({})",
    }[findings.study.population].format(target(findings))


def site_name(site: str) -> str:
    """`Norway`; but `site 336`, since a number alone would be read as a count."""
    return f"site {site}" if site[:1].isdigit() else site


def terms(study: Study, role: Role) -> str:
    named = (
        " × ".join(replace(factor, column=name(study, factor.column)).label for factor in term)
        for term in study.model(role).terms
    )
    return ", ".join(named) or "an intercept alone"


def contrast(analysis: Analysis) -> str:
    """`RXASP (Y against N) on POOR6M = 1`."""
    study, (control, *treated) = analysis.study, analysis.arms
    return (
        f"{name(study, study.treatment)} ({', '.join(treated)} against {control}) on "
        f"{outcome(analysis)}"
    )


def event(analysis: Analysis) -> str:
    study, column = analysis.study, analysis.study.outcome
    if column in study.labels and column not in study.levels:
        return name(study, column)
    return f"{name(study, column)} = {study.levels_of(column)[1]}"


def outcome(analysis: Analysis) -> str:
    """`died = 1`; `the event (died = 1) up to time 150 (days)`; `falls per unit of years`."""
    study = analysis.study
    column, time = name(study, study.outcome), name(study, str(study.time))
    if study.horizon is None:
        rate = "" if study.time is None else f" per unit of {time}"
        return event(analysis) if analysis.kind.is_risk else column + rate
    horizon = number_text(study.horizon)
    if analysis.kind.is_risk:
        return f"the event ({event(analysis)}) up to time {horizon} ({time})"
    return f"event-free time ({column}) up to time {horizon} ({time})"


def quantity(analysis: Analysis) -> str:
    """`the risk of death`."""
    noun = analysis.kind.mean if analysis.kind.is_risk or analysis.study.time else "mean"
    return f"the {noun} of {outcome(analysis)}"


def measures(analysis: Analysis) -> dict[str, str]:
    """The name of the effect on each scale."""
    absolute = {"absolute": analysis.kind.difference}
    if not analysis.has_ratios:
        return absolute
    ratio = analysis.kind.ratios[analysis.link.link_name]
    return {
        "relative": f"{'conditional' if analysis.is_conditional else 'marginal'} {ratio}"
    } | absolute


def marginal_measure(analysis: Analysis) -> str:
    """What compares the two arms' means on the link's scale."""
    if not analysis.has_ratios:
        return analysis.kind.difference
    return f"marginal {analysis.kind.ratios[analysis.link.link_name]}"


def link_measure(analysis: Analysis) -> str:
    return next(iter(measures(analysis).values()))


def states_marginal(findings: Findings) -> bool:
    """Whether the answer is the marginal effect, as it is unless that has no interval.

    Results from before version 0.3 have none.
    """
    if not (findings.analysis.has_ratios and findings.analysis.is_conditional):
        return True
    answering = [findings.estimates[findings.shown]] if findings.shown else []
    estimates = answering or findings.estimates.values()
    return all(estimate.marginal_effects is not None for estimate in estimates)


def stated_measure(findings: Findings) -> str:
    """What the answer gives on the link's scale, and what every remark on it is about."""
    analysis = findings.analysis
    return marginal_measure(analysis) if states_marginal(findings) else link_measure(analysis)


def tipping_measure(findings: Findings) -> str:
    """What the stored tipping points are about."""
    if findings.format_version > 3:
        return stated_measure(findings)
    return link_measure(findings.analysis)


def link_scale(analysis: Analysis) -> str:
    scales = {"logit": "log odds", "log": f"log {analysis.kind.mean}"}
    units = analysis.kind.mean if analysis.kind.has_events else "the outcome's units"
    return scales.get(analysis.link.link_name, units)


def effect_names(findings: Findings) -> list[str]:
    """A name for each effect in an estimate: its subgroup, and its arm if there are several."""
    groups = [
        "All patients" if one.modifier is None else f"{one.modifier}: {one.label}"
        for one in findings.subgroups
    ]
    treated = findings.analysis.arms[1:]
    return (
        groups if len(treated) == 1 else [f"{arm} · {group}" for arm in treated for group in groups]
    )


def compared_arms(findings: Findings) -> list[str]:
    """Names for a site's overall effects. With two arms, the one effect needs none."""
    treated = list(findings.analysis.arms[1:])
    if len(treated) == 1:
        return [""]
    return treated if findings.format_version > 2 else ["Mean over arms"]


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def number(value: float | None, like: float | None = None) -> str:
    """Three significant digits of `like`, by default of the value itself."""
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    size = abs(like if like and math.isfinite(like) else value)
    if size and not 1e-4 <= size < 1e7:
        return f"{value:.2e}"
    decimals = max(0, 2 - math.floor(math.log10(size))) if size else 0
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def with_interval(estimate: float, low: float, high: float, like: float | None = None) -> str:
    """To the precision of `like`, by default of the interval's larger end."""
    size = like or max(abs(low), abs(high))
    ends = "no interval" if math.isnan(low) else f"{number(low, size)} to {number(high, size)}"
    return f"{number(estimate, size)} ({ends})"


def ratio_with_interval(estimate: float, low: float, high: float) -> str:
    estimate_text, *ends = (number(x, 1 if 0.1 <= x < 10 else None) for x in (estimate, low, high))
    return f"{estimate_text} ({'no interval' if math.isnan(low) else ' to '.join(ends)})"


def p_text(p_value: float | None) -> str:
    if p_value is None or math.isnan(p_value):
        return "–"
    return "<0.001" if p_value < 0.001 else f"{p_value:.{3 if p_value < 0.1 else 2}f}"


def p_phrase(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_text(p_value)}"


def narrowing(width: float, reference: float) -> str:
    """How an interval compares with the target's own, from their widths or standard errors."""
    if not (width >= 0 and reference > 0):
        return "–"
    change = round(100 * (1 - width / reference))
    return "as wide" if change == 0 else f"{abs(change)}% {'narrower' if change > 0 else 'wider'}"


# The study's [labels] in place of column names, for the report and its figures.


Described = TypeVar("Described", Diagnostics, SiteRecord)


def without_labels(findings: Findings) -> Findings:
    further = {name: without_labels(one) for name, one in findings.outcomes.items()}
    return findings.but(study=findings.study.model_copy(update={"labels": {}}), outcomes=further)


def with_labels(findings: Findings) -> Findings:
    """Names that come from the study itself are left to `wording.name`."""
    labels, about = findings.study.labels, findings.diagnostics
    if not labels:
        return findings
    names = "|".join(map(re.escape, sorted(findings.study.columns, key=len, reverse=True)))
    in_term = re.compile(rf"(?<![\w\[])(?:{names})(?![\w\]])")

    def name(column: str) -> str:
        return labels.get(column, column)

    def term(text: str) -> str:
        return in_term.sub(lambda found: name(found[0]), text)

    def estimate(one: Estimate) -> Estimate:
        tests = {name(modifier): test for modifier, test in one.modifier_tests.items()}
        return one.but(modifier_tests=tests, curves={name(m): c for m, c in one.curves.items()})

    def described(one: Described) -> Described:
        return one.but(
            baseline=[row.but(column=name(row.column)) for row in one.baseline],
            balance=[row.but(term=term(row.term)) for row in one.balance],
        )

    return findings.but(
        sites=list(map(described, findings.sites)),
        terms=[*findings.terms[:1], *map(term, findings.terms[1:])],
        shift_terms=list(map(term, findings.shift_terms)),
        subgroups=[
            one.but(modifier=None if one.modifier is None else name(one.modifier))
            for one in findings.subgroups
        ],
        grids={name(modifier): grid for modifier, grid in findings.grids.items()},
        estimates={key: estimate(one) for key, one in findings.estimates.items()},
        diagnostics=described(about).but(
            population_means={term(key): mean for key, mean in about.population_means.items()},
            model_checks=[one.but(modifier=name(one.modifier)) for one in about.model_checks],
        ),
    )
