"""The sentences of the summary and the methods paragraph that belong to the private exchange."""

from collections.abc import Iterator

from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import wording


def about_noise(findings: Findings) -> str:
    return (
        f"Every message was differentially private (ε = {findings.study.epsilon:g}), and intervals "
        "include its noise. No source is tested. This result also uses the target's exact data, so "
        "the guarantee covers the sources' patients in it, and not the target's."
    )


def guarantee(findings: Findings) -> str:
    cluster = findings.study.bootstrap.cluster
    return (
        f"Each site's message was differentially private (ε = {findings.study.epsilon:g}, δ = "
        "10⁻⁶) for adding or removing one patient"
        f"{f', with all the rows that share their {cluster}' if cluster else ''}: it was computed "
        "only from sums of length-bounded vectors with discrete Gaussian noise, composed under "
        "zero-concentrated differential privacy. The sources' sample sizes are therefore "
        "approximate. The target's own data entered the result without noise."
    )


def at_the_sources(findings: Findings) -> Iterator[str]:
    yield (
        "The sources fitted those terms, and an exponential tilt towards the target's noisy "
        f"means ({wording.terms(findings.study, 'tilting')}), by Newton steps on noisy scores, "
        "with shrinkage towards zero where the noise was large."
    )
    yield (
        "In each arm they regressed the outcome model's residuals on the structural terms, with "
        "tilted inverse probability weights that were truncated to bound each patient's "
        "contribution; truncation weakens double robustness where the outcome model is wrong. No "
        "source was tested for selection."
    )


ERRORS = (
    "; and from each source's sampling covariance, with the variance of its noise added and an "
    "allowance, shared by the sources, for confounding that noisy models may leave"
)
DROPPED = "Each source dropped its rows with a missing or unusable value, and did not report them."
