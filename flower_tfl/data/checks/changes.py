"""Notes on what was dropped, capped or read by its codes on the way in."""

import numpy as np

from flower_tfl.data.checks.column import Column, span
from flower_tfl.data.readers.raw import Cells, RawTable
from flower_tfl.data.table import Detail, Note, note, tally
from flower_tfl.errors import counted, quoted
from flower_tfl.numerics.arrays import Mask
from flower_tfl.study.plan import Study


def of_labels(study: Study, column: str, cells: Cells) -> list[Note]:
    labels = Detail(f" ({quoted(f'{code} = {label}' for code, label in cells.labels.items())})")
    advice = " If those are categories, list them under [levels]."
    if column in (study.outcome, study.treatment) or set(cells.labels) <= {0, 1}:
        advice = ""
    return [
        note(f"Column {column!r} has value labels", labels, f", and is read as numbers.{advice}")
    ]


def of_dropping(
    study: Study, missing: dict[str, Mask], columns: dict[str, Column], raw: RawTable
) -> Note:
    rows = np.logical_or.reduce(list(missing.values()))
    total, each = (
        int(rows.sum()),
        {column: int(lacking.sum()) for column, lacking in missing.items()},
    )
    # A difference between the counts is a count of patients too.
    implied = [abs(total - sum(each.values())), *(total - count for count in each.values())]
    listed = ", ".join(f"{column}: {count:,}" for column, count in each.items())
    parts: list[str | Detail] = [
        "Dropped ",
        Detail(f"{total:,} of {len(rows):,} rows", "some rows", (total,)),
        " with missing values (",
        Detail(listed, ", ".join(each), (*each.values(), *implied)),
        ").",
    ]
    for column, read in columns.items():
        if count := int(read.outside.sum()):
            parts += [
                f" Column {column!r} counts as missing where it is outside its range of "
                f"{span(study.ranges[column])}: in ",
                Detail(counted(count, "row"), "some rows", (count, each[column] - count, *implied)),
                Detail(f", first at {raw.where(read.outside)}"),
                ".",
            ]
            if column in (study.outcome, study.time):
                parts.append(
                    " If those values are real, this selects patients by their outcome and biases "
                    "the result: widen the range."
                )
    return note(*parts)


def of_capping(study: Study, columns: dict[str, Column], kept: Mask) -> list[Note]:
    return [
        note(
            "Moved ",
            tally(count, "value"),
            f" of column {column!r} to the nearer bound of its cap, {span(study.caps[column])}.",
            " The effect is then on the capped (winsorised) outcome."
            if column == study.outcome
            else "",
        )
        for column, read in columns.items()
        if (count := int((read.capped & kept).sum()))
    ]
