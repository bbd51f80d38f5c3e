"""When a result carries a warning, and why an estimator has no answer."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flower_tfl.estimation.estimators import Estimation, Solved
from flower_tfl.estimation.findings.events import sparse_events, without_events
from flower_tfl.estimation.findings.records import Estimate, Findings, Notice, SiteRecord, notice
from flower_tfl.estimation.findings.site_outcomes import why_not_borrowed
from flower_tfl.estimation.findings.source_warnings import gross_differences, offer, sources_lost
from flower_tfl.estimation.findings.target_warnings import about_own_fit, loose_caps, mostly_noise
from flower_tfl.estimation.samples.designs import structural_tables
from flower_tfl.estimation.samples.sample import MOST_LOST, Sample
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import finite_rows
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.protocol.messages import Answer, Reply, Silence
from flower_tfl.protocol.reasons import CAUTIONS, REASONS, Reason, reason
from flower_tfl.study.analysis import Analysis, possible_cells
from flower_tfl.study.estimator_table import RECIPES, Equation, Estimator
from flower_tfl.study.formula import Factor
from flower_tfl.study.plan import Study

# What no site can speak for under penalised adjustment, so that fed_adaptive has no answer.


def unseen_everywhere(target: Target, answers: Sequence[Answer], with_target: bool) -> list[str]:
    """The arms that every site lacks; failing those, the subgroups' arms, or else the slopes."""
    analysis, own = target.sample.analysis, target.contribution if with_target else None
    sizes = list(own.cell_sizes.items()) if own else []
    for sent in (one.cell_sizes for one in answers if one.cell_sizes):
        sizes += zip(sent.columns, sent.values[0], strict=True)
    cells = possible_cells(analysis)
    seen = [cells[name].items() for name in {name for name, size in sizes if size > 0}]
    unseen = [name for name, cell in cells.items() if not any(cell.items() <= s for s in seen)]
    if arms := [name for name in unseen if len(cells[name]) == 1]:
        return arms
    tables = structural_tables(target.sample)
    subgroups = {name for table in tables for name in table.names(table.counts >= 0)}
    return [name for name in unseen if name in subgroups] or [
        name
        for name in analysis.structural.names
        if not target.own and all(name in one.left_out for one in answers)
    ]


# Means that the outcome cannot have, which a working model gives where its link has no bound.


ROUNDING = 1e-6
"""As a share of the largest mean. A cell without events is solved to 0 no more exactly."""


@dataclass(frozen=True)
class _Breach:
    """The mean of one arm in one subgroup, and the bound that it passes."""

    arm: int
    subgroup: int
    mean: float
    bound: float


def impossible_means(findings: Findings, sample: Sample) -> Iterator[Notice]:
    """One warning for all the estimators that give any. `sample` is the target's.

    It quotes the estimator that gives the answer if that is among them, and is then the graver.
    """
    analysis = findings.analysis
    breaches = {
        name: breach
        for name, estimate in findings.estimates.items()
        if (breach := _worst_breach(analysis, estimate))
    }
    if not breaches:
        return
    quoted = findings.shown if findings.shown in breaches else next(iter(breaches))
    breach = breaches[quoted]
    group = findings.subgroups[breach.subgroup]
    style = "{:.2%}" if analysis.kind.is_risk else "{:,.6g}"
    yield notice(
        "out_of_range" if quoted == findings.shown else "others_out_of_range",
        names=list(breaches),
        quoted=quoted,
        shown=findings.shown or findings.study.primary,
        what=analysis.kind.mean,
        arm=analysis.arms[breach.arm],
        where="all patients"
        if group.modifier is None
        else notice("in_subgroup", subgroup=f"{group.modifier}: {group.label}"),
        mean=style.format(breach.mean),
        side="above" if breach.mean > breach.bound else "below",
        bound=f"{breach.bound:.0%}" if analysis.kind.is_risk else style.format(breach.bound),
        ways=_ways_out(findings, sample),
    )


def _possible_range(analysis: Analysis) -> tuple[float, float]:
    """Of a mean outcome. A measurement has one only if the study bounds it."""
    study = analysis.study
    if analysis.kind.is_risk:
        return 0, 1
    if study.horizon is not None:
        return 0, study.horizon
    if analysis.kind.has_events:
        return 0, math.inf
    unbounded = (-math.inf, math.inf)
    return study.caps.get(study.outcome, study.ranges.get(study.outcome, unbounded))


def _excess(analysis: Analysis, estimate: Estimate) -> np.ndarray:
    """(arms, subgroups): how far each mean lies outside the range; 0 for one inside."""
    means = np.array(estimate.arm_means)
    excess = np.abs(means - np.clip(means, *_possible_range(analysis)))
    return np.where(excess > ROUNDING * np.abs(means).max(), excess, 0)


def _worst_breach(analysis: Analysis, estimate: Estimate) -> _Breach | None:
    excess = _excess(analysis, estimate)
    if not excess.any():
        return None
    arm, subgroup = divmod(int(excess.argmax()), excess.shape[1])
    mean = estimate.arm_means[arm][subgroup]
    return _Breach(arm, subgroup, mean, bound=float(np.clip(mean, *_possible_range(analysis))))


def _ways_out(findings: Findings, sample: Sample) -> list[Notice]:
    """A risk, a count and a rate have a link that keeps them in range. The others have none."""
    study, analysis = findings.study, findings.analysis
    if analysis.kind.has_events:
        ways = [notice("try_own_link", link=analysis.kind.family.link_name)]
        if where := without_events(sample):
            ways.append(notice("own_link_needs_sources", where=where))
        return ways
    ways = []
    if study.horizon is not None:
        ways.append(notice("try_risk", link=" and remove 'link'" if study.link else ""))
    overall_excess = [_excess(analysis, one)[:, 0] for one in findings.estimates.values()]
    if analysis.is_conditional and not np.any(overall_excess):
        used = {
            "modifiers": study.modifiers,
            "models.structural": study.models.structural,
            "subgroups": study.subgroups,
        }
        keys = [key for key, value in used.items() if value]
        ways.append(notice("try_no_modifiers", keys=keys, columns=study.effect_modifiers))
    return ways or [notice("near_the_bound")]


FEW_CLUSTERS = 30
FEW_SOURCES = 5
HEAVY_WEIGHT = 20
MANY_LOST = 0.2
"""The share of the sources, declining for their outcomes, from which the rest may be atypical."""
MOST_TOLD_SINGLY = 3
FAR = 2
"""In the target's SDs. Case mix seldom leaves such a gap after tilting, and other units do."""
FEW_REPLICATES = 100
REPLICATES_PER_TERM = 10

Fits = Mapping[Estimator, Solved]


def why_unanswered(
    name: Estimator,
    target: Target,
    answers: Mapping[str, Answer],
    estimation: Estimation,
    fits: Fits,
) -> Notice:
    """One cause gives one notice, whichever estimators it stops."""
    equation = RECIPES[name].equation
    if error := estimation.failures.errors.get(name):
        return notice("estimator_failed", error=error)
    if equation is not Equation.AUGMENTED and not estimation.sources_of(RECIPES[name]):
        return notice("nothing_to_borrow")
    if equation is Equation.EACH_SITE and estimation.analysis.sources_trim:
        used = [answers[site] for site in estimation.sources_of(RECIPES[name])]
        if unseen := unseen_everywhere(target, used, estimation.parts.size[target.name] > 0):
            return notice("unseen_everywhere", names=unseen)
    instead = []
    if "fed_adaptive" in fits:
        instead.append(notice("fed_adaptive_answers"))
    elif "fed_transport" in fits:
        instead.append(notice("fed_transport_answers"))
    if estimation.analysis.is_private and equation is Equation.TRANSPORTED and estimation.own:
        return notice("noise_out_of_range", instead=instead)
    if target.obstacle and equation is Equation.AUGMENTED:
        return notice("no_own_fit", why=target.obstacle, instead=instead)
    if not estimation.own and (where := without_events(target.sample)):
        instead += [notice("try_difference")] * target.sample.analysis.has_ratios
        return notice("ratio_unbounded", where=where, instead=instead)
    if (
        target.own
        and target.own.undetermined
        and (equation is not Equation.TRANSPORTED or len(estimation.parts.G) < 2)
    ):
        return notice("undetermined", terms=target.own.undetermined, instead=instead)
    fewer = [notice("fewer_modifiers")] * bool(target.study.effect_modifiers)
    return notice("no_solution", instead=fewer + instead)


def gather_warnings(
    findings: Findings,
    target: Target,
    answers: Mapping[str, Answer],
    estimation: Estimation,
    fits: Fits,
    unanswered: Mapping[Estimator, Notice],
) -> list[Notice]:
    study, causes = findings.study, list(unanswered.values())
    leans_on_own = any(RECIPES[name].equation is Equation.AUGMENTED for name in fits) or any(
        fit.between_site_sds and fit.target_part == "own_fit" for fit in fits.values()
    )
    unknown = sorted(set(study.sites) - {site.name for site in findings.sites})
    rows = {site.name: site.rows or 0 for site in findings.sites}
    return [
        *gross_differences(target, estimation.parts, rows),
        *_about_sites(findings, answers),
        *(
            notice("no_answer", names=[n for n in unanswered if unanswered[n] == cause], why=cause)
            for index, cause in enumerate(causes)
            if cause not in causes[:index]
        ),
        *(
            notice("part_failed", part=part, error=error)
            for part, error in estimation.failures.errors.items()
            if part not in unanswered
        ),
        *_about_estimators(target, estimation, fits),
        *_left_out_of_primary(answers, estimation, fits),
        *mostly_noise(findings),
        *about_target(target, with_events=leans_on_own, combined=True, own=estimation.own),
        *(
            notice("model_misfit", modifier=check.modifier, p=check.test.p_value)
            for check in findings.diagnostics.model_checks
            if check.test.p_value < 0.01
        ),
        *impossible_means(findings, target.sample),
        *[notice("unknown_sites", names=unknown)] * bool(unknown),
        *(
            notice("empty_subgroup", modifier=modifier)
            for modifier, cuts in study.subgroups.items()
            if sum(group.modifier == modifier for group in findings.subgroups) <= len(cuts)
        ),
    ]


def lost_through_outcomes(study: Study, replies: Sequence[Reply | Silence]) -> Iterator[Notice]:
    """Whether many sources declined for a reason that depends on their patients' outcomes."""
    contents = [reply.content for reply in replies if isinstance(reply, Reply)]
    refusals = [content for content in contents if isinstance(content, Reason)]
    lost = sum(any(_is_about_outcomes(why, study) for why in refusal.each) for refusal in refusals)
    has_answers = len(refusals) < len(contents)
    if has_answers and study.primary != "target_only" and lost >= max(2, MANY_LOST * len(replies)):
        yield notice("lost_through_outcomes", count=lost, asked=len(replies))


def _is_about_outcomes(why: Reason, study: Study) -> bool:
    if why.code in ("small_arm_or_outcome", "dominance"):
        return any(name.partition("[")[0] == study.outcome for name in why.names)
    return why.code in ("constant_outcome", "few_slope_events")


def ways_to_gain(
    findings: Findings, target: Target, outcomes: Sequence[Reply | Silence]
) -> Iterator[Notice]:
    """The keys under which more of the sites' data would count."""
    study, own = findings.study, target.own
    is_unfit = (
        findings.diagnostics.unstable_interval
        or bool(own and own.undetermined)
        or bool(target.obstacle and target.obstacle.code == "propensity_separation")
    )
    yield from offer(study, sources_lost(outcomes, study), is_unfit)
    partial = sum(site.is_partial for site in findings.sites)
    if partial and study.primary not in ("fed_adaptive", "target_only"):
        yield notice("partial_unused", count=partial, primary=study.primary, study=study)


def _about_sites(findings: Findings, answers: Mapping[str, Answer]) -> Iterator[Notice]:
    study, sites = findings.study, findings.sites
    for status in ("failed", "timed_out", "declined", "pending"):
        if names := [site.name for site in sites if site.status == status]:
            words = "awaited review" if status == "pending" else status.replace("_", " ")
            yield notice(
                "absent", count=len(names), asked=len(sites) - 1, status=words, sites=names
            )
    yield from _copies(answers)
    yield from _differing_effects(sites, findings.analysis.arms)
    yield from _cautions(answers)
    if findings.analysis.is_penalised:
        yield from _far_from_the_target(findings)
    if names := [site.name for site in sites if site.tallies.get("bounded", 0) != 0]:
        yield notice("bounded_weights", sites=names)
    if study.horizon is not None and study.sample_weights is None:
        heavy = [site.name for site in sites[1:] if (site.largest_weight or 0) > HEAVY_WEIGHT]
        if heavy:
            yield notice("heavy_censoring", sites=heavy, most=HEAVY_WEIGHT)
    if names := [site.name for site in sites if (site.clusters or FEW_CLUSTERS) < FEW_CLUSTERS]:
        yield notice("few_clusters", least=FEW_CLUSTERS, sites=names)


def _copies(answers: Mapping[str, Answer]) -> Iterator[Notice]:
    """Different patients never give the same augmentation term, to the last digit."""
    senders: dict[bytes, list[str]] = {}
    for site, answer in answers.items():
        term = answer.augmentation or answer.naive_augmentation or answer.residual_coefficients
        if term is not None and term.values[0].any():
            senders.setdefault(term.values[0].tobytes(), []).append(site)
    yield from (notice("same_numbers", sites=sites) for sites in senders.values() if len(sites) > 1)


def _cautions(answers: Mapping[str, Answer]) -> Iterator[Notice]:
    """Each kind once, if many sources give it."""
    for code in (code for code in CAUTIONS if REASONS[code].severity):
        said: dict[str, Reason] = {
            site: why for site, one in answers.items() for why in one.cautions if why.code == code
        }
        if len(said) <= MOST_TOLD_SINGLY:
            yield from (notice("at_source", site=site, what=why) for site, why in said.items())
        else:
            names = (name for why in said.values() for name in why.names)
            what = reason(code, *names)
            named = ", for one or more of the terms named" if what.names else ""
            yield notice("at_sources", sites=list(said), named=named, what=what)


def _far_from_the_target(findings: Findings) -> Iterator[Notice]:
    """A ridge tilt always exists, so no refusal shows that a source records in other units."""
    far = [
        (site.name, term)
        for site in findings.sites
        if site.shift
        for term, gap in zip(findings.shift_terms, site.shift.after, strict=True)
        if abs(gap or 0) > FAR
    ]
    if far:
        sites, terms = (list(dict.fromkeys(names)) for names in zip(*far, strict=True))
        yield notice("far_after_tilting", sites=sites, terms=terms, most=FAR)


def _differing_effects(sites: list[SiteRecord], arms: Sequence[str]) -> Iterator[Notice]:
    """At the 1% level over all the selected sources and arms, by Bonferroni."""
    compared = [site for site in sites if site.differences and site.status == "selected"]
    threshold = 0.01 / max(sum(len(site.differences) for site in compared), 1)
    for index, arm in enumerate(arms[1:]):
        gaps = {site.name: site.differences[index] for site in compared}
        if apart := [
            name for name, gap in gaps.items() if gap.std_error and gap.p_value < threshold
        ]:
            of_arm = notice("of_arm", arm=arm) if len(arms) > 2 else ""
            yield notice("effects_differ", sites=apart, of_arm=of_arm)


def _about_estimators(target: Target, estimation: Estimation, fits: Fits) -> Iterator[Notice]:
    bootstrap, recipes = target.study.bootstrap, target.sample.analysis.recipes
    total = bootstrap.replicates
    federated = [name for name in fits if recipes[name].sources != "none"]
    if alone := [name for name in federated if not estimation.sources_of(recipes[name])]:
        yield notice("alone", names=alone)
    advice = [notice("try_bayesian")] * (bootstrap.scheme == "resample")
    losses: dict[tuple[int, bool], list[str]] = {}
    for name, fit in fits.items():
        is_adaptive = recipes[name].equation is Equation.EACH_SITE
        if _is_swamped(estimation, name, fit):
            yield notice("swamped_by_noise", lost=fit.lost, total=total)
        elif is_adaptive and (unstable := _unstable_sources(target, estimation, fit)):
            counts = [f"{lost} for {site!r}" for site, lost in unstable.items()]
            yield notice(
                "unstable_sources", total=total, sites=list(unstable), losses=counts, advice=advice
            )
        elif not fit.theta.has_interval or fit.lost > MOST_LOST * total:
            losses.setdefault((fit.lost, fit.theta.has_interval), []).append(name)
    for (lost, has_interval), names in losses.items():
        code = "many_lost" if has_interval else "most_lost"
        if estimation.analysis.is_penalised:  # no model is refitted, so no scheme would help
            code = "many_out_of_range" if has_interval else "most_out_of_range"
        yield notice(code, lost=lost, total=total, names=names, advice=advice)
    if adaptive := fits.get("fed_adaptive"):
        sources = len(adaptive.weights) - 1
        if adaptive.target_part == "nothing":
            yield notice("unchecked")
        if adaptive.target_part != "own_fit" and sources < FEW_SOURCES:
            yield notice("few_sources", count=sources)
    if any(verdict.on_augmentation for verdict in estimation.verdicts.values()):
        yield notice("indirect_selection")
    terms = len(target.sample.analysis.structural.names)
    if total < (enough := max(FEW_REPLICATES, REPLICATES_PER_TERM * terms)):
        yield notice("few_replicates", total=total, terms=terms, enough=max(enough, 250))


def _is_swamped(estimation: Estimation, name: Estimator, fit: Solved) -> bool:
    """Whether a private source's noise, and not the target's resampling, has lost the draws."""
    is_lossy = fit.lost > MOST_LOST * fit.theta.replicates
    is_own_sound = estimation.own is None or estimation.own.lost < fit.lost / 2
    return estimation.analysis.is_private and name == "fed_transport" and is_lossy and is_own_sound


def _left_out_of_primary(
    answers: Mapping[str, Answer], estimation: Estimation, fits: Fits
) -> Iterator[Notice]:
    """Unless the study or the selection test decided it, which each site's status shows."""
    if estimation.analysis.study.primary != "fed_adaptive" or "fed_adaptive" not in fits:
        return
    causes = {site: why_not_borrowed(site, answer, estimation) for site, answer in answers.items()}
    for code in ("no_outcome_model", "no_own_estimate"):
        if names := [site for site, cause in causes.items() if cause == notice(code)]:
            yield notice("left_out", sites=names, why=notice(code))


def _unstable_sources(target: Target, estimation: Estimation, fit: Solved) -> dict[str, int]:
    """Those that lost many replicates, beyond what the target masked."""
    means, whole = target.request.means, not target.sample.analysis.sends_replicates
    asked = slice(None) if means is None or whole else finite_rows(means.values)
    return {
        site: y.lost
        for site, y in estimation.site_estimates.items()
        if site in fit.weights and (~y.present[asked]).mean() > MOST_LOST
    }


def about_target(
    target: Target, with_events: bool = True, combined: bool = False, own: Uncertain | None = None
) -> Iterator[Notice]:
    """Once the round is `combined`, an obstacle to its own fit is told with what it stopped."""
    sample, study = target.sample, target.study
    notes: list[object] = [
        *(notice("data_note", note=text) for text in target.notes),
        *target.cautions,
        *about_own_fit(target, own),
        *loose_caps(study, target.table),
    ]
    notes += sparse_events(sample) * (with_events and bool(target.own))
    if target.request.means and (hidden := (~finite_rows(target.request.means.values)).sum()):
        notes.append(notice("masked_means", count=int(hidden)))
    if target.obstacle and not combined and study.target_data == "all":
        advice = [notice("make_it_primary")] * (study.primary != "fed_adaptive")
        notes.append(notice("will_need_sources", why=target.obstacle, advice=advice))
    yield from (notice("at_target", what=note) for note in notes)
    terms = sample.analysis.structural.terms
    crossed = {f.column for term in terms if Factor(study.treatment) in term for f in term}
    if idle := [name for name in study.modifiers if name not in crossed]:
        yield notice("idle_modifier", modifiers=idle)
