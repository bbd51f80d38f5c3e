"""What a study did about values that were not fully seen, and what that assumes."""

from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import wording
from flower_tfl.study.analysis import Analysis


def incompleteness(findings: Findings) -> list[str]:
    """Sentences for the summary, the report and the methods paragraph alike."""
    study, sentences = findings.study, _follow_up(findings.analysis)
    if study.may_lack:
        sentences.append(
            "A missing covariate was given an indicator, or the site's own mean where few patients "
            "lacked it, and tilting matched the means among those with a value. That is valid in a "
            "randomised trial; otherwise some confounding may remain."
        )
    if study.sample_weights:
        sentences.append(
            f"Every mean and fit was weighted by {wording.name(study, study.sample_weights)}, "
            "taken as known; a site's size was its number of rows."
        )
    return sentences


def _follow_up(analysis: Analysis) -> list[str]:
    study = analysis.study
    terms, plain = wording.terms(study, "follow_up"), not study.model("follow_up").terms
    bound = f"bounded below by {study.clip:g}"
    must_hold = "That model must be right: the double robustness does not cover it."
    if analysis.follow_up == "seen":
        return [
            "Patients with an outcome were weighted by the inverse of their chance of having one, "
            f"from a logistic model at each site ({terms}), {bound}. This assumes that outcomes "
            "are missing at random given those terms.",
            must_hold,
        ]
    if analysis.follow_up == "time":
        return [
            f"Each patient's rate was weighted by {wording.name(study, str(study.time))} over its "
            f"expected value, from a log-linear model at each site ({terms}). This assumes a rate "
            "that is constant over time, and unrelated to the length of follow-up given those "
            "terms."
        ]
    if analysis.follow_up is None:
        return []
    model = "Kaplan–Meier within each arm" if plain else f"a Cox model stratified by arm ({terms})"
    sentences = [
        "Patients whose state at the horizon was known were weighted by the inverse of their "
        f"chance of not being censored, by {model} at each site, {bound}. This assumes that "
        f"censoring is unrelated to the outcome, given the arm{' and those terms' * (not plain)}.",
        must_hold,
    ]
    if competing := study.levels_of(study.outcome)[2:]:
        role = (
            "competed with the event, so the risk is a cumulative incidence"
            if analysis.kind.is_risk
            else "ended the time free of events too"
        )
        sentences.append(f"{wording.name(study, study.outcome)} = {' or '.join(competing)} {role}.")
    return sentences
