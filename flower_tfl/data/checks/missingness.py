"""What to say of a column's missing values. No way out selects patients by their outcome."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from flower_tfl.data.checks.code_lines import in_one_line
from flower_tfl.data.checks.column import Column
from flower_tfl.data.checks.problems import Problem
from flower_tfl.data.checks.tick_boxes import LEAST_ROWS, TickBox
from flower_tfl.data.readers.raw import RawTable
from flower_tfl.data.table import Detail, Note, note
from flower_tfl.errors import counted
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.study.plan import Study

SIGNIFICANCE = 1e-5
"""The p-value, by Fisher's exact test, below which missingness depends on the outcome."""

NOTABLE, DECISIVE = 1.25, 4
"""Factors by which a complete-case analysis would change the odds of the outcome."""


@dataclass(frozen=True)
class Dependence:
    """A column is missing in `lacking` of the `size` patients of a `group`, and in `others`."""

    group: str
    lacking: int
    size: int
    others: int
    rest: int
    decisive: bool

    def in_words(self, own: str) -> tuple[str | Detail, ...]:
        if self.lacking == self.size:
            share = f"for every {self.group}"
        else:
            share = f"far more often for a {self.group}"
        counts = f" ({self.lacking:,} of {self.size:,}, against {self.others:,} of {self.rest:,})"
        # A published note does not say "every": that would tell the outcome of all who are left.
        return f"{own!r} is missing ", Detail(share + counts, "according to the outcome")


def kept_if_missing(study: Study) -> list[str]:
    """The columns whose missing values stay in the table, as NaN."""
    return [study.outcome, *study.may_lack] if study.missing_outcome else list(study.may_lack)


def keys_allowing_missing(study: Study, columns: Iterable[str]) -> dict[str, str]:
    """The keys that let these columns have missing values, keeping patients wherever they can."""
    keys = {}
    for column in columns:
        if column == study.outcome and not study.time:
            keys["missing_outcome"] = "weight"
        elif _can_keep(study, column):
            keys["missing_covariates"] = "indicator"
        else:
            keys["missing"] = "drop"
    return {key: value for key, value in keys.items() if getattr(study, key) != value}


def of_missing(
    study: Study, column: str, own: str, rows: Mask, columns: Mapping[str, Column], raw: RawTable
) -> Problem | Note | None:
    """`rows` lack a value of the column, which the site calls `own`."""
    kept = column in kept_if_missing(study)
    allowed = kept or study.missing == "drop"
    if rows.all():
        return None if allowed else Problem("bad_values", column, _empty(study, column, own))
    count = f"{counted(int(rows.sum()), 'missing value')} (first at {raw.where(rows)})"
    if column in columns and (box := columns[column].tick_box):
        if allowed and not box.certain and not columns[column].faults:
            by_chance = (~rows).sum() < LEAST_ROWS and rows.mean() <= 0.5
            return None if by_chance else _perhaps_tick_box(column, own, box)
        detail = (
            f"column {own!r} has {count} and never says no, like a tick box. If a blank means "
            "no, read it so under [codes]. "
        )
        if column in (study.outcome, study.treatment) and study.family != "count":
            same = "have the event" if column == study.outcome else "be treated"
            detail += f"Otherwise enter the values: without those rows, everybody would {same}."
        else:
            detail += f"Only if it means unknown: {_ways_out(study, column)}"
        # Of a handful of patients, that code would tell their values.
        code = "blank_for_no" if len(rows) >= LEAST_ROWS else "bad_values"
        return Problem(code, column, detail, box.codes)

    outcome = columns.get(study.outcome)
    found = None
    if outcome is not None and column != study.outcome:
        y = np.nan_to_num(outcome.values) if outcome.tick_box else outcome.values
        found = _dependence(study, column, rows, y)
    if found is None or (kept and not found.decisive):
        if allowed:
            return None
        detail = f"column {own!r} has {count}. {_ways_out(study, column)}"
        return Problem("missing_values", column, detail)
    return _of_dependence(study, column, own, found, raw.where(rows))


def _of_dependence(
    study: Study, column: str, own: str, found: Dependence, where: str
) -> Problem | Note:
    remedy = _by_outcome_remedy(study, column)
    if column in kept_if_missing(study):
        harm = (
            ". Its missing indicator then adjusts for the outcome itself, which biases the effect"
        )
        return note("Column ", *found.in_words(own), f"{harm}. {remedy}")
    who = "every such patient" if found.lacking == found.size else "them"
    if study.missing == "drop" and not found.decisive:
        harm = ", so dropping those rows selects patients by their outcome, and may bias the effect"
        return note("Column ", *found.in_words(own), f"{harm}. {remedy}")
    if not found.decisive and _can_keep(study, column):
        remedy += ' With missing_covariates = "indicator", the patients stay.'
    detail = (
        f"column {note(*found.in_words(own)).text}, first at {where}. Dropping {who} would select "
        f"patients by their outcome, and bias the result. {remedy}"
    )
    return Problem("missing_by_outcome", column, detail)


def _by_outcome_remedy(study: Study, column: str) -> str:
    if column == study.time:
        return (
            "Give every patient a time: to the event or, without one, to the last contact or the "
            "end of follow-up."
        )
    if column in study.adjusters:
        return (
            "Enter the values as they were before treatment, or take the column out of the study."
        )
    return "Enter the values."


def _perhaps_tick_box(column: str, own: str, box: TickBox) -> Note:
    return note(
        f"Column {own!r} ",
        Detail("has blanks and never says no, like a tick box", "may be a tick box"),
        ". Its blanks are taken as unknown. If they mean no, say so in the site file",
        Detail(f", {in_one_line(column, box.codes)}", ", under [codes]"),
        ".",
    )


def _can_keep(study: Study, column: str) -> bool:
    return column in study.model_copy(update={"missing_covariates": "indicator"}).may_lack


def _empty(study: Study, column: str, own: str) -> str:
    detail = f"column {own!r} has no value in any row. Export it again, with its values."
    if _can_keep(study, column):
        return f'{detail} With missing_covariates = "indicator", a site can do without it.'
    return detail


def _ways_out(study: Study, column: str) -> str:
    enter = "Enter them if they are known"
    if column == study.outcome and not study.time:
        return (
            f'{enter}, or set missing_outcome = "weight" in the study: the observed outcomes then '
            "get inverse probability weights."
        )
    if column in (study.outcome, study.time):
        lost = "is censored at" if study.family == "survival" else "counts up to"
        return (
            f"{enter}: a patient who was lost to follow-up {lost} the last time seen. Leaving "
            'rows out, with missing = "drop", is valid only if missingness is unrelated to the '
            "outcome."
        )
    drop = f'{enter}, or set missing = "drop" in the study to leave such rows out.'
    if _can_keep(study, column):
        return f'{drop} With missing_covariates = "indicator", they stay.'
    return drop


def _dependence(study: Study, column: str, missing: Mask, y: Floats) -> Dependence | None:
    known, found = ~np.isnan(y), []
    missing = missing[known]
    for group, rows in _outcome_groups(study, y[known]):
        size, rest = int(rows.sum()), int((~rows).sum())
        lacking, others = int((missing & rows).sum()), int((missing & ~rows).sum())
        if not size or not rest or lacking * rest <= others * size:
            continue
        stay, others_stay = 1 - lacking / size, 1 - others / rest
        confined = others <= 0.02 * lacking
        if not confined and others_stay < NOTABLE * stay:
            continue
        by_design = column == study.time and confined and lacking == size >= 3
        if by_design or _p_value(lacking, size, others, rest) < SIGNIFICANCE:
            decisive = others_stay >= DECISIVE * stay or (confined and stay <= 0.8)
            # A measurement's halves also differ in whatever predicts it, which is no fault.
            if study.family == "continuous" and not decisive:
                continue
            decisive = decisive and study.family != "continuous"
            found.append(Dependence(group, lacking, size, others, rest, decisive))
    return max(found, key=lambda one: (one.decisive, one.lacking / one.size), default=None)


def _outcome_groups(study: Study, y: Floats) -> Iterator[tuple[str, Mask]]:
    if not len(y):
        return
    if study.family == "continuous":
        high = y > np.median(y)
        yield "patient with an outcome above the median", high
        yield "patient with an outcome up to the median", ~high
        return
    yield "censored patient" if study.family == "survival" else "patient without an event", y == 0
    yield "patient with an event", y > 0
    if study.family == "survival" and y.max() > 1:
        yield "patient with the event of interest", y == 1
        yield "patient with a competing event", y > 1


def _p_value(lacking: int, size: int, others: int, rest: int) -> float:
    from scipy.stats import hypergeom

    return float(hypergeom.sf(lacking - 1, size + rest, lacking + others, size))
