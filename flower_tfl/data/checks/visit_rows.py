"""Tables with a row for each visit, as REDCap exports them.

Baseline is on one row and the outcome on another. The blanks beside them are no missing values, so
dropping, weighting or flagging them gives a biased answer, or none.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from flower_tfl.data.checks.problems import Problem
from flower_tfl.data.readers.decode import Decoder
from flower_tfl.data.readers.raw import Cells, RawTable
from flower_tfl.data.recoding import recoding
from flower_tfl.errors import quoted
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import Layout

LEAST_PATIENTS = 20
"""Fewer could show the pattern by chance."""


def rows_of_visits(
    study: Study, raw: RawTable, decoder: Decoder, layout: Layout, among: Mask
) -> Problem | None:
    """The problem, if the rows `among` the table's are visits."""
    own = {name: layout.columns.get(name, name) for name in study.columns}
    outcome = own.get(study.outcome)
    treatment = own.get(study.treatment)
    if outcome not in raw.cells or treatment not in raw.cells:
        return None
    # A column whose blanks the codes give a meaning has a value in every row.
    with_blanks = [name for name in study.variables if "" not in recoding(study, layout, name)]
    if study.outcome not in with_blanks:
        return None
    baseline = [own[name] for name in with_blanks if name in (study.treatment, *study.adjusters)]
    cluster = [own[study.bootstrap.cluster]] if study.bootstrap.cluster else []
    apart = on_other_rows(raw, decoder, str(outcome), str(treatment), baseline, cluster, among)
    if not apart:
        return None
    return Problem("bad_values", study.outcome, ask_for_one_row(str(outcome), apart))


def ask_for_one_row(outcome: str, apart: Iterable[str]) -> str:
    return (
        f"the table seems to have a row for each visit: rows with the outcome {outcome!r} lack "
        f"{quoted(apart)}, which other rows hold. Those blanks are no missing values, and treating "
        "them so would bias the result. Give one row for each patient, with the treatment and the "
        "covariates from baseline, and the outcome from the visit that the study is about."
    )


def on_other_rows(
    raw: RawTable,
    decoder: Decoder,
    outcome: str,
    treatment: str,
    baseline: Iterable[str],
    identifiers: Iterable[str],
    among: Mask,
) -> list[str]:
    """The `baseline` columns that patients have on one row, and the outcome on another.

    Patients are told apart by `identifiers`, or by the table's unused columns of that kind.
    """
    has_outcome = among & _is_filled(raw.cells[outcome], decoder)
    gappy = {}
    for name in baseline:
        if name in raw.cells:
            is_filled = among & _is_filled(raw.cells[name], decoder)
            if is_filled.any() and (has_outcome & ~is_filled).any():
                gappy[name] = is_filled
    if not gappy:
        return []
    candidates = [_as_keys(raw.cells[name], decoder) for name in identifiers if name in raw.cells]
    arm = _as_keys(raw.cells[treatment], decoder)
    for patient in (*candidates, *raw.identifiers.values()):
        if apart := _apart_within_patients(patient, arm, has_outcome, gappy):
            return apart
    is_never_together = treatment in gappy and not (gappy[treatment] & has_outcome).any()
    return [treatment] if is_never_together and has_outcome.sum() >= LEAST_PATIENTS else []


def _apart_within_patients(
    identifier: Floats, arm: Floats, has_outcome: Mask, filled: Mapping[str, Mask]
) -> list[str]:
    """The columns that nearly every patient with several rows has apart from an outcome."""
    distinct, patient = np.unique(identifier, return_inverse=True)

    def count(rows: Mask) -> Integers:
        return np.bincount(patient[rows & ~np.isnan(identifier)], minlength=len(distinct))

    # Rows in different arms are different patients, such as a matched pair.
    lowest = np.full(len(distinct), np.inf)
    np.fmin.at(lowest, patient, arm)
    is_one_patient = count(arm > lowest[patient]) == 0
    has_several_rows = count(np.ones(len(patient), dtype=bool)) > 1
    is_followed = count(has_outcome) > 0
    apart = []
    for name, is_filled in filled.items():
        could_show_it = is_followed & has_several_rows & (count(is_filled) > 0)
        is_once = (count(is_filled) == 1) & (count(has_outcome & ~is_filled) > 0)
        is_never_together = count(has_outcome & is_filled) == 0
        showing = np.sum(could_show_it & is_one_patient & (is_once | is_never_together))
        if showing >= max(LEAST_PATIENTS, 0.9 * could_show_it.sum(), 0.5 * is_followed.sum()):
            apart.append(name)
    return apart


def _is_filled(cells: Cells, decoder: Decoder) -> Mask:
    return ~np.isnan(_as_keys(cells, decoder))


def _as_keys(cells: Cells, decoder: Decoder) -> Floats:
    """Numbers that are equal where the cells are, and NaN where they are missing."""
    if cells.codes is None:
        assert cells.numbers is not None
        return cells.numbers
    keys = [np.nan if decoder.is_missing(value) else i for i, value in enumerate(cells.values)]
    coded: Floats = np.array([*keys, np.nan], dtype=float)[cells.codes]
    return coded if cells.numbers is None else np.where(cells.codes < 0, cells.numbers, coded)
