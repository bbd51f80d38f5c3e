"""The paper's Step 3: the target checks the replies, selects sources, and solves each estimator."""

from collections import Counter
from collections.abc import Iterable, Sequence

from flower_tfl.errors import InputError, quoted
from flower_tfl.estimation.estimators import Estimation
from flower_tfl.estimation.findings.gathering import (
    Explained,
    absent_site,
    estimate_all,
    gather_findings,
)
from flower_tfl.estimation.findings.records import DraftFindings
from flower_tfl.estimation.findings.result_warnings import gather_warnings
from flower_tfl.estimation.findings.source_warnings import lost_through_outcomes, ways_to_gain
from flower_tfl.estimation.pipelines import gather_evidence, usable
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.threads import one_blas_thread
from flower_tfl.privacy.result_rules import release_result, thin_estimates
from flower_tfl.protocol.codec import check_reply
from flower_tfl.protocol.messages import Answer, Reply, Silence
from flower_tfl.study.settings import at


class TooFewAnswers(Exception):
    """`absent` are the other sites, each with its reason. `results.analyse` words it."""

    def __init__(self, answers: int, absent: list[Explained]) -> None:
        self.answers = answers
        self.absent = absent


def usable_answers(target: Target, outcomes: Sequence[Reply | Silence]) -> dict[str, Answer]:
    """The answers, by site. Raises InputError for a stray reply, or TooFewAnswers."""
    names = Counter([target.name, *(outcome.site for outcome in outcomes)])
    if twice := [name for name, count in names.items() if count > 1]:
        raise InputError(f"duplicate site name {quoted(twice)}. Give every site a name of its own.")
    answers = {}
    for outcome in outcomes:
        if isinstance(outcome, Reply):
            with at(f"the reply of {outcome.site!r}"):
                check_reply(outcome, target.request)
            if isinstance(outcome.content, Answer):
                answers[outcome.site] = usable(target, outcome.site, outcome.content)
    if len(answers) < target.study.min_sources:
        absent = [
            absent_site(reply, target.study) for reply in outcomes if reply.site not in answers
        ]
        raise TooFewAnswers(len(answers), absent)
    return answers


def combine(target: Target, outcomes: Iterable[Reply | Silence]) -> DraftFindings:
    """From the sources' replies, in any order, to the findings that the target may release."""
    ordered = sorted(outcomes, key=lambda outcome: outcome.site)
    answers = usable_answers(target, ordered)
    with one_blas_thread():
        estimation = Estimation(target, gather_evidence(target, answers))
        estimates = estimate_all(target, answers, estimation)
        findings, about_sites = gather_findings(target, ordered, answers, estimates)
        findings = release_result(findings, target)
        fits = estimates.fits
        unanswered = estimates.unanswered
        warnings = gather_warnings(findings, target, answers, estimation, fits, unanswered)
        warnings += [*thin_estimates(target), *ways_to_gain(findings, target, ordered)]
        warnings += lost_through_outcomes(target.study, ordered)
        return DraftFindings(findings, warnings, unanswered, about_sites)
