"""From the round's replies to a Result."""

from collections.abc import Iterable

from flower_tfl.errors import AnalysisError, counted
from flower_tfl.estimation.prepared_target import Target
from flower_tfl.protocol.messages import Reply, Silence
from flower_tfl.results.report.notice_texts import put_into_words, say
from flower_tfl.results.result import Result
from flower_tfl.round.combine import combine
from flower_tfl.round.replies import TooFewAnswers


def analyse(target: Target, outcomes: Iterable[Reply | Silence]) -> Result:
    """Combine the round's replies, and put the findings into words."""
    try:
        findings, primary = put_into_words(combine(target, outcomes)), target.study.primary
    except TooFewAnswers as few:
        raise AnalysisError(
            f"{counted(few.answers, 'source')} gave a usable answer, and the study needs "
            f"{target.study.min_sources} (min_sources)."
            + "".join(f"\n  {site.name}: {site.status}. {say(why)}" for site, (why,) in few.absent)
        ) from None
    if not findings.estimates:
        causes = {why: name for name, why in reversed(findings.unanswered.items())}
        causes[findings.unanswered[primary]] = primary
        raise AnalysisError(
            f"no estimator has an answer for the target {target.name!r}."
            + "".join(f" For {name}, {why}" for why, name in reversed(causes.items()))
        )
    return Result(findings)
