"""Notices in words."""

from collections.abc import Iterable
from string import Formatter
from typing import Any

from flower_tfl.data.split import what_differs, words_and_details
from flower_tfl.errors import counted, quoted
from flower_tfl.estimation.findings.records import DraftFindings, Findings, Notice
from flower_tfl.protocol.reasons import Reason
from flower_tfl.results.report.advice import (
    explain,
    lines_for_adaptive,
    lines_for_penalised,
    text_of,
)

# Warnings with the most serious first, and with those that are alike said once.


_BY_SERIOUSNESS = (
    # The numbers may be wrong altogether, or must not be published.
    (
        *("same_numbers", "baselines_differ", "far_after_tilting", "thin_estimates"),
        *("out_of_range", "negative_control"),
    ),
    # The estimate may be biased, or is missing. A note on the target's data ranks here.
    (
        *("no_answer", "data", "poor_overlap", "imbalance", "extreme_weights", "effects_differ"),
        *("partial_separation", "heavy_censoring", "will_need_sources", "too_small_to_learn"),
        *("model_misfit", "bounded_weights", "lacks_covariate", "unchecked", "loose_caps"),
        *("small_scores", "clipped_arm", "lost_through_outcomes"),
    ),
    # The interval may be wrong.
    (
        *("unstable_interval", "near_the_edge", "few_events", "few_non_events", "sparse_cells"),
        *("small_groups", "many_lost", "most_lost", "many_out_of_range", "most_out_of_range"),
        *("unstable_sources", "few_clusters", "few_sources", "few_replicates", "swamped_by_noise"),
        *("others_out_of_range", "masked_means"),
    ),
    # The study asked for something that it did not get.
    ("idle_modifier", "empty_subgroup", "unknown_sites"),
    # Fewer data were used than might have been.
    ("alone", "absent", "left_out", "partial_unused", "mostly_noise", "part_failed"),
    # Remarks and offers.
    ("indirect_selection", "try_penalised", "penalise_the_target"),
)
RANKS = {code: rank for rank, codes in enumerate(_BY_SERIOUSNESS) for code in codes}
"""Of every code that can be a warning. The most serious have 0."""


def most_serious_first(notices: Iterable[Notice]) -> list[Notice]:
    """Warnings of equal rank keep their order. One without a rank comes first, to be noticed."""
    return sorted(notices, key=lambda warning: RANKS.get(_subject(warning), -1))


def _subject(warning: Notice) -> str:
    """A warning's code; or, if it only says where something was found, the code of that."""
    if warning.code not in ("at_source", "at_sources", "at_target"):
        return warning.code
    what = warning.values["what"]
    return what.code if isinstance(what, Notice | Reason) else "data"


def like_once(texts: Iterable[str]) -> list[str]:
    """Of texts that differ only in names and numbers: the first, and then how the others differ."""
    kinds: dict[tuple[str, ...], list[str]] = {}
    for text in dict.fromkeys(texts):
        words, _ = words_and_details(text)
        kinds.setdefault(words, []).append(text)
    return [
        " Likewise: ".join([first, *(what_differs(text, first) for text in others)])
        for first, *others in kinds.values()
    ]


# The words for each notice: a result's warnings, and what it says of sites and estimators.


MOST_NAMED, NAMED_OF_MANY = 20, 6

_SITES = {
    "is_target": "The population that the estimates are for.",
    "never_tested": "Answered. None of the study's estimators selects sources.",
    "answered_privately": "Answered by the private exchange, so its number of rows is noisy, and "
    "it is not tested.",
    "always_kept": "Answered. The study keeps every source.",
    "untestable": "The selection test cannot be made: too few bootstrap replicates succeeded both "
    "there and at the target.",
    "no_test": "The selection test cannot be made: the difference has no standard error.",
    "target_not_estimable": "Answered. It is not tested, since the target's own models are not "
    "estimable.",
    "used_anyway": "fed_adaptive uses it all the same: no source passed the selection test, and "
    "the target-only estimate is too unstable to test them against, or to use alone.",
    "passed": "It passed the selection test of its augmentation term ({p:p}).",
    "rejected": "It failed the selection test: its augmentation term changes the target's "
    "estimate significantly ({p:p}).",
    "not_borrowed": "fed_adaptive leaves it out: {why}",
    "left_out": "fed_adaptive leaves out {sites:sites}. For each, {why}",
    "no_own_estimate": "its own estimate is infinite or has no usable standard error, as when an "
    "arm or a subgroup has almost no events.",
    "no_outcome_model": "its outcome model is withheld or cannot predict for the target's patients "
    "(the table of sites says which).",
    "not_selected": "it did not pass the selection test.",
    "has_no_weight": "its weight is 0.",
    "same_numbers": "The replies of {sites:sites} hold the same numbers. One is a copy, or those "
    "sites have the same patients, who then count more than once and make the intervals too "
    "narrow. Ask them, and combine again with one of those replies. [peers] prevents copies.",
    "baselines_differ": "Adjusted to the same covariates, the outcome is grossly different at "
    "{sites:sites} and at {others:sites}. Before using any federated estimate, check that every "
    "site records {time}{outcome!r} in the same way.",
    "kept_by_bonferroni": "fed_adaptive still uses it: the result is not significant once the "
    "number of sources tested is allowed for (Bonferroni).",
    "only_tilted": "fed_ss_naive leaves it out: with so small a cell, it sends its augmentation "
    "term only with tilting.",
    "weight_zero": "The study gives it weight 0.",
    "few_dropped": "It dropped fewer than {least} rows; the count is withheld.",
    "few_clipped": "Fewer than {least} propensity scores were clipped; the share is an upper "
    "bound.",
    "absent": "{count} of {asked:#source} {fate}, and the study went on without: {sites:sites}.",
    "lost_through_outcomes": "{count} of {asked:#source} declined because of their outcomes, such "
    "as having only one or two events. Those that answered are then not typical, so the estimates "
    "may be biased: the mean outcomes and absolute effects most. Fewer are lost where small sites "
    "may take part together, as one site.",
    "effects_differ": "The overall effect{of_arm} at {sites:sites} differs significantly from the "
    "target's. The selection test does not detect such heterogeneity. Distrust fed_transport, and "
    "compare fed_adaptive with target_only.",
    "few_clusters": "Fewer than {least} clusters at {sites:sites}: intervals may be too narrow.",
    "bounded_weights": "At {sites:sites}, some patients' estimated probability of complete "
    "follow-up is below 'clip', so their inverse probability weights were truncated. Positivity "
    "is in doubt, and the estimate may be biased.",
    "heavy_censoring": "At {sites:sites}, so many patients are censored before the horizon that "
    "some inverse probability of censoring weights are over {most}, which widens intervals. If "
    "follow-up there ends just short of the horizon, take a slightly shorter one.",
    "unknown_sites": "The study has models for {sites:quoted}, and no such site took part.",
    "at_source": "Source {site!r}: {what}",
    "at_sources": "At each of {sites:sites}{named}: {what}",
    "far_after_tilting": "After tilting, the mean of {terms:quoted} at {sites:sites} is still over "
    "{most} standard deviations from the target's, so what is borrowed from there rests on "
    "extrapolation. Check that it is recorded in the target's units and coding.",
    "partial_unused": "{count:#source} answered only part of the question, and {primary} cannot "
    "use such answers. To use them, set {study:adaptive}.",
    "try_penalised": "Penalised adjustment may help.{gains} To use it, set {study:penalised}. That "
    "changes the analysis plan, and fed_adaptive assumes that the sites are exchangeable.",
    "penalise_the_target": 'With adjustment = "penalised", the target\'s own models would bear '
    "more terms. That makes it another study, which each site pays for again.",
    "sources_could_count": "Under the paper's GLMs, {count:#source} gave no answer or no outcome "
    "model because of thin, extreme or unbalanced data. With ridge models, a source that is large "
    "enough for its own policy answers the part that it can.",
    "target_could_fit": "Ridge models bear more terms than the target's GLMs do, and its request "
    "leaves out any column that its policy would not release.",
    "at_target": "Target: {what}",
    "partial_answer": "Answered part of the question, so it is not tested, and serves only "
    "fed_adaptive.",
    "said": "{what}",
    "refused": "{why:explained}",
}
_NO_ANSWER = {
    "no_answer": "No estimate from {names:listed}: {why}",
    "nothing_to_borrow": "the target's own data give no interval, and no source's outcome model "
    "can be used instead. The table of sites says why not.",
    "unseen_everywhere": "neither the target nor any source that it can use has outcomes to give "
    "for {names:quoted}, so nothing determines the effect there. Add a source that has such "
    "patients, or take that arm or modifier out of the study.",
    "no_own_fit": "the effect is not estimable from the target's data alone. {why}{instead}",
    "ratio_unbounded": "at the target, {where}, so the ratio is 0 or infinite.{instead}",
    "without_events": "{which} patient in the {group} {cells:quoted} has an event",
    "undetermined": "the target's data do not determine its outcome model's predictions in every "
    "arm, through separation or an empty cell in {terms:quoted}. Merge those levels under "
    "[codes], or take the term out of 'models.outcome'; the propensity model still adjusts for "
    "it.{instead}",
    "no_solution": "its estimating equation has no finite solution, as happens when an arm or a "
    "subgroup of the target has almost no events, or almost only events.{instead}",
    "noise_out_of_range": "the noise in the sources' answers puts some mean outside its possible "
    "range.{instead}",
    "estimator_failed": "its computation failed ({error}). The other estimators are unaffected.",
    "part_failed": "The result lacks {part}, whose computation failed ({error}).",
    "fewer_modifiers": "A study with fewer modifiers may have one.",
    "fed_adaptive_answers": "fed_adaptive has an estimate, which borrows from the sources.",
    "fed_transport_answers": "fed_transport has an estimate, which assumes that the sources' "
    "conditional mean outcomes equal the target's.",
    "try_difference": 'With link = "identity", the difference is estimable.',
}
_ESTIMATES = {
    "alone": "No source was selected or usable for {names:listed}: that result is the target's "
    "alone.",
    "many_lost": "{lost} of {total} bootstrap replicates failed for {names:listed}, so the "
    "interval may be wrong.{advice}",
    "most_lost": "{lost} of {total} bootstrap replicates failed for {names:listed}, so there is "
    "no interval.{advice}",
    "many_out_of_range": "For {names:listed}, {lost} of the {total} draws that give the interval "
    "put some mean outside its possible range, as happens with very few events, so the interval "
    "may be wrong.",
    "most_out_of_range": "For {names:listed}, {lost} of the {total} draws that would give the "
    "interval put some mean outside its possible range, so there is no interval.",
    "unstable_sources": "In fed_adaptive, a source's own estimate failed in many of the {total} "
    "bootstrap replicates ({sources:some}). Its variance comes from the remaining replicates "
    "and may be too small, which would give the source too much weight.{advice}",
    "unchecked": "fed_adaptive's estimate uses no outcome from the target. It is a prediction "
    "from the sources for patients like the target's, and its interval is a prediction interval.",
    "few_sources": "With {count:#source}, the between-site SD is determined mostly by its prior, "
    "and so is fed_adaptive's interval.",
    "mostly_noise": "The sources have under a tenth of the weight in fed_adaptive. At ε = "
    "{epsilon:g}, the answers of small sources are mostly noise. `flower-tfl precision` shows what "
    "another ε would give, and spends nothing.",
    "swamped_by_noise": "Disregard fed_transport, which weighs sources by their size: noise puts "
    "{lost} of the {total} draws for its interval outside the outcome's range. fed_adaptive gives "
    "a noisy answer little weight.",
    "try_bayesian": 'Try scheme = "bayesian".',
    "indirect_selection": "For some sources, the selection test compared their augmentation term "
    "(the weighted mean residual) with the target's, because the coefficients that it usually "
    "compares were unstable or not estimable. The two tests are asymptotically equivalent.",
    "few_replicates": "With {total} bootstrap replicates for {terms} structural terms, intervals "
    "are noisy, and joint tests lose power or cannot be made. Set 'bootstrap.replicates' to "
    "{enough} or more to report.",
    "negative_control": "This negative control shows an effect, which the treatment "
    "should not have. That suggests confounding, or another bias, which the other outcomes may "
    "share; it also happens by chance. No estimate was calibrated on it.",
    "model_misfit": "The working model does not fit the effect over {modifier!r} (p = {p:.2g}). "
    "Add a polynomial term or a spline of it to 'models.structural'.",
    "out_of_range": "Impossible value: the working model puts a {what} outside its possible range, "
    "for {names:listed}. By {quoted} it is {mean} in arm {arm!r} of {where}, which is {side} "
    "{bound}. Do not report that mean, or the effect there.{ways}",
    "others_out_of_range": "Impossible value: the working model puts a {what} outside its possible "
    "range for {names:listed}, though not for {shown}. By {quoted} it is {mean} in arm {arm!r} of "
    "{where}, which is {side} {bound}. Do not report that mean, or the effect there.{ways}",
    "try_own_link": "Remove 'link': the {link} link keeps every mean in range, and differences and "
    "each arm's mean are reported all the same.",
    "own_link_needs_sources": "But at the target {where}, so that may need fed_adaptive.",
    "try_risk": 'No link keeps a restricted mean within the horizon. Set measure = "risk"{link}, '
    "for the risk by the horizon, which stays in range. That is another question, so report the "
    "change.",
    "try_no_modifiers": "The means of all patients are in range. To estimate that effect alone, "
    "remove {keys:quoted}, and keep {columns:quoted} among the covariates.",
    "near_the_bound": "The outcome lies too near that bound for a model of its mean. Make it an "
    'event, such as reaching the bound, and set family = "binary". That is another question, so '
    "report the change.",
    "idle_modifier": "The structural model does not let the effect depend on the modifier "
    "{modifiers:quoted}.",
    "empty_subgroup": "A subgroup of 'subgroups.{modifier}' has no patient, or too few for the "
    "target's policy, and is not shown apart.",
    "thin_estimates": "Some cell of {columns:quoted} has fewer than {least} of the target's "
    "patients. Its count is withheld, but the estimates describe those few, and their number and "
    "their outcomes can be worked out from them. Merge or drop that subgroup before publishing.",
}
_DATA = {
    "masked_means": "{count:#replicate} of its covariate means were masked in the request, and "
    "are left out of every estimator that uses tilting. A new request would lose none.",
    "loose_caps": "The [caps] of {names:quoted} span over {most} of its standard deviations. The "
    "private exchange's noise grows with that span, and can leave confounding unadjusted. If "
    "narrower caps follow from what is known beforehand, use those.",
    "poor_overlap": "Poor overlap between the arms: {share:.0%} of patients have a propensity "
    "score below 0.01 for some arm. Positivity is in doubt, and estimates rely on the outcome "
    "model's extrapolation.{ways}",
    "try_populations": 'With population = "overlap" the estimates are for patients who could have '
    'had either treatment, and with "treated" for those who were treated. Either is another '
    "question, so report the change.",
    "try_overlap": 'With population = "overlap" the estimates are for patients who could have had '
    "either treatment. That is another question, so report the change.",
    "extreme_weights": "Extreme weights: inverse probability weighting leaves arm {arm!r} an "
    "effective sample size of {share:.0%} of its patients, so a few of them dominate its estimate."
    "{ways}",
    "small_scores": "Extreme weights: {share:.0%} of patients have a propensity score for some arm "
    "that is under a tenth of the usual one. That arm has few patients like them, so its estimate "
    "leans on those few and on the outcome model.{ways}",
    "clipped_arm": "Arm {arm!r} has a smaller share of the patients than 'clip', so most of its "
    "propensity scores are truncated, and weighting adjusts it for little. Set clip = {clip:g}.",
    "imbalance": "Imbalance after weighting: the standardised mean difference between the arms is "
    "above {limit} in {count:#term} ({terms:quoted}), so adjustment for them rests on the outcome "
    "model.",
    "unstable_interval": "Unstable interval: its own estimate varies widely between bootstrap "
    "resamples, as it does with extreme weights, or with many terms for its patients or events. "
    "The intervals of target_only and of the paper's estimators are unreliable, so no gain in "
    "precision is claimed against them.",
    "near_the_edge": "Unstable interval: its own mean outcome in some arm or subgroup is too "
    "uncertain, for how near it lies to the end of its range. The intervals of target_only and of "
    "the paper's estimators are unreliable, so no gain in precision is claimed against them.",
    "few_events": "Sparse events: fewer than {least} {what} in all, so the intervals of "
    "estimators that rely on the site's own outcomes (such as target_only) can be much too "
    "narrow.{how}",
    "few_non_events": "Fewer than {least} patients{followed} are without the event, so the "
    "intervals of estimators that rely on the site's own outcomes are unreliable.{how}",
    "effective_counts": "That is an effective number, which allows for the likeness of a cluster's "
    "rows, so there may be more such rows.",
    "will_need_sources": "The effect is not estimable from its data alone. {why} Only fed_adaptive "
    "can give an estimate, from the sources.{advice}",
    "make_it_primary": 'Before asking them, set primary = "fed_adaptive".',
    "small_groups": "Fewer than {least} patients are in {cells:quoted}, so intervals that involve "
    "them are unreliable.{how}",
    "sparse_cells": "Sparse events: fewer than {least} {what} in {cells:quoted}, so intervals that "
    "involve them are unreliable.{how}",
}
TEXTS = _SITES | _NO_ANSWER | _ESTIMATES | _DATA


class _Wording(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec == "explained":
            return explain(*value)
        if isinstance(value, Notice):
            return say(value)
        if isinstance(value, Reason):
            return text_of(value)
        match format_spec:
            case "quoted":
                return quoted(value)
            case "sites":
                return quoted(value, MOST_NAMED if len(value) <= MOST_NAMED else NAMED_OF_MANY)
            case "some":
                return some_of(value)
            case "penalised":
                return lines_for_penalised(value)
            case "adaptive":
                return lines_for_adaptive(value)
            case "listed":
                return ", ".join(value)
            case "p":
                return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"
            case "" if isinstance(value, list):  # further sentences
                return "".join(f" {say(one)}" for one in value)
        if format_spec.startswith("#"):
            return counted(value, format_spec[1:])
        return format(value, format_spec)


def some_of(names: list[str], most: int = MOST_NAMED) -> str:
    """All of them, unless they are many."""
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[:NAMED_OF_MANY])} and {len(names) - NAMED_OF_MANY:,} more"


def say(notice: Notice) -> str:
    return _Wording().format(TEXTS[notice.code], **notice.values)


def put_into_words(draft: DraftFindings) -> Findings:
    sites = []
    for site in draft.findings.sites:
        reason, *notes = map(say, draft.sites[site.name])
        sites.append(site.model_copy(update={"reason": reason, "notes": notes}))
    words = {
        "sites": sites,
        "unanswered": {name: say(why) for name, why in draft.unanswered.items()},
        "warnings": list(map(say, most_serious_first(draft.warnings))),
    }
    return draft.findings.model_copy(update=words)
