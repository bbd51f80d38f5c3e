"""A site's data once they are known to fit the study.

In order: the notes that a site is given on its data; the `Table`; its canonical order of rows; and
its rows with a sample weight above 0.
"""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from flower_tfl import memory
from flower_tfl.errors import counted
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.protocol.reasons import Refusal
from flower_tfl.study.design import Columns
from flower_tfl.study.plan import Study


@dataclass(frozen=True)
class Detail:
    """A part of a note that may tell of single patients.

    A published note says `instead` in its place, unless the text is safe. `counts` are the numbers
    of patients that the text gives away, and None if it shows a value or a line, which is never
    safe.
    """

    text: str
    instead: str = ""
    counts: tuple[int, ...] | None = None

    def discreet(self, min_cell: int) -> str:
        """The text if none of its counts is a small cell, and otherwise its stand-in."""
        safe = self.counts is not None and not any(0 < count < min_cell for count in self.counts)
        return self.text if safe else self.instead


def tally(count: int, noun: str = "row") -> Detail:
    """A count such as "3 rows", which is published as "some rows" if it is small."""
    return Detail(counted(int(count), noun), f"some {noun}s", (int(count),))


@dataclass(frozen=True)
class Note:
    """Something that a site should know about its data. No note enters a request or a reply.

    explains_few_rows  it is about a criterion that keeps almost nobody, so a refusal starts with it
    """

    parts: tuple[str | Detail, ...]
    explains_few_rows: bool = False

    @property
    def text(self) -> str:
        """For the terminal and the site's own log."""
        return "".join(part if isinstance(part, str) else part.text for part in self.parts)

    def discreet(self, min_cell: int) -> str:
        """For a result, which gets published: no value, no line and no count under `min_cell`."""
        return "".join(
            part if isinstance(part, str) else part.discreet(min_cell) for part in self.parts
        )


def note(*parts: str | Detail) -> Note:
    return Note(parts)


@dataclass(frozen=True)
class Loss:
    """The rows that one step of reading leaves out, and how many clusters they are in."""

    rows: int
    clusters: int


def loss(rows: Mask, cluster: Integers | None) -> Loss:
    """The loss of these rows. Without clusters, each row counts as one."""
    count = int(rows.sum())
    return Loss(count, count if cluster is None else len(np.unique(cluster[rows])))


@dataclass(frozen=True, eq=False)
class Table:
    """A site's checked data, with an array of numbers for each of the study's columns.

    A value is NaN only where the study keeps missing values. Treatment and a binary outcome are
    0/1, and other levels are positions in their lists.

    place        where the data came from, for messages that stay at the site
    cluster      each row's cluster, numbered from 0 in order of appearance
    notes        what was skipped, dropped or changed on the way in, and what looks wrong
    dropped_for  the columns whose missing values dropped rows; only the empty ones, if any
    identifiers  unused columns that are named like them, for finding repeats and nothing else
    losses       on the way from the rows read: two for each eligibility criterion, and then the
                 rows `dropped`, and any of weight 0
    further      in a rehearsal, the tables of the study's further outcomes, or why there are none
    """

    place: str
    columns: Columns
    rows: int
    dropped: int = 0
    cluster: Integers | None = None
    notes: tuple[Note, ...] = ()
    dropped_for: tuple[str, ...] = ()
    identifiers: Mapping[str, Floats] = field(default_factory=dict)
    losses: tuple[Loss, ...] = ()
    further: Mapping[str, "Table | Refusal"] = field(default_factory=dict)

    @property
    def clusters(self) -> int | None:
        return None if self.cluster is None else int(self.cluster.max(initial=-1)) + 1

    @property
    def why_few_rows(self) -> list[str]:
        """The notes that explain why almost nobody is eligible, if that is so."""
        return [site_note.text for site_note in self.notes if site_note.explains_few_rows]

    def only(self, keep: Mask) -> "Table":
        """Some of the rows, with their clusters numbered afresh."""
        if keep.all():
            return self
        cluster = None
        if self.cluster is not None:
            _, cluster = np.unique(self.cluster[keep], return_inverse=True)
        columns = {name: values[keep] for name, values in self.columns.items()}
        return replace(self, columns=columns, rows=int(keep.sum()), cluster=cluster, identifiers={})

    def has_rows_of(self, other: "Table") -> bool:
        """Whether the two hold the same patients, in the same order."""
        pairs = [
            (self.columns[name], other.columns[name])
            for name in self.columns
            if name in other.columns
        ]
        if self.cluster is not None and other.cluster is not None:
            pairs.append((self.cluster, other.cluster))
        if self.rows != other.rows:
            return False
        return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)

    def in_full(self, warnings: Iterable[str], min_cell: int) -> list[str]:
        """A result's warnings for the target's own terminal, with its notes told in full."""
        unmatched = list(self.notes)
        texts = []
        for text in warnings:
            for site_note in unmatched:
                published = site_note.discreet(min_cell)
                if published in text:
                    unmatched.remove(site_note)
                    text = text.replace(published, site_note.text)
                    break
            texts.append(text)
        return texts

    def digest(self) -> bytes:
        """A hash that changes with any value that the study uses, but not with the format."""
        hasher = hashlib.sha256(f"{self.rows},{self.dropped}".encode())
        arrays = list(self.columns.values())
        if self.cluster is not None:
            arrays.append(self.cluster)
        for values in arrays:
            hasher.update((np.asarray(values, dtype="<f8") + 0.0).tobytes())  # −0.0 becomes 0.0
        return hasher.digest()


# One order for a table's rows, whatever order they came in.


def in_canonical_order(table: Table) -> Table:
    """The table with its rows sorted by value, and its clusters numbered by what they hold.

    So neither the order in which the rows came nor their units make any difference.
    """
    memory.require(8 * table.rows * (len(table.columns) + 8), f"sorting its {table.rows:,} rows")
    order, cluster = canonical_order(table.columns, table.rows, table.cluster)
    columns = {name: values[order] for name, values in table.columns.items()}
    return replace(table, columns=columns, cluster=None if cluster is None else cluster[order])


def canonical_order(
    columns: Columns, rows: int, cluster: Integers | None
) -> tuple[Integers, Integers | None]:
    """The rows' order, and each row's cluster by its new number."""
    rank = _ranks(columns, rows)
    if cluster is None:
        return np.argsort(rank), None  # rows that tie are identical
    # Clusters with the same mark hold the same rows, so their order makes no difference.
    marks = np.zeros(int(cluster.max(initial=-1)) + 1, dtype=np.uint64)
    scrambled = np.random.default_rng(0).bit_generator.random_raw(rows)
    np.add.at(marks, cluster, np.asarray(scrambled, dtype=np.uint64)[rank])
    numbered: Integers = np.argsort(np.argsort(marks))[cluster]
    return np.lexsort((numbered, rank)), numbered


def _ranks(columns: Columns, rows: int) -> Integers:
    """Each row's rank by its values, which is equal only for identical rows."""
    rank = np.zeros(rows, dtype=np.int64)
    for name in sorted(columns):
        distinct, codes = np.unique(columns[name], return_inverse=True)
        if rank.any():
            distinct, codes = np.unique(rank * len(distinct) + codes, return_inverse=True)
        rank = codes
        if len(distinct) == rows:
            break
    return rank


# Rows whose sample weight is 0 are no part of the analysis.


def rows_with_weight(study: Study, table: Table) -> Table:
    """The table without the rows whose sample weight is 0, and with a note that says so."""
    if study.sample_weights is None:
        return table
    keep = table.columns[study.sample_weights] > 0
    if keep.all() or not keep.any():
        return table
    cluster = table.cluster
    if cluster is not None:  # numbered again in order of appearance
        _, first, index = np.unique(cluster[keep], return_index=True, return_inverse=True)
        cluster = np.argsort(np.argsort(first))[index]
    left_out = note(
        "Left out ", tally(int((~keep).sum())), f" with a weight of 0 in {study.sample_weights!r}."
    )
    return replace(
        table,
        columns={name: values[keep] for name, values in table.columns.items()},
        rows=int(keep.sum()),
        cluster=cluster,
        notes=(*table.notes, left_out),
        losses=(*table.losses, loss(~keep, table.cluster)),
        identifiers={name: values[keep] for name, values in table.identifiers.items()},
    )
