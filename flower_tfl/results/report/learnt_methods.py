"""What the report says of learnt adjustment."""

from collections.abc import Iterator

import numpy as np

from flower_tfl.errors import counted
from flower_tfl.estimation.estimators import BIAS_LEFT
from flower_tfl.estimation.findings.records import Findings, SiteRecord
from flower_tfl.results.report import wording
from flower_tfl.results.report.views import View, count_text
from flower_tfl.results.report.wording import number

MODELS = ("propensity", "outcome")


def _fitting(findings: Findings) -> list[SiteRecord]:
    """The sites that adjusted for anything."""
    target, *sources = findings.sites
    own = [target] if findings.diagnostics.overlap else []
    return own + [site for site in sources if site.rows is not None]


def methods(findings: Findings) -> Iterator[str]:
    if not findings.analysis.is_learnt:
        return
    if not any(site.learning_gains for site in _fitting(findings)):
        yield "Learners were planned, but every site was too small, and kept its ridge models."
        return
    clusters = " of whole clusters" if findings.study.bootstrap.cluster else ""
    yield (
        "For the augmentation term, the propensity score and the conditional mean outcome were "
        f"each cross-fitted in five folds{clusters}, as a blend of that ridge model and of "
        "gradient-boosted trees of depth 3 on all the covariates (scikit-learn's "
        "HistGradientBoosting). The out-of-fold loss chose the rounds and the blend, and a site "
        "kept its ridge models alone unless the trees gained over one standard error. No learner "
        "left a site."
    )
    if small := [site for site in _fitting(findings) if not site.learning_gains]:
        yield f"The ridge models alone served at {counted(len(small), 'site')} too small to learn."
    yield (
        "Variances treated the learners as fixed, and allowed for the bias that they leave by an "
        f"SD of {BIAS_LEFT:g} times the distance that they moved the estimate."
    )


def improvement(findings: Findings) -> str:
    """How much better the learners predict, and what difference that made."""
    if not findings.analysis.is_learnt:
        return ""
    sites = [site for site in _fitting(findings) if site.learning_gains]
    if not sites:
        return "No site could use the learners, so this is the penalised formulas' estimate."
    rows = [site.rows or 0 for site in sites]
    pi, g = (np.average([s.learning_gains[one] for s in sites], weights=rows) for one in MODELS)
    text = (
        f"Out of fold, the learners cut the outcome formula's squared error by {g:.0%}, and the "
        f"propensity formula's log loss by {pi:.0%}, on average over "
        f"{counted(len(sites), 'site')}."
    )
    if findings.shown is None or not (moved := findings.estimates[findings.shown].moved):
        return text
    analysis, estimate = findings.analysis, findings.estimates[findings.shown]
    now = estimate.absolute_effects.intervals()[:: len(findings.subgroups)]
    for arm, effect, change in zip(wording.compared_arms(findings), now, moved, strict=True):
        size = max(abs(effect.estimate), abs(change), effect.std_error or 0)
        text += (
            f" They moved the overall {analysis.kind.difference}{arm and f' for {arm}'} by about "
            f"{number(change, size)}, from {number(effect.estimate - change, size)} to "
            f"{number(effect.estimate, size)}."
        )
    return text


def gains_view(findings: Findings) -> View:
    rows = [
        [
            site.name,
            count_text(site.rows),
            *(
                f"{site.learning_gains[one]:.0%}" if site.learning_gains else "too small"
                for one in MODELS
            ),
        ]
        for site in (_fitting(findings) if findings.analysis.is_learnt else ())
    ]
    header = ["Site", "Rows", "Propensity model", "Outcome model"]
    return View("Out-of-fold loss that the learners removed", header, rows)
