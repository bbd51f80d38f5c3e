"""The last step: replies in, findings out."""

import platform
from collections import Counter
from collections.abc import Iterable
from functools import cache, partial
from importlib import metadata

from flower_tfl._version import __version__
from flower_tfl.errors import AnalysisError, InputError, counted, quoted
from flower_tfl.estimation.estimators import Estimation, Solved
from flower_tfl.estimation.exchanges.received import gather_parts, usable
from flower_tfl.estimation.findings.diagnostics import covariate_shifts, diagnose
from flower_tfl.estimation.findings.effects import Effects, Name
from flower_tfl.estimation.findings.model_check import check_model
from flower_tfl.estimation.findings.notices import DraftFindings
from flower_tfl.estimation.findings.records import RESULT_FORMAT, Findings, Omission
from flower_tfl.estimation.findings.result_warnings import gather_warnings, why_unanswered
from flower_tfl.estimation.findings.sensitivity import over_biases, sensitivity
from flower_tfl.estimation.findings.site_outcomes import absent_site, answering_site, target_site
from flower_tfl.estimation.findings.weighting import has_unstable_interval
from flower_tfl.estimation.prepared_target import Target
from flower_tfl.numerics.threads import one_blas_thread
from flower_tfl.privacy.result_rules import release_result, thin_estimates
from flower_tfl.protocol.codec import check_reply
from flower_tfl.protocol.messages import Answer, Reply, Silence
from flower_tfl.study.estimator_table import RECIPES, Estimator
from flower_tfl.study.settings import at

SENSITIVITY = "the sensitivity analysis for a shared bias"
OMISSIONS = "the leave-one-out analysis"
MODEL_CHECK = "the check of the working model"


def combine(target: Target, outcomes: Iterable[Reply | Silence]) -> DraftFindings:
    """Select sources and solve for β_F. The order of the replies does not matter."""
    ordered = sorted(outcomes, key=lambda outcome: outcome.site)
    names = Counter([target.name, *(outcome.site for outcome in ordered)])
    if twice := [name for name, count in names.items() if count > 1]:
        raise InputError(f"duplicate site name {quoted(twice)}. Give every site a name of its own.")
    answers = {}
    for outcome in ordered:
        if isinstance(outcome, Reply):
            with at(f"the reply of {outcome.site!r}"):
                check_reply(outcome, target.request)
            if isinstance(outcome.content, Answer):
                answers[outcome.site] = usable(target, outcome.site, outcome.content)
    if len(answers) < target.study.min_sources:
        others = [
            absent_site(outcome, target.study) for outcome in ordered if outcome.site not in answers
        ]
        raise AnalysisError(
            f"{counted(len(answers), 'source')} gave a usable answer, and the study needs "
            f"{target.study.min_sources} (min_sources)."
            + "".join(
                f"\n  {site.name}: {site.status}. {why.values['what']}" for site, (why,) in others
            )
        )
    with one_blas_thread():
        return _analyse(target, ordered, answers)


def _analyse(
    target: Target, outcomes: list[Reply | Silence], answers: dict[str, Answer]
) -> DraftFindings:
    study, recipes = target.study, target.sample.analysis.recipes
    estimation = Estimation(target.sample, target.structural, gather_parts(target, answers))
    attempt = estimation.failures.attempt
    solved = {name: attempt(name, partial(_solve, estimation, name)) for name in recipes}
    fits = {name: fit for name, fit in solved.items() if fit}
    biased = attempt(SENSITIVITY, partial(over_biases, estimation)) or {}
    effects = Effects(target, dict[Name, Solved]([*fits.items(), *biased.items()]))
    estimates = {name: attempt(name, partial(effects.estimate, name)) for name in fits}
    fits = {name: fit for name, fit in fits.items() if estimates[name]}
    unanswered = {n: why_unanswered(n, target, estimation, fits) for n in recipes if n not in fits}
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
        versions=_versions(),
        engine=target.sample.compute.engine,
        study=study,
        request_id=target.request.request_id,
        terms=list(target.sample.analysis.structural.names),
        subgroups=effects.subgroups(),
        grids={name: curve.grid.tolist() for name, curve in effects.curves.items()},
        estimates={name: one for name, one in estimates.items() if one},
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
    findings = release_result(findings, target)
    warnings = gather_warnings(findings, target, answers, estimation, fits, unanswered)
    warnings += thin_estimates(target)
    return DraftFindings(findings, warnings, unanswered, {site.name: said for site, said in sites})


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
