"""The rows that meet a study's eligibility criteria, and how many each step leaves."""

from dataclasses import dataclass, field, replace

import numpy as np

from flower_tfl.data.checks.eligibility_warnings import (
    has_numbers_for_dates,
    of_criterion,
    why_unread,
)
from flower_tfl.data.checks.problems import Problem
from flower_tfl.data.criteria import Verdict, judge
from flower_tfl.data.readers.decode import Decoder
from flower_tfl.data.readers.raw import RawTable
from flower_tfl.data.table import Loss, Note, loss
from flower_tfl.errors import InputError, counted
from flower_tfl.numerics.arrays import Integers, Mask
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import Layout


@dataclass
class Screening:
    """What the criteria make of a site's rows.

    keep    includes the rows that may be eligible, and cannot be read
    unread  those rows, which the `problems` explain
    failed  the rows that a value excludes, and not just a blank
    """

    keep: Mask
    unread: Mask
    failed: Mask
    losses: list[Loss] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)


def screen(
    study: Study, raw: RawTable, decoder: Decoder, layout: Layout, cluster: Integers | None
) -> Screening:
    """Each criterion has two steps: the rows that lack its column, and then those that fail it."""
    rows = len(raw.lines)
    screening = Screening(
        keep=np.ones(rows, dtype=bool),
        unread=np.zeros(rows, dtype=bool),
        failed=np.zeros(rows, dtype=bool),
    )
    judged: dict[str, list[Verdict]] = {}
    for column in study.eligibility:
        own = layout.columns.get(column, column)
        if own not in raw.cells:
            continue
        try:
            verdicts = judge(study, column, raw.cells[own], decoder, layout)
        except InputError as error:
            screening.problems.append(Problem("bad_values", column, f"column {own!r}: {error}"))
            screening.unread[:] = True
            continue
        if not decoder.reads_cells_alone and has_numbers_for_dates(study, column, own, verdicts[0]):
            is_number = ~verdicts[0].blank
            verdicts = [replace(verdicts[0], fails=np.zeros(rows, dtype=bool), unread=is_number)]
        judged[column] = verdicts
        blank = np.logical_or.reduce([verdict.blank for verdict in verdicts])
        fails = np.logical_or.reduce([verdict.fails for verdict in verdicts])
        screening.failed |= fails
        for excluded in (blank, fails):
            screening.losses.append(loss(excluded & screening.keep, cluster))
            screening.keep &= ~excluded
        screening.notes += of_criterion(study, column, own, raw.cells[own], verdicts)
    for column, verdicts in judged.items():
        for verdict in verdicts:
            if (unread := verdict.unread & screening.keep).any():
                screening.unread |= unread
                screening.problems.append(_unreadable(study, column, layout, verdict, unread, raw))
    return screening


def _unreadable(
    study: Study, column: str, layout: Layout, verdict: Verdict, rows: Mask, raw: RawTable
) -> Problem:
    own = layout.columns.get(column, column)
    problem, remedy = why_unread(study, column, own, raw.cells[own], verdict, rows)
    where = f"{counted(int(rows.sum()), 'row')}, first at {raw.where(rows)}"
    detail = f"column {own!r} {problem} ({where}), so eligibility cannot be told. {remedy}"
    return Problem("bad_values", column, detail)
