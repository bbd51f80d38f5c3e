"""The sentences of the methods paragraph that are particular to penalised adjustment."""

from collections.abc import Iterator

from flower_tfl.errors import counted
from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import wording

SENT = (
    ": means, point estimates, effective sample sizes by arm and subgroup and, from sources with "
    "large cells, a covariance and a Jacobian"
)


def pooling(findings: Findings) -> str:
    """How fed_adaptive took the sources' answers. Results before format 4 had no truncation."""
    text = (
        "In fed_adaptive, each source's estimate was linearised about a value drawn towards the "
        "other sites', as in penalised quasi-likelihood."
    )
    analysis = findings.analysis
    if findings.format_version > 3 and analysis.kind.has_events and not analysis.is_private:
        text += (
            " Where a source's disclosure policy counted rows, its number of events was taken as "
            "truncated, since with very few it would have declined."
        )
    return text


def penalties(findings: Findings) -> str:
    return (
        "The propensity model's ridge penalty was chosen by approximate leave-one-out "
        "cross-validation, or fixed and weak at a site with ample patients for its terms. The "
        "outcome model had weak normal priors, held the structural terms and was not weighted by "
        "tilting; residuals were taken from it with any further terms of the propensity model "
        "added, and debiased by a nearly unpenalised linear regression at sites with little "
        "information. Inverse probability weights were normalised in each arm"
        f"{' and categorical subgroup' if findings.study.effect_modifiers else ''}."
    )


def tilting(findings: Findings) -> str:
    return (
        "Each source was reweighted towards the target's means by ridge-penalised exponential "
        f"tilting ({wording.terms(findings.study, 'tilting')}), with the least penalty that kept "
        "an adequate effective sample size, so the means need not match exactly."
    )


def trimming(findings: Findings) -> Iterator[str]:
    target, *sources = findings.sites
    if target.left_out:
        yield (
            f"The target's request left out {', '.join(target.left_out)}, on which no source was "
            "tilted."
        )
    if any(site.left_out for site in sources):
        yield (
            "Where its data or its disclosure policy required, a source set aside the patients of "
            "thin arms or subgroups, merged thin levels into the commonest, or left terms out of "
            "its tilting and of the outcome model that it sent."
        )
    if partial := [site for site in sources if site.is_partial]:
        use = "served only fed_adaptive" if "fed_adaptive" in findings.estimates else "went unused"
        yield (
            f"{counted(len(partial), 'source')} ({wording.n_of(findings, partial)}) "
            f"answered only part of the question; such answers were not tested, and {use}."
        )


def errors(findings: Findings, with_sources: bool) -> str:
    """What the covariances came from, for the estimate that the answer gives."""
    boot, parts = findings.study.bootstrap, []
    if findings.shown and findings.estimates[findings.shown].target_part != "nothing":
        parts.append(
            "the target's influence function (an HC2 sandwich if all its cells were large, and "
            "otherwise model-based)"
        )
    if with_sources:
        model = "model-based covariances"
        model += ", with an exchangeable correlation within clusters," if boot.cluster else ""
        sources = f"the sources' {model} from their effective sample sizes"
        if findings.shown != "fed_adaptive":
            sources += " (or HC2 sandwich covariances, where cells were large)"
        parts.append(sources)
    scheme = "Bayesian" if boot.scheme == "bayesian" else "nonparametric"
    origin = " and ".join(parts) or "the target's covariates"  # beside private sources
    return (
        f"{origin}, by the delta method. No model was refitted: {boot.replicates} "
        f"{scheme} bootstrap replicates{f' clustered by {boot.cluster}' if boot.cluster else ''} "
        "resampled only the target's covariates"
    )
