"""What a study did about censoring, missing values and weights, and what that assumes."""

from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import wording
from flower_tfl.study.analysis import Analysis


def incompleteness(findings: Findings) -> list[str]:
    """Sentences for the summary, the report and the methods paragraph alike."""
    study, sentences = findings.study, _follow_up(findings.analysis)
    if study.may_lack:
        aim = "aimed at" if findings.analysis.is_penalised else "matched"
        sentences.append(
            "A missing covariate was handled by the missing-indicator method, or by imputing the "
            f"site's own mean where few patients lacked it, and tilting {aim} the means among "
            "those with a value. That is valid in a randomised trial; otherwise some confounding "
            "may remain."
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
    ridge = "ridge-penalised " if analysis.is_penalised else ""
    bound = f"bounded below by {study.clip:g}"
    must_hold = "That model must be correctly specified: the double robustness does not cover it."
    if analysis.follow_up == "seen":
        return [
            "Missing outcomes were handled by inverse probability weighting, with the probability "
            f"of being observed from a {ridge}logistic model at each site ({terms}), {bound}. This "
            "assumes that outcomes are missing at random given those terms.",
            must_hold,
        ]
    if analysis.follow_up == "time":
        return [
            f"Each patient's rate was weighted by {wording.name(study, str(study.time))} over its "
            f"expected value, from a {ridge}log-linear model at each site ({terms}). This assumes "
            "a rate "
            "that is constant over time, and unrelated to the length of follow-up given those "
            "terms."
        ]
    if analysis.follow_up is None:
        return []
    model = (
        "Kaplan–Meier within each arm"
        if plain
        else f"a {ridge}Cox model stratified by arm ({terms})"
    )
    given = "the arm" if plain else "the arm and those terms"
    sentences = [
        "Censoring before the horizon was handled by inverse probability of censoring weighting "
        f"(IPCW), with the probability of remaining uncensored estimated by {model} at each site, "
        f"{bound}. This assumes independent censoring, given {given}.",
        must_hold,
    ]
    if competing := study.levels_of(study.outcome)[2:]:
        role = (
            "was a competing risk, so the risk is a cumulative incidence"
            if analysis.kind.is_risk
            else "also ended the event-free time"
        )
        sentences.append(f"{wording.name(study, study.outcome)} = {' or '.join(competing)} {role}.")
    return sentences
