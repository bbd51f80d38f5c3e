"""The way out of a refusal, where it depends on the study.

Advice must do no harm if followed. Leaving a column out of tilting always lets a source in, even
one whose column is in other units, so it is never the first advice, and never given for a modifier.
"""

import json

from flower_tfl.errors import quoted
from flower_tfl.protocol.reasons import Reason
from flower_tfl.study.plan import Study, newer_keys


def explain(why: Reason, study: Study) -> str:
    """What a site said, and what can be done about it."""
    return " ".join([why.text, *_advice(why, study), *_counting(why, study)])


def _advice(why: Reason, study: Study) -> list[str]:
    columns = columns_behind(why, study)
    bayesian = ['With scheme = "bayesian", no replicate loses a rare level.']
    bayesian *= study.bootstrap.scheme == "resample"
    match why.code:
        case "no_overlap" | "low_effective_n":
            return _unlike(columns, study)
        case "unstable_tilting":
            return _unlike(columns, study) + bayesian
        case "unstable_replicates":
            return bayesian
        case "small_cells":
            return _thin(columns, study)
        case "few_slope_events":
            slopes = [name for name in columns if name in why.names]
            return [f"It can take part in a study without the modifier {quoted(slopes)}."]
        case "dominance" if (ways := _untilt(columns, study)) and study.outcome not in why.names:
            return [f"If few patients have any such value, {ways[0]}."]
        case "too_few_rows" if study.adjusters:
            return ["Only models with fewer terms can include it, and those adjust for less."]
        case "bad_request" if newer := newer_keys(study):
            return [
                f"The study uses {quoted(newer)}, so an older flower-tfl there needs an upgrade."
            ]
    return []


def _counting(why: Reason, study: Study) -> list[str]:
    counts = why.code.startswith("small_") or why.code in (
        "dominance",
        "few_slope_events",
        "low_effective_n",
    )
    text = (
        f"The site counts each {study.bootstrap.cluster!r} as one patient unless its policy says "
        'count = "rows", which is right only if they are wards, hospitals or the like.'
    )
    return [text] * (counts and study.bootstrap.cluster is not None)


def columns_behind(why: Reason, study: Study) -> list[str]:
    """The covariates behind the design columns and cells that a reason names."""
    found = set(why.names)
    for model in (study.model("structural"), study.model("tilting")):
        for name, parts in zip(model.names, model.parts, strict=True):
            found |= {part.factor.column for part in parts if name in why.names}
    return [
        column
        for column in study.adjusters
        if column in found or any(f":{column}[" in f":{name}" for name in why.names)
    ]


def _unlike(columns: list[str], study: Study) -> list[str]:
    what = quoted(columns) or "the covariates"
    levels = [column for column in columns if column in study.levels]
    otherwise = _merge(levels, study) + _untilt(levels, study)
    return [
        f"First have the site check that it records {what} in the target's units and coding.",
        f"If it does, {', or '.join(otherwise) or 'the study is better off without this source'}.",
    ]


def _thin(columns: list[str], study: Study) -> list[str]:
    ways = _merge(columns, study) + _untilt(columns, study)
    advice = [f"To let it take part, {', or '.join(ways)}."] if ways else []
    if fixed := [c for c in columns if c in study.effect_modifiers and not _merge([c], study)]:
        advice.append(f"It can take part only in a study without the modifier {quoted(fixed)}.")
    return advice


def _merge(columns: list[str], study: Study) -> list[str]:
    many = any(len(study.levels.get(column, ())) > 2 for column in columns)
    return ["merge those levels with others at every site"] * many


def _untilt(columns: list[str], study: Study) -> list[str]:
    if not (free := [column for column in columns if column not in study.effect_modifiers]):
        return []
    way = f"leave {quoted(free)} out of 'models.tilting'"
    if study.models.tilting is None:
        rest = [name for name in study.adjusters if name not in free]
        names = [name if name.isidentifier() else f"`{name.replace('`', '``')}`" for name in rest]
        way += f" (tilting = {json.dumps(' + '.join(names) or '1', ensure_ascii=False)})"
    return [f"{way}, which leaves it to the outcome model"]
