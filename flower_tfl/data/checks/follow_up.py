"""Times to an event that are coded in reverse, in other units, or cut into intervals."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from flower_tfl.data.checks.problems import Problem, in_one_line, toml_key, toml_text
from flower_tfl.data.readers.raw import names_a_patient
from flower_tfl.data.table import Detail, Note, Table, note, tally
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.study.formula import number_text
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import Layout

# Notes on a time to event that is coded in reverse, counted in other units, or cut short.


_NO_EVENT = re.compile(r"cnsr|censored|censurad[oa]|zensiert|alive|survived|survivor|eventfree")
_EITHER_WAY = re.compile(r"cens|censor|censoring|censure|censura")
_OPPOSITE = {"0": "1", "false": "true", "no": "yes", "n": "y"}


def _words(name: str) -> list[str]:
    """The words of a column's name, and its last two joined. None at all if it is negated."""
    words = re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).casefold())
    return [] if {"not", "non", "un"} & set(words) else [*words, "".join(words[-2:])]


def says_censored(name: str) -> bool:
    """Whether by its name a column is 1 for no event: CDISC's CNSR, `censored`, `alive`."""
    return any(_NO_EVENT.fullmatch(word) or word.endswith("cnsr") for word in _words(name))


def may_say_censored(name: str) -> bool:
    """`cens` and `censor` are used both ways round."""
    return says_censored(name) or any(map(_EITHER_WAY.fullmatch, _words(name)))


def reversed_status(study: Study, layout: Layout) -> Iterator[Note]:
    """A note if the outcome is named like a censoring indicator, and read the other way round."""
    outcome = study.outcome
    local_name = layout.columns.get(outcome, outcome)
    first = study.levels_of(outcome)[0]
    if study.family != "survival" or outcome not in study.variables or outcome in layout.codes:
        return
    declared = outcome in study.levels and local_name == outcome
    suspect = says_censored(local_name) if declared else may_say_censored(local_name)
    if not suspect or first.casefold() not in _OPPOSITE:
        return
    second = study.levels_of(outcome)[1]
    if local_name == outcome or may_say_censored(outcome):
        levels = f"{toml_key(outcome)} = [{toml_text(second)}, {toml_text(first)}]"
        remedy = f"put {levels} under [levels] in the study, censored first"
    else:
        swap = {first: toml_text(second), second: toml_text(first)}
        remedy = f"swap them in the site file, {in_one_line(outcome, swap)}"
    if says_censored(local_name) or local_name != outcome:
        otherwise = "rename the column"
    else:
        otherwise = "list its levels in the present order"
    yield note(
        f"Column {local_name!r} is named like a censoring indicator, but {second!r} is read as the "
        f"event and {first!r} as censored. If {first!r} is the event, as in CDISC's CNSR, the "
        f"result is the risk of being censored: {remedy}. If it is read correctly, {otherwise}."
    )


def tiny_horizon(study: Study, table: Table) -> Iterator[Note]:
    """A note if nearly all events come long after the horizon, as when the units differ.

    An early horizon is sound where the events come early too, as after a stroke.
    """
    if study.horizon is None or study.time not in table.columns or table.rows < 20:
        return
    time = table.columns[str(study.time)]
    event = table.columns[study.outcome] > 0
    median = float(np.median(time))
    early = (time[event] <= study.horizon).sum()
    if median >= 10 * study.horizon and early <= 0.1 * event.sum():
        yield note(
            f"The horizon, {number_text(study.horizon)}, is tiny compared with the times in "
            f"column {study.time!r}",
            Detail(f" (median {median:.6g})"),
            ", and nearly all events come after it. Check that the times are in the horizon's "
            "units, such as days or months, at every site.",
        )


def censored_just_short(study: Study, table: Table) -> Iterator[Note]:
    """A note if many patients are censored just before the horizon.

    That happens where follow-up ends after 365 days, and the horizon is a year of 365.25.
    """
    if study.horizon is None or study.time not in table.columns:
        return
    time = table.columns[str(study.time)]
    censored = table.columns[study.outcome] == 0
    short = time[censored & (time >= 0.95 * study.horizon) & (time < study.horizon)]
    if len(short) >= 10 and len(short) > (time >= study.horizon).sum():
        step = 10.0 ** (math.floor(math.log10(0.95 * study.horizon)) - 2)
        horizon = f"{math.floor(np.quantile(short, 0.1) / step + 1e-9) * step:.12g}"
        yield note(
            "Most patients who come near the horizon without an event are censored just before "
            "the horizon (",
            tally(len(short)),
            "), so the few who reach it get very large censoring weights, and intervals are far "
            f"too wide. If follow-up was meant to end there, set horizon = {horizon} instead.",
        )


# Follow-up that is cut into a row for each interval (start–stop format), or that starts late.
#
# Every row is taken as a patient followed from time 0, so both give wrong risks.


ONE_ROW = (
    "Give one row per patient: the treatment and covariates at the start, the time from then to "
    "the first event or to censoring, and the status at that time."
)

LEAST_EXPECTED = 15
"""Rows that would break the pattern if they were different patients'. Fewer are no evidence."""

_UNIT = "(?:t|time|days?|weeks?|months?|years?|age)?"
_START = re.compile(rf"{_UNIT}(?:start|entry|enter|begin)(?:at)?{_UNIT}|t0|time0")


def start_column(study: Study, header: Sequence[str]) -> str | None:
    """A column that is named like the start of a row's time at risk."""
    if study.family != "survival" or study.time not in study.variables:
        return None
    names = (name for name in header if _START.fullmatch(re.sub(r"[\W_]", "", name).casefold()))
    return next((name for name in names if name.strip() not in study.columns), None)


def interval_rows(study: Study, table: Table, start: Floats | None) -> Problem | None:
    """The problem, if the table seems to have a row for each interval of follow-up."""
    if study.family != "survival" or study.time not in table.columns or table.rows < 10:
        return None
    time = table.columns[str(study.time)]
    event = table.columns[study.outcome] > 0
    for name, group in _groupings(study, table):
        if group.max() + 1 == table.rows:
            continue
        if start is not None and _is_chained(group, start, time):
            sign = "each row starts where another stops"
        elif _only_last(group, time, event) or (
            _lists_patients(name, group) and _only_last(group, None, event)
        ):
            sign = "only the last row ever has an event"
        elif _only_last(group, time, ~event):
            sign = "only the last row is ever censored, as with recurrent events"
        else:
            continue
        rows = f"the same {name!r}" if name else "the same covariates"
        detail = (
            "it seems to have a row for each interval of follow-up (start–stop format): among "
            f"rows with {rows}, {sign}. Each row would count as a patient, so the risks would be "
            f"wrong however the rows are resampled. {ONE_ROW}"
        )
        return Problem("interval_rows", str(study.time), detail)
    return None


def delayed_entry(name: str, start: Floats, time: Floats) -> Iterator[Note]:
    """A note if the column `name`, with the values `start`, looks like times of entry."""
    known = ~np.isnan(start)
    start = start[known]
    time = time[known]
    if (start > 0).any() and (start >= 0).all() and (start <= time).mean() >= 0.99:
        yield note(
            f"Column {name!r} looks like the time at which each row enters follow-up, and is not "
            "used: every row counts as a patient at risk from time 0. Delayed entry (left "
            f"truncation) and start–stop rows are not supported. {ONE_ROW}"
        )


def _groupings(study: Study, table: Table) -> Iterator[tuple[str, Integers]]:
    """Ways in which rows may belong to one patient: the column that says so, and their numbers."""
    for name, values in table.identifiers.items():
        if (np.diff(np.sort(values)) == 0).any():
            yield name, np.unique(values, return_inverse=True, equal_nan=False)[1]
    if table.cluster is not None:
        yield str(study.bootstrap.cluster), table.cluster
    new = np.zeros(table.rows, dtype=bool)
    for column in (study.treatment, *study.adjusters):
        new[1:] |= _changes(table.columns[column])
    if new.mean() < 0.9:
        yield "", np.cumsum(new)


def _changes(values: Floats) -> Mask:
    """Whether each value differs from the one before. Two missing values are the same."""
    later = values[1:]
    earlier = values[:-1]
    return np.asarray((later != earlier) & ~(np.isnan(later) & np.isnan(earlier)))


def _is_chained(group: Integers, start: Floats, stop: Floats) -> bool:
    """Whether in each group a row starts where another stops. `stop` may also be a length."""
    order = np.lexsort((start, group))
    follows = np.diff(group[order]) == 0
    begins = start[order][1:][follows]
    before = order[:-1][follows]
    moves_on = begins > start[before]
    joined = np.isclose(begins, stop[before]) | np.isclose(begins, (start + stop)[before])
    return bool(len(begins) >= 5 and (joined & moves_on).mean() >= 0.9)


def _only_last(group: Integers, time: Floats | None, marked: Mask) -> bool:
    """Whether marked rows come last in their groups, by time or in the file, far beyond chance."""
    if np.count_nonzero(np.bincount(group[marked])) < 0.95 * marked.sum():
        return False  # groups with several settle it, and a large site is spared the sorting
    size = np.bincount(group)[group]
    if time is None:
        time = np.arange(len(group), dtype=float)
        chance = 1 / size[marked]
    else:
        earlier = np.searchsorted(np.sort(time), time[marked]) / len(time)
        chance = earlier ** (size[marked] - 1)
    latest = np.full(group.max() + 1, -np.inf)
    np.maximum.at(latest, group, time)
    last = time == latest[group]
    last &= np.bincount(group, last)[group] == 1
    expected = float((1 - chance).sum())
    return expected >= LEAST_EXPECTED and int((marked & ~last).sum()) <= 0.05 * expected


def _lists_patients(name: str, group: Integers) -> bool:
    """Whether a column identifies patients, who have differing numbers of rows.

    The file's order is evidence only then: wards, or pairs of eyes, may be sorted by status.
    """
    return names_a_patient(name) and len(np.unique(np.bincount(group))) > 2
