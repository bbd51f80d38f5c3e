"""Notes on data that parse and can hardly be right. Nothing is changed on their account.

The notes come first, and then the search for outliers that one of them rests on.
"""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from flower_tfl import limits
from flower_tfl.data.checks import duplicates
from flower_tfl.data.checks.bad_values import is_binary, shown
from flower_tfl.data.checks.follow_up import ONE_ROW, censored_just_short, tiny_horizon
from flower_tfl.data.checks.problems import toml_key
from flower_tfl.data.table import Detail, Note, Table, note, tally
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.progress import with_progress
from flower_tfl.study.formula import number_text
from flower_tfl.study.plan import Study


def data_warnings(study: Study, table: Table, unit: str, lines: Integers) -> Iterator[Note]:
    """All the notes on one site's table. `lines` says where each of its rows is in its file."""

    def first(rows: Mask) -> str:
        return f"first at {unit} {lines[rows.argmax()]:,}"

    if table.rows < 2:
        return
    for column, all_values in with_progress("Looking for outliers, column", table.columns.items()):
        if column in study.levels or is_binary(study, column):
            continue
        values = all_values[~np.isnan(all_values)] if np.isnan(all_values).any() else all_values
        if len(values) < 2 or column == study.sample_weights:
            continue
        spelling = "" if column == study.outcome else _dates_as_numbers(values)
        if spelling:
            yield note(
                f"Column {column!r} seems to hold dates as numbers ({spelling}), and is analysed "
                "as it stands. If so, write them as 2021-03-31 or give the column a date type, "
                "so that every site reads decimal years."
            )
            continue
        far = _unexplained_outliers(study, column, values)
        if len(far):
            rows = np.isin(all_values, far)
            yield note(
                f"Column {column!r} has extreme values (outliers) in ",
                tally(rows.sum()),
                Detail(f" ({shown(far)}; {first(rows)})"),
                f", which are analysed as they stand. {_outlier_advice(study, column)}",
            )

    yield from tiny_horizon(study, table)
    yield from censored_just_short(study, table)
    if study.sample_weights and duplicates.are_frequencies(table, study.sample_weights):
        yield note(
            f"The sample weights in {study.sample_weights!r} are whole numbers, and look like "
            "counts of identical patients (frequency weights). Each row counts as one sampled "
            "patient, so intervals would be far too wide. If they are counts, each patient needs "
            "a row: repeat every row that many times, and remove 'sample_weights' from the study."
        )

    advice = (
        ". Patients seem to be counted more than once, which makes intervals too narrow. If a "
        f"merge copied rows, remove the copies. {_several_rows_advice(study, table)}"
    )
    if study.exchange == "private":
        advice += (
            " Under the private exchange, name that column as patient_id under [policy] too, or a "
            "patient with several rows is protected less than epsilon says."
        )
    repeated = duplicates.repeated_identifier(table)
    if repeated:
        name, rows = repeated
        where = Detail(f" (column {name!r}, {first(rows)})")
        yield note("An earlier row's identifier is repeated in ", tally(rows.sum()), where, advice)
        return
    copies = duplicates.repeated_rows(table)
    if copies is not None:
        yield note(
            "An earlier row is repeated in all the study's columns in ",
            tally(copies.sum()),
            Detail(f" ({first(copies)})"),
            f", more than chance explains{advice}",
        )


def _outlier_advice(study: Study, column: str) -> str:
    """What to do about outliers. No advice may select patients by their outcome."""
    if column == study.time:
        return (
            "If they stand for no event or for unknown, give the time to the last contact instead. "
            "If they are real, leave them."
        )
    if column == study.outcome:
        unknown = "enter what is known up to the last time seen"
        if not study.time:
            unknown = (
                f'map them to "NA" under [codes.{toml_key(column)}] in the site file, and set '
                'missing_outcome = "weight"'
            )
        return (
            f"If they mean unknown, {unknown}. If they are real, leave them: dropping or capping "
            "patients by their outcome changes the effect."
        )
    return (
        "If they mean unknown, leave them out with [ranges], or with missing_values, which holds "
        'for every column; either needs missing = "drop". If they mean beyond some limit, set '
        "that under [caps]. If they are real, say so with [ranges] that hold them."
    )


def _several_rows_advice(study: Study, table: Table) -> str:
    cluster = "name the column that identifies a patient as cluster under [bootstrap]"
    if table.cluster is not None:
        cluster = "keep each patient's rows within one cluster"
    if study.family == "survival":
        return f"Intervals of one follow-up (start–stop rows) give wrong risks. {ONE_ROW}"
    return (
        "If rows are periods of one follow-up, sum them into one row per patient. If each has a "
        f"treatment and an outcome of its own, {cluster}."
    )


def between_sites(tables: Mapping[str, Table]) -> dict[str, list[Note]]:
    """Notes for the earlier site of each two that share patients."""
    names = list(tables)
    notes = dict[str, list[Note]]()
    for earlier, later, count in duplicates.shared_rows(list(tables.values())):
        notes.setdefault(names[earlier], []).append(
            note(
                f"Site {names[later]!r} has the same values as {names[earlier]!r} in ",
                tally(count),
                ", more than chance explains. Patients seem to be counted twice, which makes "
                "intervals too narrow and the sites too alike. Keep each patient at one site.",
            )
        )
    return notes


def _unexplained_outliers(study: Study, column: str, values: Floats) -> Floats:
    """The distinct outliers that no range or cap accounts for.

    A range or a cap vouches for whatever it holds, on each side that it bounds.
    """
    far = far_values(values)
    if len(far) and column == study.time:
        far = np.array([time for time in far if _is_strange_time(study, time, values)])
    for bounds in (study.ranges, study.caps):
        if len(far) and column in bounds:
            middle = np.median(values[~np.isin(values, far)])
            low, high = bounds[column]
            far = far[np.abs(np.where(far < middle, low, high)) >= limits.MAGNITUDE]
    return far


def _is_strange_time(study: Study, time: float, times: Floats) -> bool:
    """Whether a follow-up time that stands apart from the rest is worth a warning.

    Follow-up often has a wide gap of its own, between those who leave early and those who stay to
    the end. So a short time is ordinary, and so is one near the horizon or shared by many.
    """
    is_shared = int(np.count_nonzero(times == time)) > 1
    is_near_horizon = study.horizon is not None and time <= 2 * study.horizon
    if looks_like_a_code(time):
        return is_shared or not is_near_horizon
    is_short = time < np.median(np.unique(times))
    is_end_of_study = np.mean(np.abs(times - time) <= 0.1 * time) >= 0.25
    is_plausible = study.horizon is None or time <= 10 * study.horizon
    return not (is_short or is_near_horizon or (is_end_of_study and is_plausible))


def _dates_as_numbers(values: Floats) -> str:
    """The kind of dates that these numbers seem to be, or "" if they do not look like dates."""
    low = values.min()
    high = values.max()
    if low >= 32_874 and high < 51_136 and len(np.unique(values)) >= 20:  # 1990 to 2039
        return "a spreadsheet's count of days"
    if low < 1900_00_00 or high > 2100_00_00 or (values % 1).any():
        return ""
    month, day = np.divmod(values % 1_00_00, 1_00)
    return "YYYYMMDD" if ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all() else ""


# Values so far from the rest of their column that they are likely codes: 300, 999, -99.
#
# Costs and counts have long tails of their own, so a gap is judged against the column's own tail.
# The more a value looks like a code, the less evidence it needs.


MOST_GROUPS = 4
"""How many of a column's widest gaps are looked at."""

SCREENED_FROM = 200_000

_NINES = re.compile(r"-?99+(?:\.9+)?|-?9\.99+")
_ROUND = re.compile(r"-?(?:9+[5-8]|88+|77+|66+|[1-9][0-9]?00+)")


def far_values(values: Floats) -> Floats:
    """The distinct values that stand apart, in ascending order.

    It cuts the values at their widest gap, judges the smaller part, and repeats on the larger.
    """
    if len(values) > SCREENED_FROM and _is_unbroken(values):
        return np.zeros(0)
    distinct, counts = np.unique(values, return_counts=True)
    far = _negative_codes(distinct, counts)
    low = int(far.sum())
    high = len(distinct)
    for _ in range(MOST_GROUPS):
        if high - low < 3 or not _is_the_bulk(counts, far, low, high):
            break
        cut = low + 1 + int(np.diff(distinct[low:high]).argmax())
        lower_size = (cut - low, counts[low:cut].sum())  # distinct values, and then rows
        upper_size = (high - cut, counts[cut:high].sum())
        if upper_size <= lower_size:
            far[cut:] |= _stands_apart(distinct[low:high], counts[low:high], cut - low)
            high = cut
        else:
            far[:cut] |= _stands_apart(
                -distinct[low:high][::-1], counts[low:high][::-1], high - cut
            )
            low = cut
    return np.asarray(distinct[far])


def _is_the_bulk(counts: Integers, far: Mask, low: int, high: int) -> bool:
    """Whether the distinct values from `low` up to `high` can stand for the ordinary ones.

    They cannot once many values beyond them have been found ordinary: beside a narrow slice of a
    column, any other value would look extreme.
    """
    passed_over = ~far
    passed_over[low:high] = False
    if passed_over.sum() <= 1:  # a single common value, such as no dose
        return True
    return bool(counts[low:high].sum() >= 3 * counts[passed_over].sum())


def _is_unbroken(values: Floats) -> bool:
    """A quick test, without sorting, that no value can stand apart.

    No gap may be a tenth as wide as the bulk, and negative values may not look like codes.
    """
    sample = values[:: len(values) // 2000]
    low = values.min()
    high = values.max()
    bulk = float(np.ptp(np.quantile(sample, [0.001, 0.999])))
    if not 0 < high - low < 100 * bulk or (low < 0 and len(np.unique(sample[sample < 0])) <= 3):
        return False
    filled = np.flatnonzero(np.bincount(((values - low) * (200 / bulk)).astype(np.intp)))
    return bool(np.diff(filled).max(initial=0) < 20)


def looks_like_a_code(value: float) -> bool:
    """Whether a value is all nines, as in 99, 999 and 99.9."""
    return _looks(_NINES, value)


def _negative_codes(distinct: Floats, counts: Integers) -> Mask:
    """A few negative codes below a column that has no other negative value, however wide it is."""
    far = np.zeros(len(distinct), dtype=bool)
    size = int(np.searchsorted(distinct, 0))
    codes = distinct[:size]
    rest = distinct[size:]
    if not 1 <= size <= 3 or len(rest) < 2:
        return far
    gap = rest[0] - codes[-1]
    step = np.median(np.diff(rest[:20]))
    if all(_looks(_NINES, code) or _looks(_ROUND, code) for code in codes):
        far[:size] = gap > 3 * step or len(rest) >= 50
    elif set(codes) <= set(range(-9, 0)) and counts[:size].sum() >= 3:
        far[:size] = gap >= max(3, 5 * step) or (len(rest) >= 50 and rest[-1] > 1000)
    return far


def _stands_apart(distinct: Floats, counts: Integers, cut: int) -> bool:
    """Whether the values from `cut` upwards are too far above those below it."""
    body = distinct[:cut]
    outer = distinct[cut:]
    gap = (outer[0] - body[-1]) / (body[-1] - body[0])  # in widths of the body
    if gap < 0.1:
        return False
    rows = counts[cut:].sum()
    share = rows / counts.sum()
    if len(outer) > 3 and share > 0.25:
        return False
    tail = max(1, min(20, len(body) // 5))
    crowding = max(1.0, rows / counts[cut - tail : cut].mean())
    probability = _tail_probability(body, tail, gap, crowding)
    few = len(outer) <= 3
    if few and any(_looks(_NINES, value) for value in outer):
        isolated = outer[0] - body[-1] > 3 * (body[-1] - body[-1 - tail]) / tail
        return bool(
            gap > 3
            or (gap > 0.5 and (rows > 1 or probability < 0.1))
            or (isolated and crowding >= 3 and probability < 0.1)
        )
    if len(body) <= 6:  # categories as numbers, each well filled: a tail would thin out first
        coded = few and all(value in (7, 8, 9) or _looks(_ROUND, value) for value in outer)
        filled = counts[cut - 1] >= max(10, 0.05 * counts.sum())
        return bool(coded and filled and gap >= 1 and set(np.abs(body)) <= set(range(6)))
    if outer[0] == 0 and share > 0.1:  # no dose, no cost
        return False
    if few and all(_looks(_ROUND, value) for value in outer):
        return bool(gap > 1 and probability < 0.01)
    return bool(gap > 1.5 and probability < 1e-5) or bool(gap > 10 and probability < 1e-3)


def _tail_probability(body: Floats, tail: int, gap: float, crowding: float) -> float:
    """The probability of so wide a gap, if the body went on as a Pareto tail.

    That is heavier than nearly any real tail. Spacings of the logarithms are then exponential, with
    the scale that Hill's estimator gives.
    """
    if len(body) <= 3:
        return 1.0
    logs = np.log(body[-max(tail, 2) - 1 :] - body[0])
    excess = max(float((logs[1:] - logs[0]).sum()), 1e-12)
    return float((1 + crowding * np.log1p(gap) / excess) ** (1 - len(logs)))


def _looks(pattern: re.Pattern[str], value: float) -> bool:
    """Whether a value's text fits the pattern, to six digits so that single precision does."""
    value = float(value)
    return bool(pattern.fullmatch(number_text(value) if value.is_integer() else f"{value:.6g}"))
