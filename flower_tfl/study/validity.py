"""Whether a study's keys fit each other.

`check_study` runs every check. Each of those yields a sentence for each problem that it finds.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from flower_tfl import limits
from flower_tfl.errors import Problems, close_matches, counted, quoted
from flower_tfl.study.design import ROLES, SITE_ROLES, Role
from flower_tfl.study.eligibility import eligible_levels, names_values, unknown_levels
from flower_tfl.study.estimator_table import PIPELINES, RECIPES
from flower_tfl.study.formula import Factor
from flower_tfl.study.keys import StudyKeys
from flower_tfl.study.outcomes import KINDS, follow_up_kind, kind_name
from flower_tfl.study.settings import at, misplaced, tidy_text

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


def check_study(study: StudyKeys) -> None:
    """Raise one InputError with every problem, but for those that may follow from another."""
    problems = Problems()
    problems.add(*_check_roles(study))
    problems.add(*_check_levels(study))
    columns_are_sound = not problems.texts

    for check in (
        _check_numeric_columns,
        _check_outcome,
        _check_choices,
        _check_private,
        _check_eligibility,
        _check_codes,
        _check_population,
    ):
        problems.add(*check(study))

    model_problems = _check_models(study, columns_are_sound)
    problems.add(*model_problems)
    if columns_are_sound and not model_problems:
        problems.add(*_check_modifiers(study))
    problems.refuse()


# Whom the study is about: `eligibility`, `codes` and `population`.


def _check_eligibility(study: StudyKeys) -> Iterator[str]:
    for column in study.eligibility:
        key = f"key 'eligibility.{column}'"
        if column in (study.outcome, study.time):
            yield (
                f"{key} would select patients by their outcome, and bias the result. Remove it: "
                "eligibility is what was known before treatment."
            )
        elif column in study.levels or column == study.treatment:
            yield from _check_levels_left(study, column, key)


def _check_levels_left(study: StudyKeys, column: str, key: str) -> Iterator[str]:
    """A criterion on a categorical column must name real levels, and leave enough of them."""
    criterion = study.eligibility[column]
    levels = study.levels_of(column)
    codes = study.codes.get(column, {})
    left = eligible_levels(criterion, levels, codes)
    unknown = unknown_levels(criterion, levels, codes)
    if unknown:
        yield (
            f"{key} lists {quoted(unknown)}, not among that column's levels "
            f"{quoted(levels, 12)}. Correct it, or list it under [levels]."
        )
    elif not left:
        yield (
            f"{key} keeps none of that column's levels {quoted(levels, 12)}. List those to keep, "
            "as in { in = [...] }."
        )
    elif len(left) == 1 and column == study.treatment:
        yield f"{key} keeps one arm, which leaves nothing to compare. List two or more."
    elif len(left) == 1 and column in study.adjusters:
        yield (
            f"{key} keeps one level, so the column no longer varies. Take it out of "
            "'covariates', 'modifiers' and any formula."
        )


def _check_codes(study: StudyKeys) -> Iterator[str]:
    """What `codes` turns a column's values into must be numbers, or else that column's levels."""
    blank = ("", "NA", *study.missing_values)
    for column, codes in study.codes.items():
        key = f"key 'codes.{column}'"
        named = [*study.variables, *study.eligibility]
        meanings = [meaning for meaning in dict.fromkeys(codes.values()) if meaning not in blank]
        is_criterion = column in study.eligibility and (
            column in study.levels or names_values(study.eligibility[column])
        )
        if column not in named:
            yield f"{key} is not a column that the study uses. {close_matches(column, named)}"
        elif column not in study.levels:
            words = [meaning for meaning in meanings if not _NUMBER.fullmatch(meaning)]
            if words and (column in study.variables or not is_criterion):
                yield (
                    f"{key} gives {quoted(words)}, and that column holds numbers. List its levels "
                    'under [levels], or give a number, or "NA" for a missing value.'
                )
        elif column in study.variables:
            levels = study.levels[column]
            unknown = [
                meaning for meaning in meanings if meaning not in levels and not is_criterion
            ]
            emptied = [level for level in levels if level in codes and level not in meanings]
            if unknown or emptied:
                merged = dict.fromkeys([*(codes.get(level, level) for level in levels), *unknown])
                yield (
                    f"{key} changes that column's levels. Under [levels], list them as they are "
                    f"afterwards: {quoted([level for level in merged if level not in blank], 40)}."
                )


def _check_population(study: StudyKeys) -> Iterator[str]:
    """A population other than everyone needs two arms, and the target's treatments."""
    if study.population == "all":
        return
    key = f'population = "{study.population}"'
    if len(study.levels_of(study.treatment)) > 2:
        yield f"{key} needs two arms. Remove it, or keep two arms under [eligibility]."
    if study.target_data == "covariates":
        yield f'{key} needs the target\'s treatment, and target_data is "covariates". Remove one.'
    if study.exchange == "private":
        yield (
            f"{key} is not supported by the private exchange, where one patient would change the "
            'weight of every other. Remove it, or use exchange = "summary", which has no formal '
            "guarantee."
        )


# The choice of method.


def _check_choices(study: StudyKeys) -> Iterator[str]:
    """The estimators, labels, adjustment and exchange must suit each other."""
    if not RECIPES[study.primary].can_be_primary:
        yield (
            f"key 'primary' is {study.primary!r}, whose intervals are too narrow wherever sites "
            f"differ. Choose 'fed_adaptive' or 'fed_bs'; {study.primary} is still reported."
        )
    elif study.primary not in study.estimators and study.exchange != "private":
        yield (
            f"key 'primary' is {study.primary!r}, which is not among 'estimators'. Add it there."
        )
    for column in study.labels:
        if column not in study.columns:
            hint = close_matches(column, study.columns)
            yield f"key 'labels.{column}' is not one of the study's columns. {hint}"
    if twice := repeated(study.labels.get(column, column) for column in study.columns):
        yield f"key 'labels' calls two columns {quoted(twice)}. Tell them apart."
    if study.target_data == "covariates" and not study.adjusters:
        yield "with target_data = \"covariates\", list some under 'covariates'."
    if study.is_penalised and study.exchange == "replicates":
        key = f'adjustment = "{study.adjustment}"'
        yield f'{key} needs exchange = "summary". Add that key, or remove this.'
    if study.shared_bias and "fed_adaptive" not in study.estimators:
        yield "key 'shared_bias' is for fed_adaptive. Add that to 'estimators'."


def _check_private(study: StudyKeys) -> Iterator[str]:
    """The private exchange needs `epsilon` and bounded columns, and supports fewer features."""
    if study.exchange != "private":
        if study.epsilon is not None:
            yield "key 'epsilon' is for exchange = \"private\". Set that, or remove the key."
        return
    opening = 'exchange = "private"'
    if study.epsilon is None:
        yield (
            f"{opening} needs the key 'epsilon': what each site spends on this study, such as 1. "
            "A site's whole budget is 4 unless it says otherwise."
        )
    named = dict.fromkeys([*study.estimators, study.primary])
    barred = [name for name in named if name not in PIPELINES["private", "glm"].estimators]
    if barred:
        yield f"{opening} cannot give {quoted(barred)}. Remove the keys 'primary' and 'estimators'."
    elif study.primary not in study.estimators or not study.needs_outcome_models:
        yield (
            f"with {opening}, 'estimators' must hold the primary, and fed_adaptive or "
            "fed_transport. Remove that key."
        )
    if study.adjustment == "learnt":
        yield (
            f'{opening} fits from noisy sums, and no learner can. Set adjustment = "penalised"; or '
            'use exchange = "summary", which has no formal guarantee.'
        )
    if study.describe:
        yield f"{opening} sends no exact figure, so it does not support 'describe'. Remove that."
    if study.selection.rule == "each":
        yield f"{opening} tests no source. Remove the key 'selection.rule'."
    keys = ("time", "sample_weights", "missing_outcome", "missing_covariates")
    used = [key for key in keys if getattr(study, key) is not None]
    if used:
        yield (
            f"{opening} does not support {quoted(used)}: it takes binary, continuous and count "
            'outcomes, from complete and unweighted rows. Such a study needs exchange = "summary", '
            "which has no formal guarantee."
        )
    outcome = [study.outcome] if study.family in ("continuous", "count") else []
    amounts = [name for name in (*outcome, *study.adjusters) if name not in study.levels]
    unbounded = [name for name in amounts if not _has_finite_caps(study, name)]
    if unbounded:
        yield (
            f"{opening} needs [levels] or finite [caps] for {quoted(unbounded, 40)}, such as "
            "age = [18, 100], or [0, 1] for a flag. The study is public, so take them from what is "
            "known beforehand, and not from the data."
        )


def _has_finite_caps(study: StudyKeys, column: str) -> bool:
    return column in study.caps and max(map(abs, study.caps[column])) < limits.MAGNITUDE


# The columns and their roles.


def _check_modifiers(study: StudyKeys) -> Iterator[str]:
    if study.missing_covariates and not study.may_lack:
        yield (
            "key 'missing_covariates' is for covariates that are not modifiers, and this study "
            'has none. Remove it; missing = "drop" leaves out rows that lack a modifier.'
        )
    for column in study.subgroups:
        if column not in study.effect_modifiers:
            hint = close_matches(column, study.effect_modifiers) or "List it under 'modifiers'."
            yield f"key 'subgroups.{column}' is not a modifier. {hint}"


def _check_roles(study: StudyKeys) -> Iterator[str]:
    """No column may be listed twice, or have two roles."""
    for key in ("covariates", "modifiers", "estimators"):
        if twice := repeated(getattr(study, key)):
            yield f"key {key!r} lists {quoted(twice)} twice. List each once."
    if twice := repeated(map(tidy_text, study.variables)):
        yield (
            f"column {quoted(twice)} has two roles among 'outcome', 'treatment', "
            "'covariates', 'time' and 'sample_weights'. Give it one."
        )
    if study.bootstrap.cluster in (study.outcome, study.treatment):
        yield (
            "key 'bootstrap.cluster' names the outcome or the treatment. Name the column "
            "that says which hospital or family a row belongs to."
        )


def _check_levels(study: StudyKeys) -> Iterator[str]:
    """Only the gravest problem with each column's levels."""
    for column, labels in study.levels.items():
        yield from islice(_check_column_levels(study, column, labels), 1)


def _check_column_levels(study: StudyKeys, column: str, labels: tuple[str, ...]) -> Iterator[str]:
    """The problems with one column's levels, the gravest first."""
    key = f"key 'levels.{column}'"
    if column not in (*study.variables, *study.eligibility):
        if column in ("covariates", "modifiers", "missing_values", "estimators"):
            yield misplaced(f"levels.{column}")
        hint = close_matches(column, study.variables)
        yield f"{key} is not the outcome, the treatment or a covariate. {hint}"
    if column in (study.time, study.sample_weights):
        yield f"{key} is for a column of numbers. Remove it."
    if column == study.outcome and study.family not in ("binary", "survival"):
        yield (
            f"{key} is for a {study.family} outcome, a number. Remove it or, for an event, "
            'set family = "binary".'
        )
    if column == study.treatment:
        most = limits.ARMS
        first = "the control arm"
    else:
        most = 2
        first = "no event"
    if column == study.outcome and study.family == "survival":
        most = limits.LEVELS
        first = "censored"
    if column in (study.treatment, study.outcome) and not 2 <= len(labels) <= most:
        wanted = f"two to {most}" if most > 2 else "two"
        yield (
            f"{key} lists {counted(len(labels), 'level')}. List {wanted}, "
            f"{first} first. A site file can map further values to those under [codes]."
        )
    if not 2 <= len(labels) <= limits.LEVELS:
        yield (
            f"{key} lists {counted(len(labels), 'level')}. List at least 2, and no more "
            f"than the limit of {limits.LEVELS}."
        )
    if not all(0 < len(label) <= limits.NAME_LENGTH for label in labels):
        yield f"{key} has a blank or very long level. Blank cells are missing."
    if twice := repeated(labels):
        yield f"{key} lists {quoted(twice)} twice. List each level once."


def _check_outcome(study: StudyKeys) -> Iterator[str]:
    """The outcome must have the keys that its family needs, and no others."""
    survival = study.family == "survival"
    needed = {"time": "the column of follow-up time", "horizon": "a time, in that column's units"}
    for key, meaning in needed.items():
        if survival and getattr(study, key) is None:
            yield f'key {key!r} is missing, and family = "survival" needs it: {meaning}.'
    if not survival and (study.horizon is not None or study.measure != "risk"):
        key = "measure" if study.horizon is None else "horizon"
        yield f'key {key!r} is for family = "survival". Set that, or remove the key.'
    if study.time is not None and study.family in ("binary", "continuous"):
        yield (
            f"key 'time' does not suit a {study.family} outcome. For time to an event set family = "
            '"survival", and for events per person-time family = "count".'
        )
    elif study.missing_outcome and study.time is not None:
        remedy = (
            "Give such a patient as censored at the last time seen." if survival else "Remove it."
        )
        yield f"key 'missing_outcome' does not go with 'time'. {remedy}"
    formulas = [study.models.follow_up, *(models.follow_up for models in study.sites.values())]
    if follow_up_kind(study) is None and any(formula is not None for formula in formulas):
        yield (
            "the model 'follow_up' is for survival, a rate, or missing_outcome = \"weight\". This "
            "study has none of those, so remove it."
        )
    kind = KINDS[kind_name(vars(study))]
    suited = [*kind.ratios, "identity"]
    if study.link not in (None, *suited):
        yield (
            f"key 'link' is {study.link!r}, which does not suit a {kind.mean}. Choose among "
            f"{quoted(suited)}."
        )


def _check_numeric_columns(study: StudyKeys) -> Iterator[str]:
    """`ranges`, `caps` and `subgroups` are only for the study's columns of numbers."""
    coded = {*study.levels, study.treatment}
    if study.family in ("binary", "survival"):
        coded.add(study.outcome)
    for table in ("ranges", "caps", "subgroups"):
        for column in getattr(study, table):
            key = f"key '{table}.{column}'"
            if column not in study.variables:
                hint = close_matches(
                    column, [name for name in study.variables if name not in coded]
                )
                yield f"{key} is not the outcome or a covariate. {hint}"
            elif column in coded:
                yield f"{key} is for a categorical column. Remove it."
    for column, (low, high) in study.caps.items():
        if column == study.outcome and study.family == "count" and (low % 1 or high % 1):
            yield f"key 'caps.{column}' is for a count. Give whole numbers."


# The formulas.


def _check_models(study: StudyKeys, columns_are_sound: bool) -> list[str]:
    """The problems with the study's formulas, and with each site's own."""
    problems = Problems()
    shared = [(f"models.{role}", role, None) for role in ROLES]
    by_site = [(f"sites.{site}.{role}", role, site) for site in study.sites for role in SITE_ROLES]
    for key, role, site in (*shared, *by_site):
        formula = getattr(study.models if site is None else study.sites[site], role)
        if formula is None and (problems.texts or not columns_are_sound):
            continue  # a default model has no faults but those of its parts
        with problems.noted(), at(f"key {key!r}"):
            faults = [f"key {key!r}: {text}" for text in _check_model(study, role, site)]
            problems.add(*faults)
            if columns_are_sound and not problems.texts:
                study.model(role, site)  # which refuses too many columns
    return list(problems.texts)


def _check_model(study: StudyKeys, role: Role, site: str | None) -> Iterator[str]:
    """A formula may use only the columns that suit its role, and transform only numbers."""
    factors = [factor for term in study.terms(role, site) for factor in term]
    allowed = list(study.adjusters)
    if role not in ("propensity", "tilting"):
        allowed.append(study.treatment)
    for factor in dict.fromkeys(factors):
        name = factor.column
        if name in (study.outcome, study.treatment, study.time) and name not in allowed:
            yield f"{name!r} cannot be in the {role} model. Take it out."
        elif name not in allowed:
            yield (
                f"{quoted([name])} is not among the covariates. Correct it or, if it was known "
                f"before treatment, add it to 'covariates'. {close_matches(name, allowed)}"
            )
        elif not factor.is_plain and (name in study.levels or name == study.treatment):
            yield f"{factor.label} transforms a categorical column. Use {name!r}."
    if role == "structural" and Factor(study.treatment) not in factors:
        yield f"the treatment {study.treatment!r} is not in the model. Add it."


def repeated(names: Iterable[str]) -> list[str]:
    """The names that occur more than once."""
    return [name for name, count in Counter(names).items() if count > 1]
