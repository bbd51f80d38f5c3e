"""The rows that meet a study's eligibility criteria, and how many each step leaves."""

from dataclasses import dataclass, field

import numpy as np

from flower_tfl.data.checks.bad_values import shown
from flower_tfl.data.checks.problems import Problem
from flower_tfl.data.readers.decode import Decoded, Decoder
from flower_tfl.data.readers.precision import with_constants
from flower_tfl.data.readers.raw import Cells, RawTable
from flower_tfl.data.readers.spelling import as_number
from flower_tfl.data.recoding import recoding_for_a_range
from flower_tfl.data.table import Detail, Loss, Note, loss, note
from flower_tfl.errors import counted, quoted
from flower_tfl.numerics.arrays import Integers, Mask
from flower_tfl.study.eligibility import is_range, values_kept
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import Layout


@dataclass
class Screening:
    """`keep` includes the rows that may be eligible, and cannot be read: those are `problems`."""

    keep: Mask
    losses: list[Loss] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)


def screen(
    study: Study, raw: RawTable, decoder: Decoder, layout: Layout, cluster: Integers | None
) -> Screening:
    """Each criterion has two steps: the rows that lack its column, and then those that fail it."""
    found, unread = Screening(np.ones(len(raw.lines), dtype=bool)), {}
    for column, criterion in study.eligibility.items():
        if (cells := raw.cells.get(own := layout.columns.get(column, column))) is None:
            continue
        decoded = _decoded(study, column, cells, decoder, layout)
        blank, fails = np.isnan(decoded.values) & ~decoded.stray, decoded.stray
        if is_range(criterion):
            fails = (decoded.values < criterion[0]) | (decoded.values > criterion[1])
            unread[column] = decoded
            fails &= ~_unread(decoded)
        else:
            found.notes += _of_unseen_values(study, column, decoded)
        for rows in (blank, fails):
            found.losses.append(loss(rows & found.keep, cluster))
            found.keep &= ~rows
        if len(blank) and (blank | fails).all():
            held = quoted(decoded.strays) or shown(decoded.values[~blank]) or "no value"
            said = f"No row is eligible by column {own!r}", Detail(f", which holds {held}")
            found.notes.append(note(*said, ". Check its coding and units."))
    for column, decoded in unread.items():
        if (rows := _unread(decoded) & found.keep).any():
            found.problems.append(_unreadable(column, layout, decoded, rows, raw))
    return found


def _decoded(study: Study, column: str, cells: Cells, decoder: Decoder, layout: Layout) -> Decoded:
    criterion, recode = study.eligibility[column], recoding_for_a_range(study, layout, column)
    marks = map(as_number, [*decoder.marks.by_text, *recode])
    if is_range(criterion):
        return decoder.amounts(with_constants(cells, [*marks, *criterion]), recode)
    kept = listed_values(study, column)
    cells = with_constants(cells, [*marks, *map(as_number, kept)])
    return decoder.levels(cells, kept, layout.codes.get(column, {}))


def listed_values(study: Study, column: str) -> tuple[str, ...]:
    return values_kept(list(map(str, study.eligibility[column])), study.codes.get(column, {}))


def _unread(decoded: Decoded) -> Mask:
    """Numbers among dates, or dates among numbers, are on another scale than the bounds."""
    rows = decoded.stray | (decoded.unsettled[0] if decoded.unsettled else False)
    if decoded.dates is not None and decoded.numbers is not None:
        rows = rows | min(decoded.dates, decoded.numbers, key=np.count_nonzero)
    return np.asarray(rows)


def _unreadable(
    column: str, layout: Layout, decoded: Decoded, rows: Mask, raw: RawTable
) -> Problem:
    problem = f"holds {quoted(decoded.strays)}, not a number" if decoded.strays else ""
    remedy = (
        "Correct the cells, or map them to numbers under [codes]. If the column is categorical, "
        'write the values to keep as text, such as ["1", "3"].'
    )
    if decoded.unsettled:
        problem, remedy = decoded.unsettled[1].problem, decoded.unsettled[1].remedy
    detail = (
        f"column {layout.columns.get(column, column)!r} {problem or 'mixes dates and numbers'} "
        f"({counted(int(rows.sum()), 'row')}, first at {raw.where(rows)}), so eligibility cannot "
        f"be told. {remedy}"
    )
    return Problem("bad_values", column, detail)


def _of_unseen_values(study: Study, column: str, decoded: Decoded) -> list[Note]:
    """A value that the site spells otherwise would exclude its patients without a sign."""
    values, codes = listed_values(study, column), study.codes.get(column, {})
    seen = {values[int(one)] for one in np.unique(decoded.values[~np.isnan(decoded.values)])}
    seen |= {codes[one] for one in seen if one in codes}
    unseen = [one for one in study.eligibility[column] if one not in seen]
    if not (seen and unseen and decoded.strays):
        return []
    return [
        note(
            f"No row has {quoted(unseen)} in column {column!r}, and rows with other values",
            Detail(f" ({quoted(decoded.strays)})"),
            " are not eligible. If one of those means the same, map it under [codes] in the site "
            "file.",
        )
    ]
