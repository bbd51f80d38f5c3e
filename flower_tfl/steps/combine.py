"""The last step: replies in, findings out."""

import platform
from collections import Counter
from collections.abc import Iterable
from functools import cache
from importlib import metadata

from flower_tfl._version import __version__
from flower_tfl.errors import AnalysisError, InputError, counted, quoted
from flower_tfl.method.cautions import gather_warnings, why_unanswered
from flower_tfl.method.diagnostics import covariate_shifts, diagnose
from flower_tfl.method.effects import Effects
from flower_tfl.method.estimators import Estimation
from flower_tfl.method.findings import RESULT_FORMAT, Findings, Omission
from flower_tfl.method.site_outcomes import absent_site, answering_site, target_site
from flower_tfl.numerics.threads import one_blas_thread
from flower_tfl.protocol.codec import check_reply
from flower_tfl.protocol.messages import Answer, Reply, Silence
from flower_tfl.steps.target import Target
from flower_tfl.study.estimators import ESTIMATORS
from flower_tfl.study.settings import at


def combine(target: Target, outcomes: Iterable[Reply | Silence]) -> Findings:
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
                answers[outcome.site] = outcome.content
    if len(answers) < target.study.min_sources:
        others = [
            absent_site(outcome, target.study) for outcome in ordered if outcome.site not in answers
        ]
        raise AnalysisError(
            f"{counted(len(answers), 'source')} gave a usable answer, and the study needs "
            f"{target.study.min_sources} (min_sources)."
            + "".join(f"\n  {site.name}: {site.status}. {site.reason}" for site in others)
        )
    with one_blas_thread():
        return _analyse(target, ordered, answers)


def _analyse(
    target: Target, outcomes: list[Reply | Silence], answers: dict[str, Answer]
) -> Findings:
    study, estimation = target.study, Estimation(target, answers)
    attempts = {name: estimation.fit(name) for name in ESTIMATORS if name in study.estimators}
    fits = {name: fit for name, fit in attempts.items() if fit is not None}
    unanswered = {
        name: why_unanswered(name, estimation, fits) for name in attempts if name not in fits
    }
    if not fits:
        raise AnalysisError(
            f"no estimator has an answer for the target {target.name!r}. For {study.primary}, "
            f"{unanswered[study.primary]}"
        )

    effects = Effects(target, fits)
    profiles = {site: answer.profile for site, answer in answers.items() if answer.profile}
    shift_terms, shifts = covariate_shifts(target, profiles)
    sites = [target_site(target)] + [
        answering_site(name, answers[name], estimation, effects.overall, shifts.get(name))
        if (name := outcome.site) in answers
        else absent_site(outcome, study)
        for outcome in outcomes
    ]
    omissions = estimation.leave_one_out(study.primary) if study.primary in fits else {}
    diagnostics = diagnose(target, estimation.own)
    notes = gather_warnings(estimation, fits, unanswered, sites, diagnostics)
    if unknown := sorted(set(study.sites) - {site.name for site in sites}):
        notes.append(f"The study has models for {quoted(unknown)}, and no such site took part.")
    notes += [
        f"A subgroup of 'subgroups.{bins.modifier}' has no patient, and is not shown."
        for bins in effects.groups
        if len(bins.labels) <= len(study.subgroups.get(bins.modifier, ()))
    ]
    return Findings(
        format_version=RESULT_FORMAT,
        versions=_versions(),
        engine=target.sample.compute.engine,
        study=study,
        request_id=target.request.request_id,
        terms=list(study.model("structural").names),
        subgroups=effects.subgroups(),
        grids={name: curve.grid.tolist() for name, curve in effects.curves.items()},
        estimates={name: effects.estimate(name) for name in fits},
        unanswered=unanswered,
        spreads=fits["fed_adaptive"].spreads if "fed_adaptive" in fits else {},
        leave_one_out=[
            Omission(
                site=site,
                coefficients=None if fit is None else effects.coefficients(fit),
                effect=None if fit is None else effects.overall_effect(fit),
            )
            for site, fit in omissions.items()
        ],
        sites=sites,
        shift_terms=shift_terms,
        diagnostics=diagnostics,
        warnings=notes,
    )


@cache
def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("flwr", "numpy", "scipy", "statsmodels")}
    return {"flower-tfl": __version__, "python": platform.python_version(), **packages}
