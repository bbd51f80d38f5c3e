"""A site's reasons in words, with the ways out that depend on the study.

`protocol/catalogue.toml` has each reason's text, and lists the advice that follows it. This file
puts those together, then describes the groups in which a site had too few patients, and then has
a function for each piece of advice.

Advice must do no harm if followed. Leaving a column out of tilting always lets a source in, even
one whose column is in other units, so it is never the first advice, and never given for a modifier.
"""

import json
from collections.abc import Callable, Iterator, Sequence

from flower_tfl.data.checks.problems import in_one_line, toml_key, toml_text
from flower_tfl.errors import quoted
from flower_tfl.protocol.reasons import MOST_NAMES, REASONS, Declaration, Reason, Refusal
from flower_tfl.study.analysis import columns_behind, compile_analysis
from flower_tfl.study.formula import number_text
from flower_tfl.study.plan import Study, format_4_keys, newer_keys

EXTRAS = (("private",), ("learnt",), ("database",))
"""No other name from a reply goes into a command for somebody to run."""

MOST_LEVELS_LISTED = 12
"""An example of merging spells out a column's new levels only up to this many."""


def text_of(why: Reason, study: Study | None = None) -> str:
    """What a site said, without advice. Given the study, it is worded for that one's pipeline."""
    return " ".join(
        _declared(single, study).text.format(names=quoted(single.names, MOST_NAMES))
        for single in why.each
    )


def explain(why: Reason, study: Study) -> str:
    """What a site said, and what can be done about it. One edit of the study covers all of it."""
    sentences = []
    for single in why.each:
        declared = _declared(single, study)
        if declared.names_groups and single.names:
            sentences.append(_too_few(single, study))
        else:
            sentences.append(text_of(single, study))
        for name in declared.advice:
            sentences += ADVICE[name](single, study)
    distinct = dict.fromkeys(sentences)
    return " ".join([*distinct, *_leave_out_of_tilting(why, study), *_how_it_counts(why, study)])


def explain_locally(refusal: Refusal, study: Study) -> str:
    """A refusal for the site's own eyes, with the details and remedies that never leave it."""
    sentences = [refusal.detail or explain(refusal.cause, study)]
    remedies = refusal.remedies
    if remedies.followed_to is not None:
        until = number_text(remedies.followed_to)
        sentences.append(f"Here every arm is followed up to {study.time} = {until}.")
    if remedies.caps:
        lines = "; ".join(
            f"{toml_key(name)} = [{number_text(low)}, {number_text(high)}]"
            for name, (low, high) in remedies.caps.items()
        )
        sentences.append(f"At this site it would be enough to put under [caps]: {lines}.")
    return " ".join(sentences)


def _declared(why: Reason, study: Study | None) -> Declaration:
    declared = REASONS[why.code]
    return declared if study is None else declared.under(study.pipeline.name)


# Which patients a site had too few of
#
# A refusal names a level or a cell, such as `status[0]`, but the rules count only some of its
# patients: those whose outcome is known, or is not the usual one. The study tells which.


def _too_few(why: Reason, study: Study) -> str:
    """A sentence for each kind of group that the reason names."""
    names_by_group: dict[str, list[str]] = {}
    for name in why.names:
        names_by_group.setdefault(_describe_group(name, why.code, study), []).append(name)
    sentences = []
    for group, names in names_by_group.items():
        described = group.replace("{names}", quoted(names, MOST_NAMES))
        sentences.append(f"Too few patients {described} for the site's policy (min_cell).")
    return " ".join(sentences)


def _describe_group(name: str, code: str, study: Study) -> str:
    """The words that follow "Too few patients", in which {names} stands for names of that kind."""
    if code == "small_cells":
        is_cell = name.endswith("]")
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


def _how_it_counts(why: Reason, study: Study) -> Iterator[str]:
    """How a site counts patients, where that is not one to a row."""
    ways = {way for single in why.each for way in REASONS[single.code].counting}
    if "censoring" in ways and study.horizon is not None:
        yield "A patient who was censored before the horizon counts as neither."
    if "weights" in ways and study.sample_weights:
        yield (
            f"It counts their effective number under {study.sample_weights!r}, which is small "
            "where a few patients hold most of a group's weight."
        )
    if "clusters" in ways and study.bootstrap.cluster is not None:
        yield (
            f"The site counts each {study.bootstrap.cluster!r} as one patient unless its policy "
            'says count = "rows", which is right only if they are wards, hospitals or the like.'
        )


# The ways out. Each yields its sentences, or none if it would not help in this study.


def _check_eligibility(_: Reason, study: Study) -> Iterator[str]:
    if study.eligibility:
        yield (
            "Only its eligible patients count. If it should have more, have it check its coding "
            "and units."
        )


def _fewer_terms(_: Reason, study: Study) -> Iterator[str]:
    if study.adjusters and not study.eligibility:
        yield (
            "Among the GLMs, only those with fewer terms can include it, and they adjust for less."
        )


def _arms_set_aside(_: Reason, study: Study) -> Iterator[str]:
    """Why a large site can have too few rows left for a partial answer."""
    usable = _usable_outcome(study)
    if study.horizon is not None:
        counted = "had an event before it" if study.measure == "rmst" else "have a known outcome"
        yield (
            "An arm is also set aside if its follow-up ends before the horizon, or if too few in "
            f"it {counted}. If the site is not small, check that its times are in the horizon's "
            "units, and that its follow-up is that long."
        )
    elif usable:
        yield f"An arm is also set aside if it has too few patients {usable}."


def _among_those_left(why: Reason, _: Study) -> Iterator[str]:
    if why.names:
        yield "That is among those left once any thin arm or subgroup is set aside."


def _count_the_censored(why: Reason, study: Study) -> Iterator[str]:
    if study.horizon is not None and why.names == (_outcome_class(study, 0),):
        yield "If many are censored before the horizon, a shorter one would count them."


def _merge_small_cells(why: Reason, study: Study) -> Iterator[str]:
    columns = columns_behind(why.names, study)
    if any(_can_merge(column, study) for column in columns):
        yield f"To let it take part, {_how_to_merge(why.names, study)}"
    modifiers = [
        column
        for column in columns
        if column in study.effect_modifiers and not _can_merge(column, study)
    ]
    if modifiers:
        yield (
            "Under the GLMs, it can take part only in a study without the modifier "
            f"{quoted(modifiers)}."
        )


def _improve_overlap(why: Reason, study: Study) -> Iterator[str]:
    columns = columns_behind(why.names, study)
    what = quoted(columns) or "the covariates"
    yield f"First have the site check that it records {what} in the target's units and coding."
    if any(_can_merge(column, study) for column in columns):
        yield f"If it does, {_how_to_merge(why.names, study)}"
    elif not _columns_to_untilt(why, study):
        yield "If it does, the GLMs are better off without this source."


def _bayesian_bootstrap(_: Reason, study: Study) -> Iterator[str]:
    if study.bootstrap.scheme == "resample":
        yield 'With scheme = "bayesian", no replicate loses a rare level.'


def _drop_modifier(why: Reason, study: Study) -> Iterator[str]:
    slopes = [column for column in columns_behind(why.names, study) if column in why.names]
    yield f"It can take part in a study without the modifier {quoted(slopes)}."


def _cap_outliers(why: Reason, study: Study) -> Iterator[str]:
    """Never for person-time, or for the events of a rate: a bound on those would bias the rate."""
    suggested = "`flower-tfl check` at the site suggests a bound"
    to_cap = [name for name in why.names if name not in (study.outcome, study.time)]
    if to_cap:
        what = "trim the weights" if to_cap == [study.sample_weights] else "bound the column"
        yield f"If it is real, {what} under [caps]; {suggested}."
    if study.outcome in why.names and study.time is None:
        yield (
            f"With a real outcome of that size, the site cannot answer for {study.outcome!r} as it "
            "stands. A study of the winsorised outcome, set under [caps], asks another question, "
            f"and must be reported as that; {suggested}."
        )


def _trim_weights(_: Reason, study: Study) -> Iterator[str]:
    if study.sample_weights:
        yield f"If {study.sample_weights!r} has a few extreme weights, trim them under [caps]."
    if study.horizon is not None:
        yield "If most patients are censored before the horizon, take a shorter one."


def _install_extra(why: Reason, _: Study) -> Iterator[str]:
    if why.names in EXTRAS:
        yield f"For this one, `pip install 'flower-tfl[{why.names[0]}]'` is enough."


def _upgrade(_: Reason, study: Study) -> Iterator[str]:
    """A site of an older release declines a study with keys that it does not know."""
    newest = format_4_keys(study)
    newer = newer_keys(study)
    if newest:
        yield (
            f"The study uses {quoted(newest)} in a form that is new in version 0.4.0, so an "
            "older flower-tfl there needs an upgrade."
        )
    elif newer:
        yield f"The study uses {quoted(newer)}, so an older flower-tfl there needs an upgrade."


ADVICE: dict[str, Callable[[Reason, Study], Iterator[str]]] = {
    "check_eligibility": _check_eligibility,
    "fewer_terms": _fewer_terms,
    "arms_set_aside": _arms_set_aside,
    "among_those_left": _among_those_left,
    "count_the_censored": _count_the_censored,
    "merge_small_cells": _merge_small_cells,
    "improve_overlap": _improve_overlap,
    "bayesian_bootstrap": _bayesian_bootstrap,
    "drop_modifier": _drop_modifier,
    "cap_outliers": _cap_outliers,
    "trim_weights": _trim_weights,
    "install_extra": _install_extra,
    "upgrade": _upgrade,
}
"""By the names under which the catalogue lists them."""


# Lines to put in the study


def lines_for_penalised(study: Study) -> str:
    """Every line of the study that must change, for partial answers to count."""
    needed = {"adjustment": "penalised", "exchange": "summary"}
    lines = [f'{key} = "{value}"' for key, value in needed.items() if getattr(study, key) != value]
    return " and ".join(lines + _adaptive_lines(study))


def lines_for_adaptive(study: Study) -> str:
    """Every line of the study that must change, for fed_adaptive to give the answer."""
    return " and ".join(_adaptive_lines(study))


def _adaptive_lines(study: Study) -> list[str]:
    lines = []
    if study.primary != "fed_adaptive":
        lines.append('primary = "fed_adaptive"')
    if "fed_adaptive" not in study.estimators:
        lines.append(f"estimators = {json.dumps([*study.estimators, 'fed_adaptive'])}")
    return lines


def _leave_out_of_tilting(why: Reason, study: Study) -> Iterator[str]:
    """One tilting model for all of a site's reasons together."""
    columns = [column for single in why.each for column in _columns_to_untilt(single, study)]
    columns = list(dict.fromkeys(columns))
    if not columns:
        return
    way = f"leave {quoted(columns, len(columns))} out of 'models.tilting'"
    if study.models.tilting is None:
        kept = [_in_a_formula(name) for name in study.adjusters if name not in columns]
        formula = " + ".join(kept) or "1"
        way += f" (tilting = {json.dumps(formula, ensure_ascii=False)})"
    yield f"If the data are right, you can {way}, which leaves it to the outcome model."


def _columns_to_untilt(why: Reason, study: Study) -> list[str]:
    """The reason's columns that tilting can do without, since every outcome model has them."""
    allowed = _declared(why, study).untilt
    if allowed is None:
        return []
    columns = columns_behind(why.names, study)
    if allowed == "categorical":
        columns = [column for column in columns if column in study.levels]
    outcome_models = [study.model("outcome", site) for site in (None, *study.sites)]
    return [
        column
        for column in columns
        if column in study.model("tilting").variables
        and column not in study.effect_modifiers
        and all(column in model.variables for model in outcome_models)
    ]


def _in_a_formula(column: str) -> str:
    return column if column.isidentifier() else f"`{column.replace('`', '``')}`"


def _can_merge(column: str, study: Study) -> bool:
    """Whether two levels would be left after a merge."""
    return len(study.levels.get(column, ())) > 2


def _how_to_merge(names: Sequence[str], study: Study) -> str:
    """The rest of a sentence. `names` are cells or design columns, such as `stage[IV]`."""
    text = "merge those levels with others, once for all sites, under [codes] in the study."
    examples = [
        _example_of_merging(column, names, study) for column in columns_behind(names, study)
    ]
    lines = ". And put ".join(filter(None, examples))
    if not lines:
        return text
    return f"{text} For example, if they are clinically alike, put {lines}."


def _example_of_merging(column: str, names: Sequence[str], study: Study) -> str:
    """The lines that merge a column's rare levels with their nearest neighbour; empty if none."""
    levels = study.levels.get(column, ())
    named = {level for name in names for level in _levels_in(name, column, levels)}
    rare = [level for level in levels if level in named]
    common = [level for level in levels if level not in named]
    if not rare or len(common) < 2:
        return ""
    nearest = min(common, key=lambda level: abs(levels.index(level) - levels.index(rare[0])))
    joined = [level for level in levels if level in (nearest, *rare)]
    new_level = " or ".join(joined) if len(joined) <= 3 else f"{nearest} and others"

    earlier_codes = [code for code, level in study.codes.get(column, {}).items() if level in joined]
    codes = dict.fromkeys([*earlier_codes, *joined], toml_text(new_level))
    new_levels = dict.fromkeys(new_level if level in joined else level for level in levels)
    if len(new_levels) > MOST_LEVELS_LISTED:
        levels_line = f"{toml_text(new_level)} in their place"
    else:
        levels_line = f"{toml_key(column)} = [{', '.join(map(toml_text, new_levels))}]"
    return f"{in_one_line(column, codes)}; and under [levels]: {levels_line}"


def _levels_in(name: str, column: str, levels: Sequence[str]) -> list[str]:
    """The levels of a column that a name such as `arm[1]:stage[IV]` involves."""
    return [level for level in levels if f":{column}[{level}]:" in f":{name}:"]
