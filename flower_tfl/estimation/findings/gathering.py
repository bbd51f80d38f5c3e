"""Every estimator, its effects and the diagnostics, as one record. Nothing is withheld yet.

`estimate_all` solves the estimators, and `gather_findings` fills the record. The second half of the
file makes each site's record, with the notices that explain what became of it.
"""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from importlib import metadata

import numpy as np

from flower_tfl._version import __version__
from flower_tfl.estimation.estimators import Estimation, Solved
from flower_tfl.estimation.findings.diagnostics import check_model, covariate_shifts, diagnose
from flower_tfl.estimation.findings.effects import (
    Effects,
    Name,
    intervals,
    over_biases,
    sensitivity,
)
from flower_tfl.estimation.findings.records import (
    RESULT_FORMAT,
    Balance,
    Characteristic,
    Estimate,
    Findings,
    Interval,
    Notice,
    Omission,
    Shift,
    SiteRecord,
    notice,
)
from flower_tfl.estimation.findings.result_warnings import why_unanswered
from flower_tfl.estimation.findings.source_warnings import why_not_borrowed
from flower_tfl.estimation.findings.target_warnings import has_unstable_interval
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.protocol.messages import Answer, Reply, Silence, missing_in_arm
from flower_tfl.protocol.reasons import Reason
from flower_tfl.protocol.values import Count, Line
from flower_tfl.study.analysis import Analysis
from flower_tfl.study.estimator_table import RECIPES, Estimator
from flower_tfl.study.plan import Study

SENSITIVITY = "the sensitivity analysis for a shared bias"
OMISSIONS = "the leave-one-out analysis"
MODEL_CHECK = "the check of the working model"
"""The parts that a result can lack, as a warning names them."""

Explained = tuple[SiteRecord, list[Notice]]
"""The first notice says why the site has its status, and the rest are notes."""


@dataclass(frozen=True, eq=False)
class Estimates:
    """All that the estimators gave.

    fits        the estimators with an answer
    unanswered  why the others have none
    records     each of the `fits` with its effects, as a result keeps it
    biased      fed_adaptive over a grid of `shared_bias`
    """

    estimation: Estimation
    fits: dict[Estimator, Solved]
    unanswered: dict[Estimator, Notice]
    records: dict[Estimator, Estimate]
    biased: dict[float, Solved]
    effects: Effects


def estimate_all(
    target: Target, answers: Mapping[str, Answer], estimation: Estimation
) -> Estimates:
    """Solve every estimator, and work out its effects. One that fails costs only itself."""
    recipes = estimation.analysis.recipes
    attempt = estimation.failures.attempt
    solutions = {name: attempt(name, partial(_solve, estimation, name)) for name in recipes}
    solved = {name: fit for name, fit in solutions.items() if fit}
    biased = attempt(SENSITIVITY, partial(over_biases, estimation)) or {}

    effects = Effects(target, dict[Name, Solved]([*solved.items(), *biased.items()]))
    attempted = {name: attempt(name, partial(effects.estimate, name)) for name in solved}
    records = {name: record for name, record in attempted.items() if record}
    fits = {name: solved[name] for name in records}
    unanswered = {
        name: why_unanswered(name, target, answers, estimation, fits)
        for name in recipes
        if name not in fits
    }
    return Estimates(estimation, fits, unanswered, records, biased, effects)


def gather_findings(
    target: Target,
    outcomes: Sequence[Reply | Silence],
    answers: Mapping[str, Answer],
    estimates: Estimates,
) -> tuple[Findings, dict[str, list[Notice]]]:
    """The findings, whose texts are still empty, and the notices about each site."""
    study = target.study
    estimation = estimates.estimation
    effects = estimates.effects
    attempt = estimation.failures.attempt

    omissions = None
    if study.primary in estimates.fits:
        omissions = attempt(OMISSIONS, partial(_leave_one_out, estimation, effects))
    over_bias = None
    if estimates.biased and "fed_adaptive" in estimates.fits:
        over_bias = attempt(
            SENSITIVITY, partial(sensitivity, estimation, effects, estimates.biased)
        )
    model_checks = None
    if estimation.own:
        model_checks = attempt(MODEL_CHECK, partial(check_model, target, estimation.own))

    shift_terms, shifts = covariate_shifts(target, answers)
    sites = [_target_site(target)]
    for outcome in outcomes:
        name = outcome.site
        if name in answers:
            shift = shifts.get(name)
            sites.append(_answering_site(name, answers[name], estimation, effects.overall, shift))
        else:
            sites.append(absent_site(outcome, study))

    is_unstable = has_unstable_interval(target, estimation.own)
    findings = Findings(
        format_version=RESULT_FORMAT,
        versions=_versions() | _learners_version(target),
        engine=target.sample.compute.engine,
        study=study,
        request_id=target.request.request_id,
        terms=list(target.sample.analysis.structural.names),
        subgroups=effects.subgroups(),
        grids={name: curve.grid.tolist() for name, curve in effects.curves.items()},
        estimates=estimates.records,
        unanswered={},
        spreads={
            aspect: tau
            for fit in estimates.fits.values()
            for aspect, tau in fit.between_site_sds.items()
        },
        leave_one_out=omissions or [],
        sites=[site for site, _ in sites],
        shift_terms=shift_terms,
        diagnostics=diagnose(target, model_checks or [], is_unstable),
        warnings=[],
        sensitivity=over_bias,
    )
    return findings, {site.name: notices for site, notices in sites}


def _solve(estimation: Estimation, name: Estimator) -> Solved | None:
    sources = estimation.sources_of(RECIPES[name])
    return estimation.solve(f"Solving {name}", RECIPES[name], [sources]).get(sources)


def _leave_one_out(estimation: Estimation, effects: Effects) -> list[Omission]:
    """The primary estimate without each of its sources in turn.

    Selection compares each source with the target alone, so it needs no repeating.
    """
    recipe = estimation.analysis.recipes[estimation.analysis.study.primary]
    sources = estimation.sources_of(recipe)
    without = {omitted: tuple(site for site in sources if site != omitted) for omitted in sources}
    fits = estimation.solve("Leaving out each source", recipe, list(without.values()))
    omissions = []
    for omitted, others in without.items():
        fit = fits.get(others)
        omission = Omission(
            site=omitted,
            coefficients=effects.coefficients(fit) if fit else None,
            effects=effects.overall_effects(fit) if fit else [],
        )
        omissions.append(omission)
    return omissions


@cache
def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("flwr", "numpy", "scipy", "statsmodels")}
    return {"flower-tfl": __version__, "python": platform.python_version(), **packages}


def _learners_version(target: Target) -> dict[str, str]:
    has_learnt = target.own and target.own.learning
    return {"scikit-learn": metadata.version("scikit-learn")} if has_learnt else {}


# What became of each site


def _target_site(target: Target) -> Explained:
    sample = target.sample
    fit = target.own
    effective_n: float = sample.rows
    if sample.weight is not None:
        effective_n = 1 / (sample.shares**2 / sample.counts).sum()
    gains = fit.learning.gains if fit and fit.learning else {}
    site = SiteRecord(
        name=target.name,
        status="target",
        reason="",
        rows=target.table.rows,
        dropped=target.table.dropped,
        clipped=fit.clipped if fit else None,
        clusters=target.table.clusters,
        effective_n=effective_n,
        tallies={key: int(sample.counts @ rows) for key, rows in target.tallies.items()},
        left_out=list(target.request.left_out),
        failed_replicates=(fit.G + fit.P).lost if fit else None,
        epsilon=target.study.epsilon,
        learning_gains={model: round(gain, 2) for model, gain in gains.items()},
    )
    notes = [notice("said", what=note) for note in (*target.notes, *target.cautions)]
    return site, [notice("is_target"), *notes]


def absent_site(outcome: Reply | Silence, study: Study) -> Explained:
    """A source without an answer. Its reason is its own refusal's, or the roll call's."""
    if isinstance(outcome, Silence):
        site = SiteRecord(name=outcome.site, status=outcome.status, reason="")
        return site, [notice("said", what=outcome.reason)]
    why = outcome.content
    assert isinstance(why, Reason)
    site = SiteRecord(name=outcome.site, status=why.status, reason="", code=why.code)
    return site, [notice("refused", why=(why, study))]


def _answering_site(
    name: str, answer: Answer, estimation: Estimation, overall: Floats, shift: Shift | None
) -> Explained:
    """`overall` is mean d(x) for each arm, which turns coefficients into average effects."""
    evidence = estimation.evidence[name]
    verdict = estimation.verdicts.get(name)
    differences, difference_p_value = _difference_from_target(name, estimation, overall)
    is_selected, why = _selection(name, answer, estimation)
    quantities = (evidence.P, evidence.untilted_P, estimation.site_estimates.get(name))
    losses = [quantity.lost for quantity in quantities if quantity is not None]
    gains = answer.learning_gains
    site = SiteRecord(
        name=name,
        status="selected" if is_selected else "excluded",
        reason="",
        rows=answer.rows,
        dropped=_exact(answer.dropped),
        clipped=answer.clipped.value if answer.clipped else None,
        clusters=answer.clusters,
        effective_n=answer.effective_n,
        failed_replicates=max(losses, default=None),
        p_value=None if verdict is None else verdict.p_value,
        difference=min(differences, key=lambda difference: difference.p_value, default=None),
        differences=differences,
        difference_p_value=difference_p_value,
        shift=shift,
        tallies={key: _exact(count) for key, count in answer.tallies.items()},
        largest_weight=answer.largest_weight,
        left_out=list(answer.left_out),
        is_partial=evidence.is_partial,
        epsilon=answer.epsilon,
        learning_gains=dict(zip(gains.columns, gains.values[0], strict=True)) if gains else {},
    )
    site = _with_description(site, answer.description)
    site = _with_missing_by_arm(site, estimation.analysis)
    return site, [why, *_notes(name, answer, estimation, is_selected)]


def _exact(count: Count | None) -> int | None:
    """None for a count that was withheld, of which a site sent only a bound."""
    return None if count is None or count.fewer_than else count.value


def _difference_from_target(
    name: str, estimation: Estimation, overall: Floats
) -> tuple[list[Interval], float | None]:
    """A source's overall effect less the target's in each arm, and the p-value of all its terms."""
    nothing: tuple[list[Interval], float | None] = [], None
    source_estimate = estimation.site_estimates.get(name)
    moments = estimation.evidence[name].moments
    lacks_a_direction = moments is not None and moments.unseen.any()
    if estimation.own is None or source_estimate is None or lacks_a_direction:
        return nothing
    difference = source_estimate - estimation.own
    if not difference.has_interval:
        return nothing
    part = f"the comparison of {name!r} with the target"
    return estimation.failures.attempt(part, partial(_compare, difference, overall)) or nothing


def _compare(difference: Uncertain, overall: Floats) -> tuple[list[Interval], float | None]:
    test = difference.test(1e-12 * float(np.trace(difference.covariance)))
    return intervals(difference @ overall.T), test.p_value


def _selection(name: str, answer: Answer, estimation: Estimation) -> tuple[bool, Notice]:
    """Whether a source that answered counts as selected, and why."""
    analysis = estimation.analysis
    verdict = estimation.verdicts.get(name)
    is_selected = True
    if answer.epsilon:
        why = notice("answered_privately")
    elif verdict is None or not analysis.selects:
        why = notice("never_tested")
    elif analysis.study.selection.rule == "none":
        why = notice("always_kept")
    else:
        is_selected = verdict.selected
        if verdict.p_value is not None:
            why = notice("passed" if is_selected else "rejected", p=verdict.p_value)
        elif is_selected:
            why = notice("target_not_estimable")
        else:
            why = notice("no_test" if estimation.structural.is_first_order else "untestable")
    if estimation.evidence[name].is_partial:
        why = notice("partial_answer")
    return is_selected, why


def _notes(name: str, answer: Answer, estimation: Estimation, is_selected: bool) -> list[Notice]:
    notes = [notice("said", what=caution) for caution in answer.cautions]
    why = why_not_borrowed(name, answer, estimation)
    if why:
        notes.append(notice("not_borrowed", why=why))
    if not is_selected and name in estimation.sources_of(RECIPES["fed_adaptive"]):
        by_chance = name in estimation.rejected_by_chance
        notes.append(notice("kept_by_bonferroni" if by_chance else "used_anyway"))
    is_complete = not estimation.evidence[name].is_partial
    if estimation.analysis.needs_untilted and is_complete and not answer.naive_augmentation:
        notes.append(notice("only_tilted"))
    if estimation.size[name] == 0:
        notes.append(notice("weight_zero"))
    if answer.dropped and answer.dropped.fewer_than:
        notes.append(notice("few_dropped", least=answer.dropped.value))
    if answer.clipped and answer.clipped.fewer_than:
        notes.append(notice("few_clipped", least=answer.clipped.value))
    return notes


def _with_description(site: SiteRecord, lines: Sequence[Line]) -> SiteRecord:
    """The record with the flow, baseline table and balance that the source's lines describe."""
    figures = {(line.figure, line.variable, line.level): list(line.values) for line in lines}
    flow = {}
    arm_rows = []
    baseline = []
    balance = []
    for (figure, variable, level), values in figures.items():
        counts = [None if value is None else int(value) for value in values]
        match figure:
            case "flow":
                flow[variable] = counts[0]
            case "arms":
                arm_rows = counts
            case "balance":
                row = Balance(term=level, column=variable, before=values[0], after=values[1])
                balance.append(row)
            case "count":
                shares = figures.get(("share", variable, level), [])
                counted = Characteristic(
                    column=variable, level=level, counts=counts, weighted_shares=shares
                )
                baseline.append(counted)
            case "mean":
                sds = figures.get(("sd", variable, ""), [None])
                amount = Characteristic(column=variable, level=None)
                is_withheld = None in values + sds
                baseline.append(amount if is_withheld else amount.but(means=values, sds=sds))
    return site.but(flow=flow, arm_rows=arm_rows, baseline=baseline, balance=balance)


def _with_missing_by_arm(site: SiteRecord, analysis: Analysis) -> SiteRecord:
    """Move each arm's count of missing values from a source's tallies into its baseline table.

    One that it withheld, or that its release does not send, is None.
    """
    study = analysis.study
    tallies = dict(site.tallies)
    baseline = []
    for row in site.baseline:
        total_key = "unseen" if row.column == study.outcome else f"missing:{row.column}"
        if row.level is None and tallies.get(total_key, 0) != 0:
            keys = [missing_in_arm(study, row.column, arm) for arm in range(len(analysis.arms))]
            row = row.but(missing=[tallies.pop(key, None) for key in keys])
        baseline.append(row)
    return site.but(tallies=tallies, baseline=baseline)
