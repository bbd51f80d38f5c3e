"""Whether `eligibility`, `codes` and `population` fit a study's other keys."""

import re
from collections.abc import Iterator

from flower_tfl.errors import close_matches, quoted
from flower_tfl.study.eligibility import eligible_levels, names_values, unknown_levels
from flower_tfl.study.keys import StudyKeys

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
        key, named = f"key 'codes.{column}'", [*study.variables, *study.eligibility]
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
