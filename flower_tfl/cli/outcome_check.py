"""`flower-tfl check` on a study with further outcomes: each is checked as a study of its own."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from flower_tfl.cli.network_check import SitesReview, review_sites
from flower_tfl.cli.site_check import Review, review
from flower_tfl.data.readers.read import Data
from flower_tfl.data.split import told_once
from flower_tfl.privacy.rules import study_objections
from flower_tfl.privacy.sketches import AnsweredOutcomes, for_one_outcome
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.reasons import Refusal
from flower_tfl.results.report.advice import text_of
from flower_tfl.results.report.approval import forecast_message
from flower_tfl.study.analysis import compile_analysis
from flower_tfl.study.plan import Study, by_outcome
from flower_tfl.study.site_file import SiteFile


def review_outcomes(
    study: Study, settings: SiteFile, data: Data, request: Request | None, as_target: bool
) -> Review:
    """What is wrong with a further outcome stops a target. A source declines just that outcome."""
    if not study.outcomes:
        return review(study, settings, data, request, as_target)
    found = {
        name: review(one, own, data, asked, as_target)
        for name, one, own, asked in _each(study, settings, request)
    }
    _compare(study, settings, found)
    primary = found.pop(study.outcome)
    primary.opening[1] = f"Study fingerprint: {study.fingerprint}"
    primary.leaving[:1] = [forecast_message(compile_analysis(study), settings.name, as_target)]
    for name, own in found.items():
        if as_target:
            primary.errors += _about(name, own.errors, primary.errors)
            primary.refusals += _about(name, own.refusals, primary.refusals)
        else:
            said = primary.errors + primary.refusals
            primary.declined_outcomes += _about(name, own.errors + own.refusals, said)
        primary.trimming += _about(name, own.trimming, primary.trimming)
        primary.risks += _about(name, own.risks, primary.risks)
    if not primary.answer and (others := [name for name, own in found.items() if own.answer]):
        primary.advice.append(f"It would still answer for {', '.join(others)}.")
    return primary


def review_outcomes_by_site(
    study: Study, settings: SiteFile, data: Data, column: str, target: str, request: Request | None
) -> SitesReview:
    if not study.outcomes:
        return review_sites(study, settings, data, column, target, request)
    found = {
        name: review_sites(one, own, data, column, target, asked)
        for name, one, own, asked in _each(study, settings, request)
    }
    for site in found[study.outcome].sites:
        _compare(study, settings, {name: one.sites[site] for name, one in found.items()})
    primary = replace(found.pop(study.outcome), study=study)
    for name, one in found.items():
        faults = {
            site: [text for text in own.errors + own.refusals if not _is_known(primary, site, text)]
            for site, own in one.sites.items()
        }
        primary.split.errors += _about(name, faults.pop(target, []), [])
        primary.declined_outcomes += _about(name, told_once(faults), [])
    return primary


def _is_known(primary: SitesReview, site: str, text: str) -> bool:
    return text in primary.sites[site].errors + primary.sites[site].refusals


def _each(
    study: Study, settings: SiteFile, request: Request | None
) -> Iterator[tuple[str, Study, SiteFile, Request | None]]:
    asked = request.by_outcome() if request else {}
    own = settings.model_copy(update={"policy": for_one_outcome(settings.policy)})
    for name, one in by_outcome(study).items():
        yield name, one, own, asked.get(name)


def _compare(study: Study, settings: SiteFile, reviews: Mapping[str, Review]) -> None:
    """Add what only the outcomes together show."""
    answered = AnsweredOutcomes(settings.policy)
    barred = [
        one for one in study_objections(study, settings.policy) if one.code == "study_not_approved"
    ]
    for found in reviews.values():
        found.refusals += map(text_of, barred)
        try:
            if found.behind and not barred:
                answered.admit(*found.behind)
        except Refusal as refusal:
            found.refusals.append(text_of(refusal.reason))
        if found.refusals:
            found.answer = None


def _about(name: str, texts: list[str], said: list[str]) -> list[str]:
    return [f"For the outcome {name!r}: {text}" for text in texts if text not in said]
