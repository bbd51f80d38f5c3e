"""The trial that a study emulates, beside its emulation, as the TARGET guideline sets them out."""

from flower_tfl.errors import counted
from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import cohort_text, wording
from flower_tfl.results.report.outcome_views import ROLES
from flower_tfl.results.report.views import View
from flower_tfl.study.analysis import compile_analysis
from flower_tfl.study.formula import number_text
from flower_tfl.study.plan import by_outcome

AUTHORS = "For the authors to state"
_WHO = {
    "all": "All eligible patients of {}",
    "treated": "The treated patients of {}",
    "overlap": "The patients of {} who could have had either treatment (overlap weights)",
}


def question_view(findings: Findings) -> View:
    study, analysis = findings.study, findings.analysis
    control, *treated = analysis.arms

    def named(columns: tuple[str, ...]) -> str:
        return ", ".join(wording.name(study, one) for one in columns)

    further = "".join(
        f"; {wording.outcome(compile_analysis(one))} ({ROLES[study.outcomes[name].role]})"
        for name, one in by_outcome(study).items()
        if name in study.outcomes
    )
    follow_up = [AUTHORS, "Taken to be the same at every site"]
    if study.horizon is not None:
        until = f"To time {number_text(study.horizon)} ({wording.name(study, str(study.time))})"
        follow_up = [until, "Censoring is adjusted for by inverse probability weights"]
    estimator = findings.shown or study.primary
    records = "Its records alone"
    if sources := wording.sources_in(findings, estimator):
        own = "covariates" if findings.estimates[estimator].target_part == "nothing" else "records"
        records = f"Its {own}, and summaries from {counted(len(sources), 'source')}"
    by = f", overall and by {named(study.effect_modifiers)}" if study.effect_modifiers else ""
    measures = dict.fromkeys([wording.marginal_measure(analysis), analysis.kind.difference])
    rows = [
        [
            "Population",
            _WHO[study.population].format(wording.target(findings)),
            records,
        ],
        [
            "Eligibility",
            cohort_text.criteria(study) or AUTHORS,
            "Applied alike at every site" if study.eligibility else "Every row that a site gave",
        ],
        [
            "Treatment strategies",
            f"{wording.name(study, study.treatment)}: {', '.join(treated)} against {control}",
            "As recorded",
        ],
        [
            "Assignment",
            "At random",
            f"Taken as random given {named(study.adjusters)}"
            if study.adjusters
            else "Taken as random",
        ],
        ["Time zero", "At assignment", AUTHORS],
        ["Follow-up", *follow_up],
        ["Outcomes" if further else "Outcome", wording.outcome(analysis) + further, "As recorded"],
        [
            "Causal contrast",
            f"The {' and the '.join(measures)}{by}",
            f"Doubly robust, by {estimator}",
        ],
    ]
    return View("The target trial, and its emulation", ["", "Target trial", "Emulation"], rows)
