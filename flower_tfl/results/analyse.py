"""From the round's replies to a Result."""

from collections.abc import Iterable

from flower_tfl.errors import AnalysisError, counted
from flower_tfl.estimation.findings.penalised_offer import offer, sources_lost
from flower_tfl.estimation.prepared_target import Target
from flower_tfl.protocol.messages import Reply, Silence
from flower_tfl.results.report.notice_texts import put_into_words, say, some_of
from flower_tfl.results.report.wording import MANY_SOURCES
from flower_tfl.results.result import Result
from flower_tfl.round.combine import combine
from flower_tfl.round.replies import TooFewAnswers


def analyse(target: Target, outcomes: Iterable[Reply | Silence]) -> Result:
    """Combine the round's replies, and put the findings into words."""
    study, outcomes = target.study, list(outcomes)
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
    return Result(findings)


def _by_site(texts: dict[str, str]) -> list[str]:
    """A line for each site; or, with many, for each text."""
    if len(texts) <= MANY_SOURCES:
        return [f"{site}: {text}" for site, text in texts.items()]
    return [
        f"{some_of([site for site in texts if texts[site] == text])}: {text}"
        for text in dict.fromkeys(texts.values())
    ]
