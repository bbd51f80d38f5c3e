"""One of the study's columns at a site: decoded, held to its range and its cap, and checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from flower_tfl import limits
from flower_tfl.data.checks import bad_values
from flower_tfl.data.checks.tick_boxes import TickBox, tick_box
from flower_tfl.data.readers.decode import Decoder
from flower_tfl.data.readers.precision import with_constants
from flower_tfl.data.readers.raw import Cells
from flower_tfl.data.readers.spelling import SHEET_ERROR, as_number
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.study.formula import number_text
from flower_tfl.study.plan import Study


@dataclass(frozen=True, eq=False)
class Column:
    """Every array has an entry for each row of the file.

    missing  includes `outside`, the rows that are dropped for lying outside the range
    capped   the rows that were moved to a bound
    """

    values: Floats
    faults: list[bad_values.Fault]
    missing: Mask
    outside: Mask
    capped: Mask
    tick_box: TickBox | None


def span(bounds: tuple[float, float]) -> str:
    """`18 to 110`, or `0 to inf`."""
    ends = {limits.MAGNITUDE: "inf", -limits.MAGNITUDE: "-inf"}
    return " to ".join(ends.get(end) or number_text(end) for end in bounds)


def read_column(
    study: Study, name: str, cells: Cells, decoder: Decoder, recode: Mapping[str, str], site: str
) -> Column:
    named = [*decoder.marks.by_text, *recode, *study.levels.get(name, ())]
    bounds = [*study.ranges.get(name, ()), *study.caps.get(name, ())]
    cells = with_constants(cells, [*map(as_number, named), *bounds])
    if name in study.levels:
        decoded = decoder.levels(cells, study.levels[name], recode)
    else:
        decoded = decoder.amounts(cells, recode)
    values, missing = decoded.values, np.isnan(decoded.values) & ~decoded.stray
    box = tick_box(study, name, cells, decoded)
    found = bad_values.of_spreadsheet(study, cells, decoded.stray, name)
    for fault in found:
        strays = tuple(one for one in decoded.strays if not SHEET_ERROR.fullmatch(one))
        decoded = replace(decoded, stray=decoded.stray & ~fault.rows, strays=strays)
    found += bad_values.unread(study, name, decoded)
    for fault in found:
        values = np.where(fault.rows, np.nan, values)

    outside = capped = np.zeros(len(values), dtype=bool)
    if name in study.ranges and (rows := _beyond(values, study.ranges[name])).any():
        if study.missing == "drop":
            outside = rows
        else:
            found.append(_out_of_range(study, name, values, rows))
        values = np.where(rows, np.nan, values)
    if name in study.caps:
        capped = _beyond(values, study.caps[name])
        if name == study.time and study.caps[name][1] <= (study.horizon or 0) and capped.any():
            problem = f"would be capped at {number_text(study.caps[name][1])}, within the horizon"
            remedy = "Later events would count as early ones. Take the column out of [caps]."
            found.append(bad_values.Fault(capped, problem, remedy))
        values = np.where(capped, np.clip(values, *study.caps[name]), values)
    if name not in study.levels:
        found += bad_values.unusable(study, name, values, site)
    return Column(values, found, missing | outside, outside, capped, box)


def _beyond(values: Floats, bounds: tuple[float, float]) -> Mask:
    """An end at the limit of all data is no bound: what passes it is refused as too large."""
    low, high = (end if abs(end) < limits.MAGNITUDE else end * np.inf for end in bounds)
    return (values < low) | (values > high)


def _out_of_range(study: Study, name: str, values: Floats, rows: Mask) -> bad_values.Fault:
    problem = (
        f"holds {bad_values.shown(values[rows])}, outside its range of {span(study.ranges[name])}"
    )
    remedy = (
        'Correct the cells, widen [ranges] if they are real, or set missing = "drop" in the '
        "study to leave such rows out."
    )
    if name in (study.outcome, study.time):
        remedy = (
            "Correct the cells, or widen [ranges] if they are real. Do not leave real ones out: "
            "that would select patients by their outcome."
        )
    if 2 * rows.sum() > np.isfinite(values).sum():
        remedy = "That is most of the column: check that it is in the study's units."
    return bad_values.Fault(rows, problem, remedy)
