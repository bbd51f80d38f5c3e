"""Patients who have several rows: counted twice, or with a row for each visit.

Rows are alike by chance wherever the columns are coarse, so each test for patients who are counted
twice, within a site or between sites, first asks how many would be.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from flower_tfl.data.checks.problems import Problem
from flower_tfl.data.readers.decode import Decoder, recoding
from flower_tfl.data.readers.raw import Cells, RawTable, names_a_patient
from flower_tfl.data.table import Table
from flower_tfl.errors import quoted
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import Layout

# Patients who are counted twice.


Keys = NDArray[np.uint64]
"""A number for each row, equal where the rows are. The sum of two columns' keys is their pair's."""

FEW_PATTERNS = 20
"""With fewer kinds of row, a pattern in their counts may be the study's design."""

_FREQUENCY = re.compile(
    r"(?i)[\W_]*(?:n|count|counts|cnt|freq|frequency|fweight|(?:n|num|number)?[\W_]?patients)[\W_]*"
)


def repeated_identifier(table: Table) -> tuple[str, Mask] | None:
    """A column that identifies patients, and the rows whose identifier an earlier row has."""
    for name, values in table.identifiers.items():
        known = ~np.isnan(values)
        ids = _keys(values, -1)
        distinct = len(_counts(ids[known]))
        if distinct == known.sum():
            continue
        if distinct < max(10, table.rows / 50):
            continue
        among = known & _one_per_cluster(ids, table.cluster)
        repeated = _repeats(ids, among)
        # Another kind of identifier, or a numbering that restarts in each cluster, needs the
        # rows to agree too.
        is_patient_id = names_a_patient(name) and table.cluster is None
        agreeing = _repeats(ids + _row_keys(table), among).sum()
        chance = _equal_pairs(_row_keys(table)) / _all_pairs(table.rows)
        copies = agreeing >= 0.9 * repeated.sum() and chance ** (agreeing / 2) < 1e-3
        if repeated.any() and (is_patient_id or copies):
            return name, repeated
    return None


def repeated_rows(table: Table) -> Mask | None:
    """The rows that equal an earlier one, if chance does not explain them."""
    keys = _row_keys(table)
    counts = _counts(keys)
    if len(counts) == table.rows:
        return None
    among = _one_per_cluster(keys, table.cluster)
    multiple = np.gcd.reduce(counts) > 1 and np.gcd.reduce(_counts(keys[among])) > 1
    if (multiple and len(counts) >= FEW_PATTERNS) or _too_many_pairs(table, keys[among], among):
        return _repeats(keys, among)
    return None


def are_frequencies(table: Table, weights: str) -> bool:
    """Whether sample weights look like counts of identical patients.

    They do if they are whole numbers, and are named like counts or lie on rows that patients would
    repeat.
    """
    values = table.columns[weights]
    if values.max() <= 1 or (values % 1).any():
        return False
    if _FREQUENCY.fullmatch(weights):
        return True
    others = [column for name, column in table.columns.items() if name != weights]
    columns = [_keys(column, index) for index, column in enumerate(others)]
    if not columns or len(_counts(np.sum(columns, axis=0, dtype=np.uint64))) < table.rows:
        return False
    counts = list(map(_counts, columns))
    is_cross_table = table.rows >= 0.75 * np.prod([float(len(by_value)) for by_value in counts])
    alike = np.prod([_equal_pairs(column) / _all_pairs(table.rows) for column in columns])
    return bool(is_cross_table or _all_pairs(table.rows) * alike >= 10)


def _too_many_pairs(table: Table, keys: Keys, among: Mask) -> bool:
    """Whether more pairs of rows are equal than the columns' own frequencies explain."""
    pairs = _equal_pairs(keys)
    if not pairs:
        return False
    columns = [_keys(values[among], j) for j, values in enumerate(table.columns.values())]
    if _unmistakable([column[~_repeats(keys)] for column in columns], _all_pairs(len(keys))):
        return True
    alike = [_equal_pairs(column) / _all_pairs(len(keys)) for column in columns]
    if not _beyond_chance(pairs, _all_pairs(len(keys)) * float(np.prod(alike))):
        return False
    # Columns depend on each other, as within a family. Rows that differ in one column alone show
    # how many would then agree in that one too.
    return all(
        _beyond_chance(pairs, (_equal_pairs(keys - column) - pairs) * share / (1 - share))
        for column, share in zip(columns, alike, strict=True)
        if share < 1
    )


def shared_rows(tables: Sequence[Table]) -> Iterator[tuple[int, int, int]]:
    """Two sites, by position, and how many rows they seem to share."""
    keys = [_row_keys(table) for table in tables]
    distinct = [_distinct(rows) for rows in keys]
    if len(tables) < 2 or _counts(np.concatenate(distinct)).max(initial=1) == 1:
        return
    pairs = _matches(keys, keys)
    by_identifier = _shared_identifiers(tables, keys)
    pairs_within = [(pairs[i, i] - len(rows)) / 2 for i, rows in enumerate(keys)]
    alike = [
        (count + 1) / _all_pairs(len(rows)) for count, rows in zip(pairs_within, keys, strict=True)
    ]
    for i, j in combinations(range(len(tables)), 2):
        if not pairs[i, j]:
            continue
        possible = len(keys[i]) * len(keys[j])
        same = pairs[i, j] == pairs[i, i] == pairs[j, j] and len(distinct[i]) >= FEW_PATTERNS / 2
        if by_identifier[i, j]:
            yield i, j, int(by_identifier[i, j])
        elif (
            same
            # Rows of two sites are alike by chance no more often than rows of one.
            or _beyond_chance(pairs[i, j], possible * np.sqrt(alike[i] * alike[j]))
            or (
                not pairs_within[i] + pairs_within[j]
                and _fine_enough(tables[i], tables[j], possible)
            )
        ):
            shared_at_i = int(np.isin(keys[i], keys[j]).sum())
            shared_at_j = int(np.isin(keys[j], keys[i]).sum())
            yield i, j, min(shared_at_i, shared_at_j)


def _shared_identifiers(tables: Sequence[Table], keys: list[Keys]) -> Floats:
    """For two sites, the rows with one identifier and the same values; 0 if that may be chance.

    Sites often number their patients from 1, and perhaps in a sorted file. Each row's neighbour
    shows how many would agree for that reason alone.
    """
    labelled = []
    neighbours = []
    ids = []
    for table, rows in zip(tables, keys, strict=True):
        options = [np.unique(column, return_index=True) for column in table.identifiers.values()]
        values, first = max(
            options, key=lambda option: len(option[0]), default=(np.zeros(0), np.zeros(0, int))
        )
        first = first[~np.isnan(values)]
        ids.append(_keys(values[~np.isnan(values)], -1))
        labelled.append(ids[-1] + rows[first])
        neighbours.append(ids[-1] + np.roll(rows[first], 1))
    agreeing = _matches(labelled, labelled)
    control = _matches(labelled, neighbours)
    alike = np.array([_equal_pairs(site_keys) / _all_pairs(len(site_keys)) for site_keys in keys])
    chance = np.maximum(_matches(ids, ids) * np.sqrt(np.outer(alike, alike)), control)
    return np.where(_beyond_chance(agreeing, chance, 2), agreeing, 0)


def _fine_enough(table: Table, other: Table, possible: float) -> bool:
    """Whether two sites' values are so finely recorded that no row could match by chance."""
    new = ~np.isin(_row_keys(other), _row_keys(table))
    pooled = [np.append(values, other.columns[name][new]) for name, values in table.columns.items()]
    return _unmistakable([_keys(values, 0) for values in pooled], possible)


def _unmistakable(columns: list[Keys], possible: float) -> bool:
    """Whether not even one of the `possible` pairs should match by chance.

    That is so when there are columns in which nearly every value is unique.
    """
    rows = len(columns[0])
    fine = [column for column in columns if len(_counts(column)) >= 0.9 * rows]
    return (
        possible
        * float(np.prod([(_equal_pairs(column) + 1) / _all_pairs(rows) for column in fine]))
        < 1e-4
    )


def _beyond_chance(seen: Floats | float, expected: Floats | float, factor: float = 4) -> Mask:
    """Whether `seen` exceeds `expected` by a wide margin: that is rough, and pairs bunch."""
    bound = factor * (np.asarray(expected) + 1)
    return np.asarray(seen > bound + 3 * np.sqrt(bound))


# Counting equal rows


def _keys(values: Floats, column: int) -> Keys:
    """A hash of each value of one column, by SplitMix64's mixing of its bits."""
    salt = np.uint64((column + 2) * 0x9E3779B97F4A7C15 % 2**64)
    keys: Keys = (np.asarray(values, dtype=float) + 0.0).view(np.uint64) + salt
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys ^= keys >> np.uint64(shift)
        keys *= np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))


def _row_keys(table: Table) -> Keys:
    keys = np.zeros(table.rows, dtype=np.uint64)
    for index, values in enumerate(table.columns.values()):
        keys += _keys(values, index)
    return keys


def _counts(keys: Keys) -> Integers:
    return np.unique(keys, return_counts=True)[1]


def _distinct(keys: Keys) -> Keys:
    return np.unique(keys, return_counts=True)[0]  # without counts NumPy hashes, which is slower


def _equal_pairs(keys: Keys) -> float:
    """The number of pairs of rows with the same key."""
    counts = _counts(keys)
    return float(counts @ (counts - 1)) / 2


def _all_pairs(rows: int) -> float:
    return max(rows * (rows - 1) / 2, 1)


def _repeats(keys: Keys, among: Mask | None = None) -> Mask:
    """The rows whose key an earlier one has."""
    again = np.ones(len(keys), dtype=bool) if among is None else among.copy()
    rows = np.flatnonzero(again)
    again[rows[np.unique(keys[rows], return_index=True)[1]]] = False
    return again


def _one_per_cluster(keys: Keys, cluster: Integers | None) -> Mask:
    """The rows that repeat no earlier one in their cluster, as the bootstrap allows for those."""
    if cluster is None:
        return np.ones(len(keys), dtype=bool)
    return ~_repeats(keys + _keys(cluster.astype(float), -2))


def _matches(left: list[Keys], right: list[Keys]) -> Floats:
    """(sites, sites): the pairs of equal keys."""
    from scipy.sparse import csr_array

    parts = [np.unique(keys, return_counts=True) for keys in (*left, *right)]
    kinds, kind = np.unique(np.concatenate([keys for keys, _ in parts]), return_inverse=True)
    starts = np.cumsum([0, *(len(keys) for keys, _ in parts)])
    counts = np.concatenate([counts for _, counts in parts]).astype(float)
    table = csr_array((counts, kind, starts), shape=(len(parts), len(kinds)))
    return np.asarray((table[: len(left)] @ table[len(left) :].T).toarray())


# Tables with a row for each visit, as REDCap exports them.
#
# Baseline is on one row and the outcome on another. The blanks beside them are no missing values,
# so dropping, weighting or flagging them gives a biased answer, or none.


LEAST_PATIENTS = 20
"""Fewer could show the pattern by chance."""


def rows_of_visits(
    study: Study, raw: RawTable, decoder: Decoder, layout: Layout, among: Mask
) -> Problem | None:
    """The problem, if the rows `among` the table's are visits."""
    local_names = {name: layout.columns.get(name, name) for name in study.columns}
    outcome = local_names.get(study.outcome)
    treatment = local_names.get(study.treatment)
    if outcome not in raw.cells or treatment not in raw.cells:
        return None
    # A column whose blanks the codes give a meaning has a value in every row.
    with_blanks = [name for name in study.variables if "" not in recoding(study, layout, name)]
    if study.outcome not in with_blanks:
        return None
    baseline = [
        local_names[name] for name in with_blanks if name in (study.treatment, *study.adjusters)
    ]
    cluster = [local_names[study.bootstrap.cluster]] if study.bootstrap.cluster else []
    apart = on_other_rows(raw, decoder, str(outcome), str(treatment), baseline, cluster, among)
    if not apart:
        return None
    return Problem("bad_values", study.outcome, ask_for_one_row(str(outcome), apart))


def ask_for_one_row(outcome: str, apart: Iterable[str]) -> str:
    """The message for a table of visits, whose columns `apart` are never on the outcome's row."""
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
    filled_rows = {}
    for name in baseline:
        if name in raw.cells:
            is_filled = among & _is_filled(raw.cells[name], decoder)
            if is_filled.any() and (has_outcome & ~is_filled).any():
                filled_rows[name] = is_filled
    if not filled_rows:
        return []
    candidates = [_as_keys(raw.cells[name], decoder) for name in identifiers if name in raw.cells]
    arm = _as_keys(raw.cells[treatment], decoder)
    for patient in (*candidates, *raw.identifiers.values()):
        apart = _apart_within_patients(patient, arm, has_outcome, filled_rows)
        if apart:
            return apart
    is_never_together = (
        treatment in filled_rows and not (filled_rows[treatment] & has_outcome).any()
    )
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
