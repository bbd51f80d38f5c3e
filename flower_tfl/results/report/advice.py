"""The way out of a refusal, where it depends on the study.

Advice must do no harm if followed. Leaving a column out of tilting always lets a source in, even
one whose column is in other units, so it is never the first advice, and never given for a modifier.
"""

import json

from flower_tfl.data.checks.problems import toml_key
from flower_tfl.errors import quoted
from flower_tfl.protocol.reasons import Reason, Refusal
from flower_tfl.results.report import small_groups
from flower_tfl.results.report.merging import how_to_merge
from flower_tfl.results.report.reason_texts import text_of
from flower_tfl.study.analysis import columns_behind
from flower_tfl.study.formula import number_text
from flower_tfl.study.plan import Study, format_4_keys, newer_keys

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
    if why.code in small_groups.CODES and why.names:
        return small_groups.too_few(why, study)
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
        return [FEW_ELIGIBLE] * bool(study.eligibility) + small_groups.set_aside(study)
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
