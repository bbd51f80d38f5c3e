"""Whether a study's keys fit each other."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from flower_tfl import limits
from flower_tfl.errors import Problems, close_matches, counted, quoted
from flower_tfl.study.design import ROLES, SITE_ROLES, Role
from flower_tfl.study.eligibility import eligible_levels, names_values, unknown_levels
from flower_tfl.study.estimator_table import PRIVATE_ESTIMATORS, RECIPES
from flower_tfl.study.formula import Factor
from flower_tfl.study.keys import StudyKeys
from flower_tfl.study.outcomes import KINDS, follow_up_kind, kind_name
from flower_tfl.study.settings import at, misplaced, tidy_text

# Whether `eligibility`, `codes` and `population` fit a study's other keys.


_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


def check_eligibility(study: StudyKeys) -> Iterator[str]:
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
    criterion = study.eligibility[column]
    levels = study.levels_of(column)
    codes = study.codes.get(column, {})
    left = eligible_levels(criterion, levels, codes)
    if unknown := unknown_levels(criterion, levels, codes):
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


def check_codes(study: StudyKeys) -> Iterator[str]:
    blank = ("", "NA", *study.missing_values)
    for column, codes in study.codes.items():
        key = f"key 'codes.{column}'"
        named = [*study.variables, *study.eligibility]
        meanings = [one for one in dict.fromkeys(codes.values()) if one not in blank]
        is_criterion = column in study.eligibility and (
            column in study.levels or names_values(study.eligibility[column])
        )
        if column not in named:
            yield f"{key} is not a column that the study uses. {close_matches(column, named)}"
        elif column not in study.levels:
            words = [one for one in meanings if not _NUMBER.fullmatch(one)]
            if words and (column in study.variables or not is_criterion):
                yield (
                    f"{key} gives {quoted(words)}, and that column holds numbers. List its levels "
                    'under [levels], or give a number, or "NA" for a missing value.'
                )
        elif column in study.variables:
            levels = study.levels[column]
            unknown = [one for one in meanings if one not in levels and not is_criterion]
            emptied = [one for one in levels if one in codes and one not in meanings]
            if unknown or emptied:
                merged = dict.fromkeys([*(codes.get(one, one) for one in levels), *unknown])
                yield (
                    f"{key} changes that column's levels. Under [levels], list them as they are "
                    f"afterwards: {quoted([one for one in merged if one not in blank], 40)}."
                )


def check_population(study: StudyKeys) -> Iterator[str]:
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


def check_study(study: StudyKeys) -> None:
    """Raises one InputError with every problem, but for those that may follow from another."""
    problems = Problems()
    problems.add(*_check_roles(study), *_check_levels(study))
    columns_are_sound = not problems.texts
    problems.add(*_check_numeric_columns(study), *_check_outcome(study), *_check_choices(study))
    problems.add(*_check_private(study), *check_eligibility(study), *check_codes(study))
    problems.add(*check_population(study))
    models = Problems()
    formulas = [(f"models.{role}", role, None) for role in ROLES]
    own = [(f"sites.{site}.{role}", role, site) for site in study.sites for role in SITE_ROLES]
    for key, role, site in (*formulas, *own):
        written = getattr(study.models if site is None else study.sites[site], role)
        if written is None and (models.texts or not columns_are_sound):
            continue  # a default model has no faults but those of its parts
        with models.noted(), at(f"key {key!r}"):
            faults = [f"key {key!r}: {text}" for text in _check_model(study, role, site)]
            models.add(*faults)
            if columns_are_sound and not models.texts:
                study.model(role, site)
    problems.add(*models.texts)
    if columns_are_sound and not models.texts:
        problems.add(*_check_modifiers(study))
    problems.refuse()


def _check_choices(study: StudyKeys) -> Iterator[str]:
    if not RECIPES[study.primary].can_be_primary:
        yield (
            "key 'primary' is 'fed_transport', whose intervals are too narrow wherever sites "
            "differ. Choose 'fed_adaptive' or 'fed_bs'; fed_transport is still reported."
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
    if barred := [name for name in named if name not in PRIVATE_ESTIMATORS]:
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
    if used := [key for key in keys if getattr(study, key) is not None]:
        yield (
            f"{opening} does not support {quoted(used)}: it takes binary, continuous and count "
            'outcomes, from complete and unweighted rows. Such a study needs exchange = "summary", '
            "which has no formal guarantee."
        )
    outcome = [study.outcome] if study.family in ("continuous", "count") else []
    amounts = [name for name in (*outcome, *study.adjusters) if name not in study.levels]
    if loose := [
        name
        for name in amounts
        if max(map(abs, study.caps.get(name, [limits.MAGNITUDE]))) >= limits.MAGNITUDE
    ]:
        yield (
            f"{opening} needs [levels] or finite [caps] for {quoted(loose, 40)}, such as "
            "age = [18, 100], or [0, 1] for a flag. The study is public, so take them from what is "
            "known beforehand, and not from the data."
        )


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
    for column, labels in study.levels.items():
        yield from islice(_check_column_levels(study, column, labels), 1)


def _check_column_levels(study: StudyKeys, column: str, labels: tuple[str, ...]) -> Iterator[str]:
    """The gravest first."""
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
    most, first = (limits.ARMS, "the control arm") if column == study.treatment else (2, "no event")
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
    survival = study.family == "survival"
    for key in ("time", "horizon"):
        if survival and getattr(study, key) is None:
            what = (
                "the column of follow-up time"
                if key == "time"
                else "a time, in that column's units"
            )
            yield f'key {key!r} is missing, and family = "survival" needs it: {what}.'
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
    formulas = [study.models.follow_up, *(own.follow_up for own in study.sites.values())]
    if follow_up_kind(study) is None and any(one is not None for one in formulas):
        yield (
            "the model 'follow_up' is for survival, a rate, or missing_outcome = \"weight\". This "
            "study has none of those, so remove it."
        )
    kind = KINDS[kind_name(vars(study))]
    if study.link not in (None, *(suited := [*kind.ratios, "identity"])):
        yield (
            f"key 'link' is {study.link!r}, which does not suit a {kind.mean}. Choose among "
            f"{quoted(suited)}."
        )


def _check_numeric_columns(study: StudyKeys) -> Iterator[str]:
    coded = {*study.levels, study.treatment}
    if study.family in ("binary", "survival"):
        coded.add(study.outcome)
    for table in ("ranges", "caps", "subgroups"):
        for column in getattr(study, table):
            key = f"key '{table}.{column}'"
            if column not in study.variables:
                hint = close_matches(column, [c for c in study.variables if c not in coded])
                yield f"{key} is not the outcome or a covariate. {hint}"
            elif column in coded:
                yield f"{key} is for a categorical column. Remove it."
    for column, (low, high) in study.caps.items():
        if column == study.outcome and study.family == "count" and (low % 1 or high % 1):
            yield f"key 'caps.{column}' is for a count. Give whole numbers."


def _check_model(study: StudyKeys, role: Role, site: str | None) -> Iterator[str]:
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
    return [name for name, count in Counter(names).items() if count > 1]
