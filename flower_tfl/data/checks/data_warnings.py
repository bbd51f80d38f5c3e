"""Notes on data that parse and can hardly be right. Nothing is changed on their account."""

from collections.abc import Iterator, Mapping

import numpy as np

from flower_tfl import limits
from flower_tfl.data.checks import duplicates
from flower_tfl.data.checks.bad_values import is_binary, shown
from flower_tfl.data.checks.code_lines import toml_key
from flower_tfl.data.checks.extreme_values import far_values, looks_like_a_code
from flower_tfl.data.checks.start_stop import ONE_ROW
from flower_tfl.data.checks.survival_coding import censored_just_short, tiny_horizon
from flower_tfl.data.table import Detail, Note, Table, note, tally
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.progress import with_progress
from flower_tfl.study.plan import Study


def data_warnings(study: Study, table: Table, unit: str, lines: Integers) -> Iterator[Note]:
    """`lines` says where each of the table's rows is in its file."""

    def first(rows: Mask) -> str:
        return f"first at {unit} {lines[rows.argmax()]:,}"

    if table.rows < 2:
        return
    for column, values in with_progress("Looking for outliers, column", table.columns.items()):
        if column in study.levels or is_binary(study, column):
            continue
        whole, values = values, values[~np.isnan(values)] if np.isnan(values).any() else values
        if len(values) < 2 or column == study.sample_weights:
            continue
        if column != study.outcome and (spelling := _dates_as_numbers(values)):
            yield note(
                f"Column {column!r} seems to hold dates as numbers ({spelling}), and is analysed "
                "as it stands. If so, write them as 2021-03-31 or give the column a date type, "
                "so that every site reads decimal years."
            )
        elif len(far := _unvouched(study, column, values)):
            rows = np.isin(whole, far)
            yield note(
                f"Column {column!r} has extreme values (outliers) in ",
                tally(rows.sum()),
                Detail(f" ({shown(far)}; {first(rows)})"),
                f", which are analysed as they stand. {_for_far_values(study, column)}",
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
        f"merge copied rows, remove the copies. {_for_several_rows(study, table)}"
    )
    if study.exchange == "private":
        advice += (
            " Under the private exchange, name that column as patient_id under [policy] too, or a "
            "patient with several rows is protected less than epsilon says."
        )
    if found := duplicates.repeated_identifier(table):
        name, rows = found
        where = Detail(f" (column {name!r}, {first(rows)})")
        yield note("An earlier row's identifier is repeated in ", tally(rows.sum()), where, advice)
    elif (copies := duplicates.repeated_rows(table)) is not None:
        yield note(
            "An earlier row is repeated in all the study's columns in ",
            tally(copies.sum()),
            Detail(f" ({first(copies)})"),
            f", more than chance explains{advice}",
        )


def _for_far_values(study: Study, column: str) -> str:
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


def _for_several_rows(study: Study, table: Table) -> str:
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
    names, found = list(tables), dict[str, list[Note]]()
    for one, other, count in duplicates.shared_rows(list(tables.values())):
        found.setdefault(names[one], []).append(
            note(
                f"Site {names[other]!r} has the same values as {names[one]!r} in ",
                tally(count),
                ", more than chance explains. Patients seem to be counted twice, which makes "
                "intervals too narrow and the sites too alike. Keep each patient at one site.",
            )
        )
    return found


def _unvouched(study: Study, column: str, values: Floats) -> Floats:
    """A range or a cap vouches for whatever it holds, on each side that it bounds."""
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
    low, high = values.min(), values.max()
    if low >= 32_874 and high < 51_136 and len(np.unique(values)) >= 20:  # 1990 to 2039
        return "a spreadsheet's count of days"
    if low < 1900_00_00 or high > 2100_00_00 or (values % 1).any():
        return ""
    month, day = np.divmod(values % 1_00_00, 1_00)
    return "YYYYMMDD" if ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all() else ""
