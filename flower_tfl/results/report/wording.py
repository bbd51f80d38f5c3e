"""Words and number formats that the summary, the figures and the report share.

In order: numbers, the sites, the study's question, its cohort, measures of effect, and the study's
[labels]. Whole sentences are in `templates/`.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import TypeVar

from flower_tfl.errors import counted
from flower_tfl.estimation.findings.records import Diagnostics, Estimate, Findings, SiteRecord
from flower_tfl.study.analysis import Analysis, compile_analysis
from flower_tfl.study.design import Role
from flower_tfl.study.eligibility import Explicit, Listed, as_explicit, value_text
from flower_tfl.study.estimator_table import Estimator
from flower_tfl.study.formula import number_text
from flower_tfl.study.plan import Study, by_outcome

# Numbers


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def number(value: float | None, like: float | None = None) -> str:
    """A value to three significant digits of `like`, which by default is the value itself."""
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    size = abs(like if like and math.isfinite(like) else value)
    if size and not 1e-4 <= size < 1e7:
        return f"{value:.2e}"
    decimals = max(0, 2 - math.floor(math.log10(size))) if size else 0
    rounded = round(value, decimals) + 0.0  # adding 0 turns -0 into 0
    return f"{rounded:.{decimals}f}"


def with_interval(estimate: float, low: float, high: float, like: float | None = None) -> str:
    """`0.12 (0.03 to 0.21)`, to the precision of `like`, or else of the interval's larger end."""
    size = like or max(abs(low), abs(high))
    interval = "no interval" if math.isnan(low) else f"{number(low, size)} to {number(high, size)}"
    return f"{number(estimate, size)} ({interval})"


def ratio_with_interval(estimate: float, low: float, high: float) -> str:
    """`0.80 (0.056 to 1.24)`."""
    interval = "no interval" if math.isnan(low) else f"{_ratio_text(low)} to {_ratio_text(high)}"
    return f"{_ratio_text(estimate)} ({interval})"


def _ratio_text(ratio: float) -> str:
    """Two decimals from 0.1 to 10, and otherwise three significant digits."""
    return number(ratio, like=1 if 0.1 <= ratio < 10 else None)


def p_text(p_value: float | None) -> str:
    """A p-value for a table."""
    if p_value is None or math.isnan(p_value):
        return "–"
    if p_value < 0.001:
        return "<0.001"
    return f"{p_value:.3f}" if p_value < 0.1 else f"{p_value:.2f}"


def p_phrase(p_value: float) -> str:
    """A p-value for a sentence."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_text(p_value)}"


def narrowing(width: float, reference: float) -> str:
    """How an interval compares with the target's own, from their widths or standard errors."""
    if not (width >= 0 and reference > 0):
        return "–"
    change = round(100 * (1 - width / reference))
    if change == 0:
        return "as wide"
    return f"{change}% narrower" if change > 0 else f"{-change}% wider"


# The sites

MANY_SOURCES = 20
"""With more, the summary and the report give totals in place of a line for each."""

SHOWN_STATUSES = (
    "selected",
    "answered",
    "partial",
    "excluded",
    "declined",
    "failed",
    "timed out",
    "pending",
)
"""What `shown_status` can give for a source, in the order of the report."""


def shown_status(site: SiteRecord) -> str:
    """A site's status; but a partial or a private answer, which no test selected, is told apart."""
    if site.epsilon and site.status == "selected":
        return "answered"
    if site.is_partial:
        return "partial"
    return site.status.replace("_", " ")


def has_many_sources(findings: Findings) -> bool:
    return len(findings.sites) - 1 > MANY_SOURCES


def has_noisy_counts(site: SiteRecord) -> bool:
    """Whether all that the result knows of a site comes from a differentially private message."""
    return site.epsilon is not None and site.status != "target"


def answered(findings: Findings) -> list[SiteRecord]:
    """The sources that sent an answer, whether or not it was used."""
    return [site for site in findings.sites[1:] if site.rows is not None]


def sources_in(findings: Findings, estimator: Estimator | None) -> list[SiteRecord]:
    """The sources that an estimator used. One without an estimate used none."""
    if estimator is None or estimator not in findings.estimates:
        return []
    site_weights = findings.estimates[estimator].weights
    return [site for site in findings.sites[1:] if site.name in site_weights]


def any_source_used(findings: Findings) -> bool:
    """Whether any of the estimators used a source."""
    return any(sources_in(findings, estimator) for estimator in findings.estimates)


def weights(findings: Findings) -> dict[str, float]:
    """The weight of each site in the primary estimate, by its name."""
    primary = findings.estimates.get(findings.study.primary)
    return primary.weights if primary else {}


def unit(findings: Findings) -> str:
    """What the counts count: `patient`, or `row` if the rows come in clusters."""
    has_clusters = findings.study.bootstrap.cluster or findings.sites[0].clusters
    return "row" if has_clusters else "patient"


def units_heading(findings: Findings) -> str:
    """`Patients`, or `Rows`."""
    return f"{unit(findings).capitalize()}s"


def total_rows(sites: Sequence[SiteRecord]) -> int:
    return sum(site.rows or 0 for site in sites)


def sample_size(findings: Findings, sites: Sequence[SiteRecord]) -> str:
    """`37 patients`, or `111 rows in 37 clusters by id`."""
    rows = total_rows(sites)
    if any(map(has_noisy_counts, sites)):
        return f"about {counted(rows, 'row')}"  # such a source does not say whether patients repeat
    size = counted(rows, unit(findings))
    if not all(site.clusters for site in sites):
        return size
    clusters = sum(site.clusters or 0 for site in sites)
    column = findings.study.bootstrap.cluster
    if column is None:  # the clusters are those of the policy's patient_id
        return f"{size} from {counted(clusters, 'patient')}"
    return f"{size} in {counted(clusters, 'cluster')} by {name(findings.study, column)}"


def n_of(findings: Findings, sites: Sequence[SiteRecord]) -> str:
    """`n = 37`, as a paper has it; with clusters, the rows and the clusters."""
    if unit(findings) == "row":
        return sample_size(findings, sites)
    return f"n = {total_rows(sites):,}"


def site_name(site: str) -> str:
    """`Norway`; but `site 336`, since a number alone would be read as a count."""
    return f"site {site}" if site[:1].isdigit() else site


def target(findings: Findings) -> str:
    """The target's name, for a sentence."""
    return site_name(findings.sites[0].name)


# The question

ROLES = {"primary": "primary", "secondary": "secondary", "negative_control": "negative control"}


def name(study: Study, column: str) -> str:
    """A column's label, or its name if it has none."""
    return study.labels.get(column, column)


def population(findings: Findings) -> str:
    """`the target population (Norway)`."""
    populations = {
        "all": "the target population",
        "treated": "the target's treated patients",
        "overlap": "the target's overlap population",
    }
    return f"{populations[findings.study.population]} ({target(findings)})"


def terms(study: Study, role: Role) -> str:
    """A model's terms: `age, sex, age × sex`."""
    texts = []
    for term in study.model(role).terms:
        factors = [replace(factor, column=name(study, factor.column)) for factor in term]
        texts.append(" × ".join(factor.label for factor in factors))
    return ", ".join(texts) or "an intercept alone"


def contrast(analysis: Analysis) -> str:
    """`RXASP (Y against N) on POOR6M = 1`."""
    treatment = name(analysis.study, analysis.study.treatment)
    control, *treated = analysis.arms
    return f"{treatment} ({', '.join(treated)} against {control}) on {outcome(analysis)}"


def event(analysis: Analysis) -> str:
    """`died = 1`; or the label alone, for a 0/1 column that has one."""
    study = analysis.study
    label = name(study, study.outcome)
    if study.outcome in study.labels and study.outcome not in study.levels:
        return label
    return f"{label} = {study.levels_of(study.outcome)[1]}"


def outcome(analysis: Analysis) -> str:
    """`died = 1`; `the event (died = 1) up to time 150 (days)`; `falls per unit of years`."""
    study = analysis.study
    label = name(study, study.outcome)
    time = name(study, str(study.time))
    if study.horizon is not None:
        until = f"up to time {number_text(study.horizon)} ({time})"
        if analysis.kind.is_risk:
            return f"the event ({event(analysis)}) {until}"
        return f"event-free time ({label}) {until}"
    if analysis.kind.is_risk:
        return event(analysis)
    return label if study.time is None else f"{label} per unit of {time}"


def further_outcomes(study: Study) -> dict[str, str]:
    """Each outcome but the primary in words, by its name."""
    return {
        column: outcome(compile_analysis(outcome_study))
        for column, outcome_study in by_outcome(study).items()
        if column in study.outcomes
    }


def outcomes_with_role(study: Study, role: str) -> list[str]:
    """The secondary outcomes, or the negative controls, in words and in order of their names."""
    outcomes = sorted(further_outcomes(study).items())
    return [text for column, text in outcomes if study.outcomes[column].role == role]


def quantity(analysis: Analysis) -> str:
    """`the risk of death`."""
    noun = analysis.kind.mean if analysis.kind.is_risk or analysis.study.time else "mean"
    return f"the {noun} of {outcome(analysis)}"


# The cohort

MOST_NAMED = 12
"""Values of a criterion in a label. The methods, and the page that a site approves, name all."""


def criterion(study: Study, column: str, most: int | None = MOST_NAMED) -> str:
    """`age of 65 or more`; `stroke_type = ischaemic or unknown`; `dx starting with I63`."""
    rule = as_explicit(study.eligibility[column])
    parts = []
    if rule.bounds:
        parts.append(_range(rule))
    if rule.kept:
        parts.append(f"= {_any_of(rule.kept, most)}")
    if rule.prefixes:
        parts.append(f"starting with {_any_of(rule.prefixes, most)}")
    if rule.barred:
        parts.append(f"other than {_any_of(rule.barred, most)}")
    label = name(study, column)
    return f"{label} {', '.join(parts)}" if parts else f"any {label}"


def _range(rule: Explicit) -> str:
    first = value_text(rule.bounds[0])
    last = value_text(rule.bounds[-1])
    is_period = isinstance(rule.bounds[0], date)
    if rule.greatest is None:
        return f"on or after {first}" if is_period else f"of {first} or more"
    if rule.least is None:
        return f"on or before {last}" if is_period else f"of {last} or less"
    return f"= {first}" if first == last else f"from {first} to {last}"


def _any_of(values: Sequence[Listed], most: int | None) -> str:
    texts = [value_text(value) for value in values]
    if most is not None and len(texts) > most:
        named = most // 2
        texts = [*texts[:named], f"{len(texts) - named:,} more"]
    return " or ".join(texts)


def criteria(study: Study) -> str:
    """Every criterion of eligibility, in full."""
    return "; ".join(criterion(study, column, most=None) for column in study.eligibility)


def has_period(study: Study) -> bool:
    """Whether any criterion of eligibility is a range of dates."""
    rules = map(as_explicit, study.eligibility.values())
    return any(isinstance(bound, date) for rule in rules for bound in rule.bounds)


def recoding(level_of_code: Mapping[str, str]) -> str:
    """`I, II as early; 9 as missing`."""
    codes_by_level: dict[str, list[str]] = {}
    for code, level in level_of_code.items():
        codes_by_level.setdefault(level, []).append(code)
    return "; ".join(
        f"{', '.join(codes)} as {level or 'missing'}" for level, codes in codes_by_level.items()
    )


# Estimators, and measures of effect


def headline_estimators(findings: Findings) -> list[Estimator]:
    """Those shown side by side: the target alone, the paper's, the adaptive, and the primary."""
    wanted = {"target_only", "fed_bs", "fed_adaptive", findings.study.primary}
    available = [estimator for estimator in findings.estimates if estimator in wanted]
    return available or list(findings.estimates)


def measures(analysis: Analysis) -> dict[str, str]:
    """The name of the effect on each scale: the relative, if there is one, and the absolute."""
    if not analysis.has_ratios:
        return {"absolute": analysis.kind.difference}
    return {"relative": link_measure(analysis), "absolute": analysis.kind.difference}


def link_measure(analysis: Analysis) -> str:
    """The name of the structural model's own effect, such as `conditional odds ratio`."""
    if analysis.has_ratios and analysis.is_conditional:
        return f"conditional {analysis.kind.ratios[analysis.link.link_name]}"
    return marginal_measure(analysis)


def marginal_measure(analysis: Analysis) -> str:
    """The name of what compares the two arms' means on the link's scale."""
    if not analysis.has_ratios:
        return analysis.kind.difference
    return f"marginal {analysis.kind.ratios[analysis.link.link_name]}"


def states_marginal(findings: Findings) -> bool:
    """Whether the answer is the marginal effect, as it is unless that has no interval.

    Results from before version 0.3 have none.
    """
    if not (findings.analysis.has_ratios and findings.analysis.is_conditional):
        return True
    estimators = [findings.shown] if findings.shown else list(findings.estimates)
    return all(findings.estimates[each].marginal_effects is not None for each in estimators)


def stated_measure(findings: Findings) -> str:
    """The name of what the answer gives on the link's scale. Every remark on it is about this."""
    if states_marginal(findings):
        return marginal_measure(findings.analysis)
    return link_measure(findings.analysis)


def tipping_measure(findings: Findings) -> str:
    """The name of what the stored tipping points are about."""
    if findings.format_version > 3:
        return stated_measure(findings)
    return link_measure(findings.analysis)


def link_scale(analysis: Analysis) -> str:
    """The units of a coefficient, such as `log odds`."""
    if analysis.link.link_name == "logit":
        return "log odds"
    if analysis.link.link_name == "log":
        return f"log {analysis.kind.mean}"
    return analysis.kind.mean if analysis.kind.has_events else "the outcome's units"


def effect_names(findings: Findings) -> list[str]:
    """A name for each effect in an estimate: its subgroup, and its arm if there are several."""
    subgroups = [
        "All patients" if group.modifier is None else f"{group.modifier}: {group.label}"
        for group in findings.subgroups
    ]
    treated = findings.analysis.arms[1:]
    if len(treated) == 1:
        return subgroups
    return [f"{arm} · {subgroup}" for arm in treated for subgroup in subgroups]


def compared_arms(findings: Findings) -> list[str]:
    """Names for a site's overall effects. With two arms, the one effect needs none."""
    treated = list(findings.analysis.arms[1:])
    if len(treated) == 1:
        return [""]
    return treated if findings.format_version > 2 else ["Mean over arms"]


# The study's [labels]

Described = TypeVar("Described", Diagnostics, SiteRecord)


def without_labels(findings: Findings) -> Findings:
    """The findings of a study that has no labels, so that every column goes by its name."""
    study = findings.study.model_copy(update={"labels": {}})
    outcomes = {column: without_labels(further) for column, further in findings.outcomes.items()}
    return findings.but(study=study, outcomes=outcomes)


def with_labels(findings: Findings) -> Findings:
    """The findings with labels in place of columns' names. The study's own are left to `name`."""
    study = findings.study
    if not study.labels:
        return findings
    longest_first = sorted(study.columns, key=len, reverse=True)
    any_column = "|".join(map(re.escape, longest_first))
    column_in_term = re.compile(rf"(?<![\w\[])(?:{any_column})(?![\w\]])")

    def label(column: str) -> str:
        return name(study, column)

    def labelled_term(term: str) -> str:
        return column_in_term.sub(lambda match: label(match[0]), term)

    def labelled_estimate(estimate: Estimate) -> Estimate:
        return estimate.but(
            modifier_tests={label(key): test for key, test in estimate.modifier_tests.items()},
            curves={label(modifier): curve for modifier, curve in estimate.curves.items()},
        )

    def labelled_tables(record: Described) -> Described:
        return record.but(
            baseline=[row.but(column=label(row.column)) for row in record.baseline],
            balance=[row.but(term=labelled_term(row.term)) for row in record.balance],
        )

    means = findings.diagnostics.population_means
    checks = findings.diagnostics.model_checks
    diagnostics = labelled_tables(findings.diagnostics).but(
        population_means={labelled_term(term): mean for term, mean in means.items()},
        model_checks=[check.but(modifier=label(check.modifier)) for check in checks],
    )
    return findings.but(
        sites=list(map(labelled_tables, findings.sites)),
        terms=[*findings.terms[:1], *map(labelled_term, findings.terms[1:])],
        shift_terms=list(map(labelled_term, findings.shift_terms)),
        subgroups=[
            group if group.modifier is None else group.but(modifier=label(group.modifier))
            for group in findings.subgroups
        ],
        grids={label(modifier): grid for modifier, grid in findings.grids.items()},
        estimates={key: labelled_estimate(value) for key, value in findings.estimates.items()},
        diagnostics=diagnostics,
    )
