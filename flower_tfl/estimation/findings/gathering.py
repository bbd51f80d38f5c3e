"""Every estimator, its effects and the diagnostics, as one record. Nothing is withheld yet."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from importlib import metadata

from flower_tfl._version import __version__
from flower_tfl.estimation.estimators import Estimation, Solved
from flower_tfl.estimation.findings.diagnostics import covariate_shifts, diagnose
from flower_tfl.estimation.findings.effects import Effects, Name, over_biases, sensitivity
from flower_tfl.estimation.findings.model_check import check_model
from flower_tfl.estimation.findings.records import (
    RESULT_FORMAT,
    Estimate,
    Findings,
    Notice,
    Omission,
)
from flower_tfl.estimation.findings.result_warnings import why_unanswered
from flower_tfl.estimation.findings.site_outcomes import absent_site, answering_site, target_site
from flower_tfl.estimation.findings.target_warnings import has_unstable_interval
from flower_tfl.estimation.target_fit import Target
from flower_tfl.protocol.messages import Answer, Reply, Silence
from flower_tfl.study.estimator_table import RECIPES, Estimator

SENSITIVITY = "the sensitivity analysis for a shared bias"
OMISSIONS = "the leave-one-out analysis"
MODEL_CHECK = "the check of the working model"


@dataclass(frozen=True, eq=False)
class Estimates:
    """`fits` has the estimators with an answer, and `unanswered` says why the others have none.

    `biased` is fed_adaptive over a grid of `shared_bias`.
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
    """An estimator that fails costs only itself."""
    recipes, attempt = estimation.analysis.recipes, estimation.failures.attempt
    solved = {name: attempt(name, partial(_solve, estimation, name)) for name in recipes}
    fits = {name: fit for name, fit in solved.items() if fit}
    biased = attempt(SENSITIVITY, partial(over_biases, estimation)) or {}
    effects = Effects(target, dict[Name, Solved]([*fits.items(), *biased.items()]))
    tried = {name: attempt(name, partial(effects.estimate, name)) for name in fits}
    records = {name: one for name, one in tried.items() if one}
    fits = {name: fits[name] for name in records}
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
    """And what is to be said of each site."""
    study, estimation, effects = target.study, estimates.estimation, estimates.effects
    fits, biased, attempt = estimates.fits, estimates.biased, estimation.failures.attempt
    omissions, over_bias = list[Omission](), None
    if study.primary in fits:
        omissions = attempt(OMISSIONS, partial(_leave_one_out, estimation, effects)) or []
    if biased and "fed_adaptive" in fits:
        over_bias = attempt(SENSITIVITY, partial(sensitivity, estimation, effects, biased))
    own = estimation.own
    checks = attempt(MODEL_CHECK, partial(check_model, target, own)) if own else None
    shift_terms, shifts = covariate_shifts(target, answers)
    sites = [target_site(target)] + [
        answering_site(site, answers[site], estimation, effects.overall, shifts.get(site))
        if (site := outcome.site) in answers
        else absent_site(outcome, study)
        for outcome in outcomes
    ]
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
            aspect: tau for fit in fits.values() for aspect, tau in fit.between_site_sds.items()
        },
        leave_one_out=omissions,
        sites=[site for site, _ in sites],
        shift_terms=shift_terms,
        diagnostics=diagnose(target, checks or [], has_unstable_interval(target, own)),
        warnings=[],
        sensitivity=over_bias,
    )
    return findings, {site.name: said for site, said in sites}


def _solve(estimation: Estimation, name: Estimator) -> Solved | None:
    sources = estimation.sources_of(RECIPES[name])
    return estimation.solve(f"Solving {name}", RECIPES[name], [sources]).get(sources)


def _leave_one_out(estimation: Estimation, effects: Effects) -> list[Omission]:
    """Selection compares each source with the target alone, so it needs no repeating."""
    recipe = estimation.analysis.recipes[estimation.analysis.study.primary]
    sources = estimation.sources_of(recipe)
    rest = {out: tuple(site for site in sources if site != out) for out in sources}
    fits = estimation.solve("Leaving out each source", recipe, list(rest.values()))
    return [
        Omission(
            site=site,
            coefficients=(fit := fits.get(others)) and effects.coefficients(fit),
            effects=effects.overall_effects(fit) if fit else [],
        )
        for site, others in rest.items()
    ]


@cache
def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("flwr", "numpy", "scipy", "statsmodels")}
    return {"flower-tfl": __version__, "python": platform.python_version(), **packages}


def _learners_version(target: Target) -> dict[str, str]:
    has_learnt = target.own and target.own.learning
    return {"scikit-learn": metadata.version("scikit-learn")} if has_learnt else {}
