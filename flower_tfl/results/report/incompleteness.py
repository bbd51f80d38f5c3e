"""What a study did about censoring, missing values and weights, and what that assumes."""

from flower_tfl.errors import counted
from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import wording
from flower_tfl.study.analysis import Analysis
from flower_tfl.study.plan import Study


def incompleteness(findings: Findings) -> list[str]:
    """Sentences for the summary, the report and the methods paragraph alike."""
    study, sentences = findings.study, _follow_up(findings.analysis)
    sentences += _missing_covariates(findings) + _dropped_rows(findings)
    if study.sample_weights:
        sentences.append(
            f"Every mean and fit was weighted by {wording.name(study, study.sample_weights)}, "
            "taken as known; a site's size was its number of rows."
        )
    return sentences


def _missing_covariates(findings: Findings) -> list[str]:
    """About the covariates that a row may lack and still be kept."""
    study, analysis = findings.study, findings.analysis
    if not study.may_lack:
        return []
    lacked = [
        column
        for column in study.may_lack
        if analysis.is_private  # whose sources do not say
        or any(site.tallies.get(f"missing:{column}", 0) != 0 for site in findings.sites)
    ]
    if not lacked:
        return ["No row that was analysed lacked a covariate, so none was imputed."]
    tilting = ""
    if study.needs_tilting and wording.answered(findings):
        aim = "aimed at" if analysis.is_penalised else "matched"
        tilting = f", and tilting {aim} the means among those with a value"
    return [
        f"A missing value of {_either(study, lacked)} was handled by the missing-indicator method, "
        f"or by imputing the site's own mean where few patients lacked it{tilting}. That is valid "
        "in a randomised trial; otherwise some confounding may remain."
    ]


def _dropped_rows(findings: Findings) -> list[str]:
    """For which missing values a row was left out, and how many rows were."""
    study, sources = findings.study, wording.answered(findings)
    if study.missing != "drop":
        return []
    kept = [*study.may_lack, *[study.outcome] * bool(study.missing_outcome)]
    needed = [column for column in study.variables if column not in kept]
    what = f"a missing value of {_either(study, needed)}" if kept else "a missing value"
    dropped = findings.sites[0].dropped
    counts = f"fewer than {findings.diagnostics.min_cell}" if dropped is None else f"{dropped:,}"
    counts += " at the target"
    if sources and not findings.analysis.is_private:
        # A count is withheld only if it is not 0.
        least = sum(1 if site.dropped is None else site.dropped for site in sources)
        bound = "at least " if any(site.dropped is None for site in sources) else ""
        counts += f", and {bound}{least:,} at the {counted(len(sources), 'source')} that answered"
    return [
        f"Rows with {what} were dropped ({counts}): a complete-case analysis, which assumes that "
        "complete rows represent the rest."
    ]


def _either(study: Study, columns: list[str]) -> str:
    """`age, stage or sex`."""
    *others, last = (wording.name(study, column) for column in columns)
    return f"{', '.join(others)} or {last}" if others else last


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
