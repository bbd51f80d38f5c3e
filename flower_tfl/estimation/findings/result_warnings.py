"""All of a result's warnings, and those that are about its estimators.

`gather_warnings` collects them from here, `target_warnings.py` and `source_warnings.py`. The
sections are why an estimator has no answer, how far an answer can be trusted, and impossible means.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flower_tfl.estimation.estimators import Estimation, Solved
from flower_tfl.estimation.findings.records import Estimate, Findings, Notice, notice
from flower_tfl.estimation.findings.source_warnings import (
    about_sites,
    gross_differences,
    why_not_borrowed,
)
from flower_tfl.estimation.findings.target_warnings import about_target, without_events
from flower_tfl.estimation.samples.designs import structural_tables
from flower_tfl.estimation.samples.sample import MOST_LOST, Sample
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats, Mask, finite_rows
from flower_tfl.protocol.messages import Answer
from flower_tfl.study.analysis import Analysis, possible_cells
from flower_tfl.study.estimator_table import RECIPES, Equation, Estimator

FEW_SOURCES = 5
"""With fewer, the between-site SD is determined mostly by its prior."""

FEW_REPLICATES = 100
REPLICATES_PER_TERM = 10
REPLICATES_TO_REPORT = 250

MOSTLY_THE_TARGET = 0.9
"""Above this weight for the target in fed_adaptive, noisy sources have added little."""

ROUNDING = 1e-6
"""As a share of the largest mean. A cell without events is solved to 0 no more exactly."""

Fits = Mapping[Estimator, Solved]


def gather_warnings(
    findings: Findings,
    target: Target,
    answers: Mapping[str, Answer],
    estimation: Estimation,
    fits: Fits,
    unanswered: Mapping[Estimator, Notice],
) -> list[Notice]:
    """Those of equal severity are shown in this order."""
    rows = {site.name: site.rows or 0 for site in findings.sites}
    return [
        *gross_differences(target, estimation, rows),
        *about_sites(findings, answers),
        *_no_answers(unanswered),
        *_failed_parts(estimation, unanswered),
        *_without_sources(estimation, fits),
        *_lost_replicates(target, answers, estimation, fits),
        *_about_prediction(fits),
        *_indirect_selection(estimation),
        *_few_replicates(estimation.analysis),
        *_left_out_of_primary(answers, estimation, fits),
        *_mostly_noise(findings, answers),
        *about_target(target, _uses_own_fit(fits), combined=True, own=estimation.own),
        *_model_misfits(findings),
        *impossible_means(findings, target.sample),
        *_unmet_keys(findings),
    ]


def _uses_own_fit(fits: Fits) -> bool:
    """Whether any estimate rests on the target's own fit, and so on its events."""
    return any(
        RECIPES[name].equation is Equation.AUGMENTED
        or (fit.between_site_sds and fit.target_part == "own_fit")
        for name, fit in fits.items()
    )


def _has_noise(answers: Mapping[str, Answer]) -> bool:
    return any(answer.epsilon for answer in answers.values())


def _model_misfits(findings: Findings) -> Iterator[Notice]:
    for check in findings.diagnostics.model_checks:
        if check.test.p_value < 0.01:
            yield notice("model_misfit", modifier=check.modifier, p=check.test.p_value)


def _unmet_keys(findings: Findings) -> Iterator[Notice]:
    """Sites and subgroups that the study names, and the result does not have."""
    study = findings.study
    unknown = sorted(set(study.sites) - {site.name for site in findings.sites})
    if unknown:
        yield notice("unknown_sites", names=unknown)
    for modifier, cuts in study.subgroups.items():
        shown = sum(group.modifier == modifier for group in findings.subgroups)
        if shown < len(cuts) + 1:
            yield notice("empty_subgroup", modifier=modifier)


# Why an estimator has no answer


def why_unanswered(
    name: Estimator,
    target: Target,
    answers: Mapping[str, Answer],
    estimation: Estimation,
    fits: Fits,
) -> Notice:
    """The first cause that applies. One cause gives one notice, whichever estimators it stops."""
    equation = RECIPES[name].equation
    error = estimation.failures.errors.get(name)
    if error:
        return notice("estimator_failed", error=error)
    if equation is not Equation.AUGMENTED and not estimation.sources_of(RECIPES[name]):
        return notice("nothing_to_borrow")
    if equation is Equation.EACH_SITE and estimation.analysis.sources_trim:
        used = [answers[site] for site in estimation.sources_of(RECIPES[name])]
        unseen = _unseen_everywhere(target, used, with_target=estimation.size[target.name] > 0)
        if unseen:
            return notice("unseen_everywhere", names=unseen)

    instead = _another_answer(fits)
    if equation is Equation.TRANSPORTED and _has_noise(answers) and estimation.own:
        return notice("noise_out_of_range", instead=instead)
    if equation is Equation.AUGMENTED and target.obstacle:
        return notice("no_own_fit", why=target.obstacle, instead=instead)
    where = None if estimation.own else without_events(target.sample)
    if where:
        if estimation.analysis.has_ratios:
            instead.append(notice("try_difference"))
        return notice("ratio_unbounded", where=where, instead=instead)
    sources_predict = any(estimation.evidence[site].G is not None for site in answers)
    needs_own_predictions = equation is not Equation.TRANSPORTED or not sources_predict
    if target.own and target.own.undetermined and needs_own_predictions:
        return notice("undetermined", terms=target.own.undetermined, instead=instead)
    if target.study.effect_modifiers:
        instead.insert(0, notice("fewer_modifiers"))
    return notice("no_solution", instead=instead)


def _another_answer(fits: Fits) -> list[Notice]:
    """An estimator to turn to, which borrows where the target's own data fail."""
    if "fed_adaptive" in fits:
        return [notice("fed_adaptive_answers")]
    if "fed_transport" in fits:
        return [notice("fed_transport_answers")]
    return []


def _unseen_everywhere(target: Target, answers: Sequence[Answer], with_target: bool) -> list[str]:
    """The arms that every site lacks; failing those, the subgroups' arms; or else the slopes."""
    analysis = target.sample.analysis
    cell_sizes = list(target.evidence.cell_sizes.items()) if with_target else []
    for answer in answers:
        if answer.cell_sizes:
            cell_sizes += zip(answer.cell_sizes.columns, answer.cell_sizes.values[0], strict=True)

    # A cell is its level of each column. It is seen if some site has patients in it, or in a part.
    cells = possible_cells(analysis)
    seen = [cells[name] for name in {name for name, size in cell_sizes if size > 0}]
    unseen = [
        name
        for name, cell in cells.items()
        if not any(cell.items() <= part.items() for part in seen)
    ]
    arms = [name for name in unseen if len(cells[name]) == 1]
    if arms:
        return arms
    tables = structural_tables(target.sample)
    structural_cells = {name for table in tables for name in table.names(table.counts >= 0)}
    subgroups = [name for name in unseen if name in structural_cells]
    if subgroups or target.own:
        return subgroups
    terms = analysis.structural.names
    return [term for term in terms if all(term in answer.left_out for answer in answers)]


def _no_answers(unanswered: Mapping[Estimator, Notice]) -> Iterator[Notice]:
    """One warning for each cause, with all the estimators that it stopped."""
    told: list[Notice] = []
    for cause in unanswered.values():
        if cause not in told:
            told.append(cause)
            names = [name for name, why in unanswered.items() if why == cause]
            yield notice("no_answer", names=names, why=cause)


def _failed_parts(
    estimation: Estimation, unanswered: Mapping[Estimator, Notice]
) -> Iterator[Notice]:
    for part, error in estimation.failures.errors.items():
        if part not in unanswered:
            yield notice("part_failed", part=part, error=error)


# How far an answer can be trusted


def _without_sources(estimation: Estimation, fits: Fits) -> Iterator[Notice]:
    recipes = estimation.analysis.recipes
    federated = [name for name in fits if recipes[name].sources != "none"]
    alone = [name for name in federated if not estimation.sources_of(recipes[name])]
    if alone:
        yield notice("alone", names=alone)


def _lost_replicates(
    target: Target, answers: Mapping[str, Answer], estimation: Estimation, fits: Fits
) -> Iterator[Notice]:
    """Estimators that lost many replicates. Those that lost the same number are told together."""
    bootstrap = target.study.bootstrap
    total = bootstrap.replicates
    advice = [notice("try_bayesian")] if bootstrap.scheme == "resample" else []
    names_by_loss: dict[tuple[int, bool], list[str]] = {}
    for name, fit in fits.items():
        is_adaptive = RECIPES[name].equation is Equation.EACH_SITE
        unstable = _unstable_sources(target, estimation, fit) if is_adaptive else {}
        if name == "fed_transport" and _has_noise(answers) and _is_swamped(estimation, fit):
            yield notice("swamped_by_noise", lost=fit.lost, total=total)
        elif unstable:
            losses = [f"{lost} for {site!r}" for site, lost in unstable.items()]
            sites = list(unstable)
            yield notice("unstable_sources", total=total, sites=sites, losses=losses, advice=advice)
        elif not fit.theta.has_interval or fit.lost > MOST_LOST * total:
            names_by_loss.setdefault((fit.lost, fit.theta.has_interval), []).append(name)
    for (lost, has_interval), names in names_by_loss.items():
        if target.structural.is_first_order:  # no model is refitted, so no scheme would help
            code = "many_out_of_range" if has_interval else "most_out_of_range"
        else:
            code = "many_lost" if has_interval else "most_lost"
        yield notice(code, lost=lost, total=total, names=names, advice=advice)


def _is_swamped(estimation: Estimation, fit: Solved) -> bool:
    """Whether it lost many draws, and far more than the target's own resampling explains."""
    lost_many = fit.lost > MOST_LOST * fit.theta.replicates
    return lost_many and (estimation.own is None or estimation.own.lost < fit.lost / 2)


def _unstable_sources(target: Target, estimation: Estimation, fit: Solved) -> dict[str, int]:
    """The replicates lost by each source that lost many, beyond those that the target masked."""
    means = target.request.means
    asked: Mask | slice = slice(None)
    if means is not None and estimation.analysis.sends_replicates:
        asked = finite_rows(means.values)
    return {
        site: estimate.lost
        for site, estimate in estimation.site_estimates.items()
        if site in fit.weights and (~estimate.present[asked]).mean() > MOST_LOST
    }


def _about_prediction(fits: Fits) -> Iterator[Notice]:
    """Where fed_adaptive lacks the target's own fit, and so predicts from the sources."""
    adaptive = fits.get("fed_adaptive")
    if adaptive is None or adaptive.target_part == "own_fit":
        return
    if adaptive.target_part == "nothing":
        yield notice("unchecked")
    sources = len(adaptive.weights) - 1
    if sources < FEW_SOURCES:
        yield notice("few_sources", count=sources)


def _indirect_selection(estimation: Estimation) -> Iterator[Notice]:
    if any(verdict.on_augmentation for verdict in estimation.verdicts.values()):
        yield notice("indirect_selection")


def _few_replicates(analysis: Analysis) -> Iterator[Notice]:
    total = analysis.study.bootstrap.replicates
    terms = len(analysis.structural.names)
    needed = max(FEW_REPLICATES, REPLICATES_PER_TERM * terms)
    if total < needed:
        enough = max(needed, REPLICATES_TO_REPORT)
        yield notice("few_replicates", total=total, terms=terms, enough=enough)


def _left_out_of_primary(
    answers: Mapping[str, Answer], estimation: Estimation, fits: Fits
) -> Iterator[Notice]:
    """Sources that a primary fed_adaptive cannot use.

    Those that the study or the selection test left out get no warning: their status shows it.
    """
    if estimation.analysis.study.primary != "fed_adaptive" or "fed_adaptive" not in fits:
        return
    causes = {site: why_not_borrowed(site, answer, estimation) for site, answer in answers.items()}
    for why in (notice("no_outcome_model"), notice("no_own_estimate")):
        sites = [site for site, cause in causes.items() if cause == why]
        if sites:
            yield notice("left_out", sites=sites, why=why)


def _mostly_noise(findings: Findings, answers: Mapping[str, Answer]) -> Iterator[Notice]:
    adaptive = findings.estimates.get("fed_adaptive")
    if adaptive is None or len(adaptive.weights) < 2 or not _has_noise(answers):
        return
    if adaptive.weights[findings.sites[0].name] > MOSTLY_THE_TARGET:
        yield notice("mostly_noise", epsilon=findings.study.epsilon)


# Means that the outcome cannot have, which a working model gives where its link has no bound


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
    breaches = {}
    for name, estimate in findings.estimates.items():
        breach = _worst_breach(analysis, estimate)
        if breach:
            breaches[name] = breach
    if not breaches:
        return
    quoted = findings.shown if findings.shown in breaches else next(iter(breaches))
    worst = breaches[quoted]
    group = findings.subgroups[worst.subgroup]
    where: Notice | str = "all patients"
    if group.modifier is not None:
        where = notice("in_subgroup", subgroup=f"{group.modifier}: {group.label}")
    is_risk = analysis.kind.is_risk
    yield notice(
        "out_of_range" if quoted == findings.shown else "others_out_of_range",
        names=list(breaches),
        quoted=quoted,
        shown=findings.shown or findings.study.primary,
        what=analysis.kind.mean,
        arm=analysis.arms[worst.arm],
        where=where,
        mean=format(worst.mean, ".2%" if is_risk else ",.6g"),
        side="above" if worst.mean > worst.bound else "below",
        bound=format(worst.bound, ".0%" if is_risk else ",.6g"),
        ways=_ways_into_range(findings, sample),
    )


def _possible_range(analysis: Analysis) -> tuple[float, float]:
    """The range of a mean outcome. A measurement has one only if the study bounds it."""
    study = analysis.study
    if analysis.kind.is_risk:
        return 0, 1
    if study.horizon is not None:
        return 0, study.horizon
    if analysis.kind.has_events:
        return 0, math.inf
    unbounded = (-math.inf, math.inf)
    return study.caps.get(study.outcome, study.ranges.get(study.outcome, unbounded))


def _excess(analysis: Analysis, estimate: Estimate) -> Floats:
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


def _ways_into_range(findings: Findings, sample: Sample) -> list[Notice]:
    """A risk, a count and a rate have a link that keeps them in range. The others have none."""
    study = findings.study
    analysis = findings.analysis
    ways = []
    if analysis.kind.has_events:
        ways.append(notice("try_own_link", link=analysis.kind.family.link_name))
        where = without_events(sample)
        if where:
            ways.append(notice("own_link_needs_sources", where=where))
        return ways
    if study.horizon is not None:
        ways.append(notice("try_risk", link=" and remove 'link'" if study.link else ""))
    overall_excess = [_excess(analysis, estimate)[:, 0] for estimate in findings.estimates.values()]
    if analysis.is_conditional and not np.any(overall_excess):
        settings = {
            "modifiers": study.modifiers,
            "models.structural": study.models.structural,
            "subgroups": study.subgroups,
        }
        keys = [key for key, value in settings.items() if value]
        ways.append(notice("try_no_modifiers", keys=keys, columns=study.effect_modifiers))
    return ways or [notice("near_the_bound")]
