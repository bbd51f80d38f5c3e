"""From the round's replies to a Result: each outcome's findings, put into words."""

from collections.abc import Iterable

from flower_tfl.errors import AnalysisError, counted
from flower_tfl.estimation.findings.records import Findings, Notice, notice
from flower_tfl.estimation.findings.source_warnings import offer, sources_lost
from flower_tfl.estimation.target_fit import Target
from flower_tfl.protocol.messages import Reply, Silence
from flower_tfl.results.report.notice_texts import (
    most_serious_first,
    put_into_words,
    say,
    some_of,
    with_warnings,
)
from flower_tfl.results.report.wording import MANY_SOURCES
from flower_tfl.results.result import Result
from flower_tfl.round.combine import TooFewAnswers, combine


def analyse(target: Target, outcomes: Iterable[Reply | Silence], sealed: bool = False) -> Result:
    """Combine the round's replies, and put the findings into words.

    The result's warnings are the primary outcome's, and then any others that a further outcome
    has. But a negative control that shows an effect comes first.
    """
    replies = list(outcomes)
    primary, warnings = _one_outcome(target, replies, "primary", sealed)
    if target.plan is None:
        return Result(primary)

    further = {}
    for name, further_target in target.further.items():
        further_replies = [_for_outcome(reply, name) for reply in replies]
        role = target.plan.outcomes[name].role
        try:
            further[name], raised = _one_outcome(further_target, further_replies, role, sealed)
        except AnalysisError as error:
            raised = [notice("no_result", why=" ".join(str(error).split()))]
        for warning in raised:
            prefixed = notice("for_outcome", outcome=name, what=warning)
            if warning.code == "negative_control":
                warnings.insert(0, prefixed)
            elif say(warning) not in primary.warnings:
                warnings.append(prefixed)
    return Result(with_warnings(primary.but(study=target.plan, outcomes=further), warnings))


def _for_outcome(reply: Reply | Silence, name: str) -> Reply | Silence:
    return reply.for_outcome(name) if isinstance(reply, Reply) else reply


def _one_outcome(
    target: Target, replies: list[Reply | Silence], role: str, sealed: bool
) -> tuple[Findings, list[Notice]]:
    """One outcome's findings in words, and the notices that its warnings were made from.

    Raises AnalysisError if too few sources answered, or if no estimator has an answer.
    """
    try:
        draft = combine(target, replies)
    except TooFewAnswers as shortfall:
        raise AnalysisError(_too_few_answers(shortfall, target, replies)) from None
    findings = put_into_words(draft).but(role=role, sealed=sealed)
    if not findings.estimates:
        raise AnalysisError(_no_estimate(findings, target, replies))
    warnings = most_serious_first(draft.warnings)
    if _shows_confounding(findings):
        warnings.insert(0, notice("negative_control"))
    return with_warnings(findings, warnings), warnings


def _shows_confounding(findings: Findings) -> bool:
    """Whether it is a negative control whose overall interval leaves out the null value."""
    from flower_tfl.results import tables  # pandas is slow to import

    if findings.role != "negative_control" or findings.shown is None:
        return False
    effects = tables.marginal_effects(findings, findings.estimates[findings.shown])
    overall_effects = effects[:: len(findings.subgroups)]
    return any(map(tables.excludes_null, overall_effects))


# Why there is no result


def shortfall_text(answers: int, min_sources: int) -> str:
    """The sentence which says that too few sources answered."""
    return (
        f"{counted(answers, 'source')} gave a usable answer, and the study needs "
        f"{min_sources} (min_sources)."
    )


def _too_few_answers(
    shortfall: TooFewAnswers, target: Target, replies: list[Reply | Silence]
) -> str:
    opening = shortfall_text(shortfall.answers, target.study.min_sources)
    absences = {site.name: f"{site.status}. {say(why)}" for site, (why,) in shortfall.absent}
    return "\n  ".join([opening, *_by_site(absences), *_offers(target, replies)])


def _no_estimate(findings: Findings, target: Target, replies: list[Reply | Silence]) -> str:
    """Each cause once, for the primary estimator if it stopped that, or else for the first."""
    primary = target.study.primary
    estimator_by_cause = {why: name for name, why in reversed(findings.unanswered.items())}
    estimator_by_cause[findings.unanswered[primary]] = primary
    causes = [f"For {name}, {why}" for why, name in reversed(estimator_by_cause.items())]
    opening = f"no estimator has an answer for the target {target.name!r}."
    return " ".join([opening, *causes, *_offers(target, replies)])


def _offers(target: Target, replies: list[Reply | Silence]) -> list[str]:
    """The offer of penalised adjustment, if that would let sources answer."""
    study = target.study
    return list(map(say, offer(study, sources_lost(replies, study))))


def _by_site(texts: dict[str, str]) -> list[str]:
    """A line for each site; or, with many sites, for each text."""
    if len(texts) <= MANY_SOURCES:
        return [f"{site}: {text}" for site, text in texts.items()]
    sites_by_text: dict[str, list[str]] = {}
    for site, text in texts.items():
        sites_by_text.setdefault(text, []).append(site)
    return [f"{some_of(sites)}: {text}" for text, sites in sites_by_text.items()]
