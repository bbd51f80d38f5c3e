"""A site's reasons in words, with the ways out."""

import json
from collections.abc import Sequence

from flower_tfl.data.checks.problems import in_one_line, toml_key, toml_text
from flower_tfl.errors import quoted
from flower_tfl.protocol.reasons import MOST_NAMES, Reason, Refusal
from flower_tfl.study.analysis import columns_behind, compile_analysis
from flower_tfl.study.formula import number_text
from flower_tfl.study.plan import Study, format_4_keys, newer_keys

# What each of the codes in `protocol/reasons.py` means. `advice` adds the ways out that depend on
# the study.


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


# The lines of a study that merge a rare level with its neighbour, at every site.


def how_to_merge(names: Sequence[str], study: Study) -> str:
    """The rest of a sentence. `names` are cells or design columns, such as `stage[IV]`."""
    text = "merge those levels with others, once for all sites, under [codes] in the study."
    examples = [
        example
        for column in columns_behind(names, study)
        if (example := _example(column, names, study))
    ]
    if not examples:
        return text
    return f"{text} For example, if they are clinically alike, put {'. And put '.join(examples)}."


def _example(column: str, names: Sequence[str], study: Study) -> str:
    levels = study.levels.get(column, ())
    rare = [one for one in levels if any(f":{column}[{one}]:" in f":{n}:" for n in names)]
    others = [one for one in levels if one not in rare]
    if not rare or len(others) < 2:
        return ""
    nearest = min(others, key=lambda one: abs(levels.index(one) - levels.index(rare[0])))
    parts = [one for one in levels if one in (nearest, *rare)]
    merged = " or ".join(parts) if len(parts) <= 3 else f"{nearest} and others"
    earlier = [code for code, level in study.codes.get(column, {}).items() if level in parts]
    codes = dict.fromkeys([*earlier, *parts], toml_text(merged))
    left = dict.fromkeys(merged if one in parts else one for one in levels)
    listed = f"{toml_key(column)} = [{', '.join(map(toml_text, left))}]"
    if len(left) > 12:
        listed = f"{toml_text(merged)} in their place"
    return f"{in_one_line(column, codes)}; and under [levels]: {listed}"


# Which patients a site had too few of.
#
# A refusal names a level or a cell, such as `status[0]`, but the rules count only some of its
# patients: those whose outcome is known, or is not the usual one. The study tells which.


CODES = ("small_arm_or_outcome", "small_cells")
"""The reasons that `too_few` puts into words."""


def too_few(why: Reason, study: Study) -> str:
    """A sentence for each kind of group that the reason names."""
    kinds: dict[str, list[str]] = {}
    for name in why.names:
        kinds.setdefault(_group(name, why.code, study), []).append(name)
    sentences = [
        f"Too few patients {group.replace('{names}', quoted(names, MOST_NAMES))} for the site's "
        "policy (min_cell)."
        for group, names in kinds.items()
    ]
    if study.is_penalised and why.code == "small_arm_or_outcome":
        sentences.append("That is among those left once any thin arm or subgroup is set aside.")
    if study.horizon is not None and why.names == (_outcome_class(study, 0),):
        sentences.append("If many are censored before the horizon, a shorter one would count them.")
    return " ".join(sentences)


def set_aside(study: Study) -> list[str]:
    """Why a large site can have too few rows left under penalised adjustment."""
    if study.horizon is not None:
        counted = "had an event before it" if study.measure == "rmst" else "have a known outcome"
        return [
            "An arm is also set aside if its follow-up ends before the horizon, or if too few in "
            f"it {counted}. If the site is not small, check that its times are in the horizon's "
            "units, and that its follow-up is that long."
        ]
    if usable := _usable_outcome(study):
        return [f"An arm is also set aside if it has too few patients {usable}."]
    return []


def _group(name: str, code: str, study: Study) -> str:
    """The words that follow "Too few patients", in which {names} stands for names of that kind."""
    is_cell = name.endswith("]")
    if code == "small_cells":
        return "in {names}" if is_cell else "differ from the rest in {names}"
    if name in (_outcome_class(study, 0), _outcome_class(study, 1)):
        return "in {names}" if study.horizon is None else _at_the_horizon(name, study)
    if name == study.outcome and study.measure == "rmst":
        return "differ from the rest in their event-free time up to the horizon"
    if name in (study.outcome, study.time):
        return "differ from the rest in {names}"
    usable = _usable_outcome(study)
    return f"in {{names}}, or too few there {usable}," if usable else "in {names}"


def _outcome_class(study: Study, index: int) -> str:
    """The name under which a site reports those without the event (0), or with it (1)."""
    return f"{study.outcome}[{study.levels_of(study.outcome)[index]}]"


def _at_the_horizon(name: str, study: Study) -> str:
    levels = study.levels_of(study.outcome)
    if name == _outcome_class(study, 1):
        return f"had the event ({study.outcome} = {levels[1]}) by the horizon"
    competing = ", or had a competing event," if len(levels) > 2 else ""
    return f"were followed to the horizon without the event{competing}"


def _usable_outcome(study: Study) -> str:
    """Which of a cell's patients the rules on outcomes count; empty if they count all."""
    if study.measure == "rmst":
        return "with an event before the horizon"
    if study.horizon is not None:
        return "followed to an event or to the horizon"
    if not compile_analysis(study).kind.has_events:
        known = "known " if study.missing_outcome else ""
        return f"with a {known}value of {study.outcome!r} other than 0"
    return f"with a known value of {study.outcome!r}" if study.missing_outcome else ""


# The way out of a refusal, where it depends on the study.
#
# Advice must do no harm if followed. Leaving a column out of tilting always lets a source in, even
# one whose column is in other units, so it is never the first advice, and never given for a
# modifier.


EXTRAS = (("private",), ("learnt",), ("database",))
"""No other name from a reply goes into a command for somebody to run."""

FEW_ELIGIBLE = (
    "Only its eligible patients count. If it should have more, have it check its coding and units."
)


def explain(why: Reason, study: Study) -> str:
    """What a site said, and what can be done about it. One edit of the study covers all of it."""
    parts, free = [], list[str]()
    for one in why.each:
        if study.exchange == "private":
            parts += _when_private(one, study)
        elif study.is_penalised:
            parts += [_said(one, study), *_advice_when_penalised(one, study)]
        else:
            parts += [_said(one, study), *_advice(one, study)]
            free += _may_be_untilted(one, study)
    return " ".join([*dict.fromkeys(parts), *_untilt(free, study), *_counting(why, study)])


def _said(why: Reason, study: Study) -> str:
    if why.code in CODES and why.names:
        return too_few(why, study)
    return text_of(why, study.is_penalised)


def explain_locally(refusal: Refusal, study: Study) -> str:
    """For the site's own eyes."""
    parts, remedies = [refusal.detail or explain(refusal.cause, study)], refusal.remedies
    if remedies.followed_to is not None:
        until = number_text(remedies.followed_to)
        parts.append(f"Here every arm is followed up to {study.time} = {until}.")
    if remedies.caps:
        lines = (
            f"{toml_key(name)} = [{number_text(low)}, {number_text(high)}]"
            for name, (low, high) in remedies.caps.items()
        )
        parts.append(f"At this site it would be enough to put under [caps]: {'; '.join(lines)}.")
    return " ".join(parts)


def lines_for_penalised(study: Study) -> str:
    """Every line of the study that must change, for partial answers to count."""
    lines = ['adjustment = "penalised"', *['exchange = "summary"'] * (study.exchange != "summary")]
    return " and ".join(filter(None, [*lines, lines_for_adaptive(study)]))


def lines_for_adaptive(study: Study) -> str:
    lines = ['primary = "fed_adaptive"'] * (study.primary != "fed_adaptive")
    if "fed_adaptive" not in study.estimators:
        lines.append(f"estimators = {json.dumps([*study.estimators, 'fed_adaptive'])}")
    return " and ".join(lines)


def _when_private(why: Reason, study: Study) -> list[str]:
    if why.code == "exchange_not_allowed":
        return [
            'The site has not opted in to the private exchange. It can add "private" to exchanges '
            f"in its policy, which now accepts only {quoted(why.names)}."
        ]
    has_remedy = why.code in ("bad_request", "lacks_extra")
    return [text_of(why), *(_advice(why, study) if has_remedy else [])]


def _advice_when_penalised(why: Reason, study: Study) -> list[str]:
    """The site has left out what it could, so no smaller model or other scheme would help."""
    has_remedy = why.code in ("dominance", "concentrated_weights", "bad_request", "lacks_extra")
    if why.code == "too_few_rows":
        return [FEW_ELIGIBLE] * bool(study.eligibility) + set_aside(study)
    return _advice(why, study) if has_remedy else []


def _advice(why: Reason, study: Study) -> list[str]:
    columns = columns_behind(why.names, study)
    bayesian = []
    if study.bootstrap.scheme == "resample":
        bayesian.append('With scheme = "bayesian", no replicate loses a rare level.')
    match why.code:
        case "no_overlap" | "low_effective_n":
            return _for_poor_overlap(why, study)
        case "unstable_tilting":
            return _for_poor_overlap(why, study) + bayesian
        case "lacks_extra" if why.names in EXTRAS:
            return [f"For this one, `pip install 'flower-tfl[{why.names[0]}]'` is enough."]
        case "unstable_replicates":
            return bayesian
        case "small_cells":
            return _for_small_cells(why, study)
        case "few_slope_events":
            slopes = [name for name in columns if name in why.names]
            return [f"It can take part in a study without the modifier {quoted(slopes)}."]
        case "dominance":
            return _for_outliers(why, study)
        case "concentrated_weights":
            return _for_extreme_weights(study)
        case "too_few_rows" if study.eligibility:
            return [FEW_ELIGIBLE]
        case "too_few_rows" if study.adjusters:
            return [
                "Among the GLMs, only those with fewer terms can include it, and they adjust for "
                "less."
            ]
        case "bad_request" if newest := format_4_keys(study):
            return [
                f"The study uses {quoted(newest)} in a form that is new in version 0.4.0, so an "
                "older flower-tfl there needs an upgrade."
            ]
        case "bad_request" if newer := newer_keys(study):
            return [
                f"The study uses {quoted(newer)}, so an older flower-tfl there needs an upgrade."
            ]
    return []


def _for_outliers(why: Reason, study: Study) -> list[str]:
    """A bound on person-time, or on the events of a rate, would bias the rate."""
    advice, suggested = [], "`flower-tfl check` at the site suggests a bound"
    if bounded := [name for name in why.names if name not in (study.outcome, study.time)]:
        what = "trim the weights" if bounded == [study.sample_weights] else "bound the column"
        advice.append(f"If it is real, {what} under [caps]; {suggested}.")
    if study.outcome in why.names and study.time is None:
        advice.append(
            f"With a real outcome of that size, the site cannot answer for {study.outcome!r} as it "
            "stands. A study of the winsorised outcome, set under [caps], asks another question, "
            f"and must be reported as that; {suggested}."
        )
    return advice


def _for_extreme_weights(study: Study) -> list[str]:
    advice = []
    if study.sample_weights:
        advice.append(
            f"If {study.sample_weights!r} has a few extreme weights, trim them under [caps]."
        )
    if study.horizon is not None:
        advice.append("If most patients are censored before the horizon, take a shorter one.")
    return advice


def _counting(why: Reason, study: Study) -> list[str]:
    """How a site counts patients, where that is not one to a row."""
    counted = ("small_", "dominance", "few_slope_events", "low_effective_n", "concentrated_weights")
    codes, sentences = [one.code for one in why.each], []
    if study.horizon is not None and "few_slope_events" in codes:
        sentences.append("A patient who was censored before the horizon counts as neither.")
    if study.sample_weights and any(code.startswith(("small_", "few_slope")) for code in codes):
        sentences.append(
            f"It counts their effective number under {study.sample_weights!r}, which is small "
            "where a few patients hold most of a group's weight."
        )
    if study.bootstrap.cluster is not None and any(code.startswith(counted) for code in codes):
        sentences.append(
            f"The site counts each {study.bootstrap.cluster!r} as one patient unless its policy "
            'says count = "rows", which is right only if they are wards, hospitals or the like.'
        )
    return sentences


def _for_poor_overlap(why: Reason, study: Study) -> list[str]:
    columns = columns_behind(why.names, study)
    what = quoted(columns) or "the covariates"
    advice = [f"First have the site check that it records {what} in the target's units and coding."]
    if _can_merge(columns, study):
        advice.append(f"If it does, {how_to_merge(why.names, study)}")
    elif not _may_be_untilted(why, study):
        advice.append("If it does, the GLMs are better off without this source.")
    return advice


def _for_small_cells(why: Reason, study: Study) -> list[str]:
    columns, advice = columns_behind(why.names, study), []
    if _can_merge(columns, study):
        advice.append(f"To let it take part, {how_to_merge(why.names, study)}")
    if fixed := [c for c in columns if c in study.effect_modifiers and not _can_merge([c], study)]:
        advice.append(
            "Under the GLMs, it can take part only in a study without the modifier "
            f"{quoted(fixed)}."
        )
    return advice


def _can_merge(columns: list[str], study: Study) -> bool:
    return any(len(study.levels.get(column, ())) > 2 for column in columns)


def _may_be_untilted(why: Reason, study: Study) -> list[str]:
    """Only a column that the outcome model adjusts for, so that something still does."""
    columns = columns_behind(why.names, study)
    if why.code in ("no_overlap", "low_effective_n", "unstable_tilting"):
        columns = [column for column in columns if column in study.levels]
    elif why.code not in ("small_cells", "dominance"):
        return []
    models = [study.model("outcome", site) for site in (None, *study.sites)]
    return [
        column
        for column in columns
        if column in study.model("tilting").variables
        and column not in study.effect_modifiers
        and all(column in model.variables for model in models)
    ]


def _untilt(columns: list[str], study: Study) -> list[str]:
    if not (free := list(dict.fromkeys(columns))):
        return []
    way = f"leave {quoted(free, len(free))} out of 'models.tilting'"
    if study.models.tilting is None:
        rest = [name for name in study.adjusters if name not in free]
        names = [name if name.isidentifier() else f"`{name.replace('`', '``')}`" for name in rest]
        way += f" (tilting = {json.dumps(' + '.join(names) or '1', ensure_ascii=False)})"
    return [f"If the data are right, you can {way}, which leaves it to the outcome model."]
