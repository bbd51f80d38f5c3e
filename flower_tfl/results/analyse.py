"""From the round's replies to a Result."""

from collections.abc import Iterable

from flower_tfl.errors import AnalysisError, counted
from flower_tfl.estimation.findings.records import Findings, notice
from flower_tfl.estimation.findings.source_warnings import offer, sources_lost
from flower_tfl.estimation.target_fit import Target
from flower_tfl.protocol.messages import Reply, Silence
from flower_tfl.results.report.notice_texts import put_into_words, say, some_of
from flower_tfl.results.report.wording import MANY_SOURCES
from flower_tfl.results.result import Result
from flower_tfl.round.combine import TooFewAnswers, combine


def analyse(target: Target, outcomes: Iterable[Reply | Silence], sealed: bool = False) -> Result:
    """Combine the round's replies, and put the findings into words."""
    replies = list(outcomes)
    findings = _findings(target, replies).but(sealed=sealed)
    if target.plan is None:
        return Result(findings)
    further, warnings = {}, list(findings.warnings)
    for name, own in target.further.items():
        theirs = [one.for_outcome(name) if isinstance(one, Reply) else one for one in replies]
        try:
            further[name] = _further(own, theirs, target.plan.outcomes[name].role).but(
                sealed=sealed
            )
            said = [text for text in further[name].warnings if text not in findings.warnings]
        except AnalysisError as error:
            said = [f"There is no result, since {' '.join(str(error).split())}"]
        told = [f"Outcome {name!r}: {text}" for text in said]
        if name in further and _shows_confounding(further[name]):
            warnings.insert(0, told.pop(0))
        warnings += told
    return Result(findings.but(study=target.plan, outcomes=further, warnings=warnings))


def _further(target: Target, replies: list[Reply | Silence], role: str) -> Findings:
    findings = _findings(target, replies).but(role=role)
    first = [say(notice("negative_control"))] if _shows_confounding(findings) else []
    return findings.but(warnings=[*first, *findings.warnings])


def _shows_confounding(findings: Findings) -> bool:
    """Whether it is a negative control whose overall interval leaves out the null value."""
    from flower_tfl.results.tables import (
        excludes_null,
        marginal_effects,
    )  # pandas is slow to import

    if findings.role != "negative_control" or findings.shown is None:
        return False
    found = marginal_effects(findings, findings.estimates[findings.shown])
    return any(map(excludes_null, found[:: len(findings.subgroups)]))


def _findings(target: Target, outcomes: list[Reply | Silence]) -> Findings:
    study = target.study
    try:
        findings, primary = put_into_words(combine(target, outcomes)), study.primary
    except TooFewAnswers as few:
        lines = _by_site({site.name: f"{site.status}. {say(why)}" for site, (why,) in few.absent})
        lines += map(say, offer(study, sources_lost(outcomes, study)))
        raise AnalysisError(
            f"{counted(few.answers, 'source')} gave a usable answer, and the study needs "
            f"{study.min_sources} (min_sources)." + "".join(f"\n  {line}" for line in lines)
        ) from None
    if not findings.estimates:
        causes = {why: name for name, why in reversed(findings.unanswered.items())}
        causes[findings.unanswered[primary]] = primary
        raise AnalysisError(
            f"no estimator has an answer for the target {target.name!r}."
            + "".join(f" For {name}, {why}" for why, name in reversed(causes.items()))
            + "".join(f" {say(one)}" for one in offer(study, sources_lost(outcomes, study)))
        )
    return findings


def _by_site(texts: dict[str, str]) -> list[str]:
    """A line for each site; or, with many, for each text."""
    if len(texts) <= MANY_SOURCES:
        return [f"{site}: {text}" for site, text in texts.items()]
    return [
        f"{some_of([site for site in texts if texts[site] == text])}: {text}"
        for text in dict.fromkeys(texts.values())
    ]
