"""The paper's Step 3: the target selects sources, and solves for each estimator."""

from collections.abc import Iterable

from flower_tfl.estimation.estimators import Estimation
from flower_tfl.estimation.exchanges.received import gather_parts
from flower_tfl.estimation.findings.gathering import estimate_all, gather_findings
from flower_tfl.estimation.findings.records import DraftFindings
from flower_tfl.estimation.findings.result_warnings import (
    gather_warnings,
    lost_through_outcomes,
    ways_to_gain,
)
from flower_tfl.estimation.prepared_target import Target
from flower_tfl.numerics.threads import one_blas_thread
from flower_tfl.privacy.result_rules import release_result, thin_estimates
from flower_tfl.protocol.messages import Reply, Silence
from flower_tfl.round.replies import usable_answers


def combine(target: Target, outcomes: Iterable[Reply | Silence]) -> DraftFindings:
    """The order of the replies does not matter."""
    ordered = sorted(outcomes, key=lambda outcome: outcome.site)
    answers = usable_answers(target, ordered)
    with one_blas_thread():
        parts = gather_parts(target, answers)
        estimation = Estimation(target.population, target.structural, parts)
        estimates = estimate_all(target, answers, estimation)
        findings, about_sites = gather_findings(target, ordered, answers, estimates)
        findings = release_result(findings, target)
        fits, unanswered = estimates.fits, estimates.unanswered
        warnings = gather_warnings(findings, target, answers, estimation, fits, unanswered)
        warnings += [*thin_estimates(target), *ways_to_gain(findings, target, ordered)]
        warnings += lost_through_outcomes(target.study, ordered)
        return DraftFindings(findings, warnings, unanswered, about_sites)
