"""What each of the codes in `protocol/reasons.py` means. `advice` adds the ways out that depend on
the study.
"""

from flower_tfl.errors import quoted
from flower_tfl.protocol.reasons import MOST_NAMES, Reason

REFUSALS = {
    # The site's policy
    "unverified_request": "The site could not verify the request as a peer's. It and the target "
    "must each list the other's present key under [peers]. The details are in its own log.",
    "study_not_approved": "The site answers only studies that it has approved. Ask it to add "
    "this study's fingerprint to approved_studies.",
    "column_not_allowed": "The site's policy does not allow {names}. Leave that out of the study, "
    "or ask the site.",
    "identifier": "The column {names} is named like a patient's identifier, which could pick one "
    "patient out. Leave it out of the study, or name it only as 'bootstrap.cluster'. If it is no "
    "identifier, the site can list it under allowed_columns.",
    "too_many_replicates": "The study asks for more replicates than the site's policy allows "
    "(max_replicates). Lower 'bootstrap.replicates'.",
    "exchange_not_allowed": "The site's policy accepts only the exchange {names}. Set 'exchange' "
    "to that in the study.",
    "over_budget": "The study's epsilon is more than what is left of the site's privacy budget "
    "(epsilon_budget). The site can say what it has left: `flower-tfl site budget` shows it.",
    "ledger_unusable": "The site's record of its privacy budget is damaged or missing, so it sends "
    "no private message. Its own log says what to restore.",
    "needs_outcome_model": "The private exchange sends a noisy outcome model, and the site's "
    "policy allows none (share_outcome_model).",
    "cluster_not_patient": "Under the private exchange a study's cluster must be the site's "
    "patient_id, and {names} is not. If that column says whose each row is, the site can name it "
    "as patient_id in its policy. If it groups different patients, the study needs exchange = "
    '"summary".',
    "lacks_extra": "The site lacks the extra {names}. It can install flower-tfl again with that "
    "extra, as in `pip install '.[all]'`, which has them all.",
    "too_few_rows": "Too few rows for the study's models: the site's policy caps parameters at a "
    "share of the rows (max_parameter_share, a third by default).",
    "small_arm_or_outcome": "Too few patients in {names} for the site's policy (min_cell). Only "
    "those whose outcome is known count: none who was censored before a horizon.",
    "small_cells": "Too few patients in {names} for the site's policy (min_cell).",
    "low_effective_n": "It has so few patients like the target's that, after tilting, the "
    "effective sample size is below the site's policy (min_effective_n).",
    "dominance": "One patient's value of {names} is such an outlier that the site's sums would "
    "disclose it (max_dominance). If it is a mistake, correct it.",
    "concentrated_weights": "Its weights are concentrated on so few patients that the effective "
    "sample size is below the site's policy (min_effective_n).",
    "few_slope_events": "Too few patients with, or without, the event in {names} for the site's "
    "policy (min_cell): the regression slope there would disclose their values.",
    "near_outcome": "At this site it differs from the outcome {names}, or from a sum of such "
    "outcomes, in so few patients that subtracting the answers would disclose their values "
    "(min_cell). The site can answer for it in place of that outcome.",
    "near_rows": "At this site its rows differ from those of the outcome {names} by so few "
    "patients that subtracting the answers could disclose them (min_cell). If missing outcomes are "
    "the cause, missing_outcome = \"weight\" keeps those patients, in a study without 'time'.",
    "awaiting_review": "It holds its message until a person there approves it. Once they have, "
    "ask again.",
    "review_rejected": "A person at the site reviewed its message, and did not release it.",
    # The site's data
    "data_unreadable": "The site could not read its data. The details are in its own log.",
    "missing_column": "The site's data have no single column for {names}. It can map its own "
    "names under [columns] in its site file.",
    "bad_values": "The site has values in {names} that do not fit the study, or has none "
    "there. The details are in its own log.",
    "missing_values": "The site has missing values in {names}. If it cannot enter them, "
    'missing_outcome = "weight" keeps patients with a missing outcome (in a study without '
    "'time'), and missing_covariates = \"indicator\" those who lack a covariate other than a "
    'modifier. Otherwise set missing = "drop", but only if a complete-case analysis is valid.',
    "missing_by_outcome": "Whether {names} is missing at the site depends on the outcome, so "
    "leaving those rows out would bias the result. The site must enter the values: a censored "
    "patient's time is the last time seen. Its own log has the details.",
    "blank_for_no": "At the site, {names} looks like a tick box, left blank for no. Its own log "
    "shows the [codes] lines that read it so. Do not drop or weight those rows.",
    "interval_rows": "The site's data have a row for each interval of a patient's follow-up "
    "(start–stop format). It must give one row per patient, with the whole time in {names}.",
    "one_arm": "Every patient is in the same arm of {names}, so there is nothing to compare.",
    "absent_arm": "It has no patient in {names}. It can take part in a study of the other arms.",
    "beyond_follow_up": "Follow-up ends, by censoring, before the horizon: {names}. Check that the "
    "site's times are in the horizon's units. If they are, only a shorter horizon can include it.",
    "constant_outcome": "The outcome {names} is the same for every patient.",
    "few_clusters": "Fewer than 5 clusters of {names}, too few to estimate a "
    "variance. If each of its rows is a different patient, and they are independent, as within a "
    "single hospital, the site can give each a value of their own in that column.",
    "propensity_separation": "The propensity model separates the arms completely, chiefly by "
    "{names}, so positivity fails: no treated and control patients are comparable. If that term "
    "only records the treatment again, take it out of the study. If it decides who is treated, "
    "the site's data cannot identify the effect.",
    "no_overlap": "It cannot be tilted to the target, for lack of overlap: no weighting of its "
    "patients gives the target's means, chiefly of {names}.",
    "unstable_tilting": "Tilting failed in over 10% of bootstrap replicates, chiefly for lack of "
    "patients like the target's in {names}.",
    "model_failed": "The {names} model could not be fitted. Have the site look for extreme values "
    "with `flower-tfl check`.",
    "unstable_replicates": "Over 10% of its bootstrap replicates failed.",
    # A node that a neutral hub asks to be the target
    "not_a_target": "The site has not agreed to be a target. Start it with --results DIR.",
    "target_unusable": "The study cannot be run with this site as its target. The details are "
    "in the site's own log.",
    "analysis_incomplete": "The target could not complete the analysis. The details are in its "
    "own log.",
    # Faults
    "bad_request": "The site could not accept the request. The details are in its own log.",
    "internal_error": "An error occurred at the site. The details are in its own log.",
}

# A site has by then left out all that it can, and is tilted no further than its policy allows.
WHEN_PENALISED = {
    "too_few_rows": "Too few rows for even the smallest model, once any thin arm or subgroup is "
    "set aside: the site's policy caps parameters at a share of the rows (max_parameter_share).",
    "low_effective_n": "Too few patients for the site's policy (min_effective_n), even without "
    "tilting.",
    "concentrated_weights": "Even without tilting, its weighted patients amount to an effective "
    "sample size below the site's policy (min_effective_n).",
}

CAUTIONS = {
    "partial_separation": "Quasi-complete separation in the propensity model, chiefly by {names}: "
    "some patients have a propensity score at or near 0 or 1. In a randomised trial that arises "
    "by chance, as with a rare level; otherwise positivity is in doubt.",
    "lacks_covariate": "It has no values of {names}, or too few to use, so it does not adjust for "
    "that. Outside a trial, its estimate may be confounded.",
    "too_small_to_learn": "It has too few patients, clusters or events for the learners, so it "
    "adjusts by the penalised formulas alone.",
    "outcome_model_policy": "Its outcome model is withheld by its policy (share_outcome_model).",
    "outcome_model_cells": "Its outcome model is withheld: too few patients in {names} for its "
    "policy (min_cell), or too few there whose outcome is known and differs from the rest.",
    "outcome_model_dominance": "Its outcome model is withheld: one patient's value of {names} "
    "would be disclosed by it (max_dominance). If it is real, [caps] can bound that column.",
    "outcome_model_unidentified": "Its outcome model is left out: its data do not determine "
    "predictions for the target's patients ({names}).",
    "outcome_model_unstable": "Its outcome model is withheld: it was not estimable in over 10% of "
    "bootstrap replicates.",
}

# Why the effect is not estimable from the target's data alone. These stay at the target.
OBSTACLES = {
    "no_outcomes": "The study takes only the target's covariates.",
    "needs_fed_adaptive": "Without a target-only estimate, only fed_adaptive can answer: add it "
    "to 'estimators'.",
    "no_population": "So its treated and its overlap population cannot be told from the rest. "
    "Remove the key 'population'.",
    "empty_cell": "An arm has no patients, or no variation, in {names}.",
}

INFLUENCE = (
    "One patient has so much influence on the fit that this reply's bootstrap replicates can "
    "disclose their arm and, approximately, their covariates. With share_outcome_model = false, "
    "they could disclose only the arm and the modifiers."
)

# For the site's own eyes, before its reply leaves.
LOCAL_WARNINGS = {
    "influential_cluster": INFLUENCE,
    "influential_patient": f'{INFLUENCE} The exchange "summary" would hide that patient.',
}


def text_of(why: Reason, is_penalised: bool = False) -> str:
    texts = REFUSALS | CAUTIONS | OBSTACLES | LOCAL_WARNINGS
    texts |= WHEN_PENALISED if is_penalised else {}
    return " ".join(texts[one.code].format(names=quoted(one.names, MOST_NAMES)) for one in why.each)
