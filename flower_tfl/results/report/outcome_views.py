"""A study's outcomes side by side."""

from collections.abc import Iterator
from dataclasses import dataclass

from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import views, wording
from flower_tfl.results.report.views import View
from flower_tfl.results.tables import marginal_effects
from flower_tfl.study.estimator_table import Estimator

ROLES = {"primary": "primary", "secondary": "secondary", "negative_control": "negative control"}


@dataclass(frozen=True)
class Contrast:
    """One arm against the control, on one outcome, in all patients."""

    findings: Findings
    arm: int

    @property
    def name(self) -> str:
        study, arms = self.findings.study, self.findings.analysis.arms
        which = f"{arms[self.arm]} · " if len(arms) > 2 else ""
        return f"{which}{wording.name(study, study.outcome)} ({ROLES[self.findings.role]})"

    def effect(self, estimator: Estimator | None) -> tuple[float, float, float]:
        """The marginal one, on the link's scale."""
        if estimator not in self.findings.estimates or estimator is None:
            return (float("nan"),) * 3
        found = marginal_effects(self.findings, self.findings.estimates[estimator])
        return found[(self.arm - 1) * len(self.findings.subgroups)]


def contrasts(findings: Findings) -> Iterator[Contrast]:
    for one in (findings, *findings.outcomes.values()) if findings.outcomes else ():
        yield from (Contrast(one, arm) for arm in one.analysis.contrasts)


def outcomes_view(findings: Findings) -> View:
    rows = []
    for one in contrasts(findings):
        own, shown = one.findings, one.findings.shown
        if shown is None:
            rows.append([one.name, "–", "no estimate", "–"])
            continue
        estimate, measure = own.estimates[shown], wording.marginal_measure(own.analysis)
        control, treated = (estimate.arm_means[arm][0] for arm in (0, one.arm))
        effect = f"{measure.removeprefix('marginal ')} {views.link_effect(own, *one.effect(shown))}"
        effect += "" if shown == findings.study.primary else f", by {shown}"
        sources = len(set(estimate.weights) - {own.sites[0].name})
        means = views.two_means(own, treated, control, max(abs(treated), abs(control)))
        rows.append([one.name, means, effect, str(sources)])
    level, arms = wording.percent(findings.study.level), findings.analysis.arms
    against = f"{arms[1] if len(arms) == 2 else 'Arm'} against {arms[0]}"
    header = ["", against, f"Marginal effect ({level} interval)", "Sources"]
    return View(f"Each outcome in all patients, by {findings.study.primary}", header, rows)
