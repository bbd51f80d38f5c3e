"""From the round's replies to a Result."""

from collections.abc import Iterable

from flower_tfl.errors import AnalysisError
from flower_tfl.estimation.prepared_target import Target
from flower_tfl.protocol.messages import Reply, Silence
from flower_tfl.results.report.notice_texts import put_into_words
from flower_tfl.results.result import Result
from flower_tfl.round.combine import combine


def analyse(target: Target, outcomes: Iterable[Reply | Silence]) -> Result:
    """Combine the round's replies, and put the findings into words."""
    findings, primary = put_into_words(combine(target, outcomes)), target.study.primary
    if not findings.estimates:
        causes = {why: name for name, why in reversed(findings.unanswered.items())}
        causes[findings.unanswered[primary]] = primary
        raise AnalysisError(
            f"no estimator has an answer for the target {target.name!r}."
            + "".join(f" For {name}, {why}" for why, name in reversed(causes.items()))
        )
    return Result(findings)
