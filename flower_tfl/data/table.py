"""A site's data once they are known to fit the study."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from flower_tfl.errors import counted
from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.protocol.reasons import Refusal
from flower_tfl.study.design import Columns


@dataclass(frozen=True)
class Detail:
    """Words that may tell of single patients, and what a published note says `instead`.

    counts  the numbers of patients that the text gives away; None for a value or a line
    """

    text: str
    instead: str = ""
    counts: tuple[int, ...] | None = None

    def discreet(self, min_cell: int) -> str:
        safe = self.counts is not None and not any(0 < count < min_cell for count in self.counts)
        return self.text if safe else self.instead


def tally(count: int, noun: str = "row") -> Detail:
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
    count = int(rows.sum())
    return Loss(count, count if cluster is None else len(np.unique(cluster[rows])))


@dataclass(frozen=True, eq=False)
class Table:
    """NaN only where the study keeps a missing value. Treatment and a binary outcome are 0/1; other
    levels are positions.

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
        return [said.text for said in self.notes if said.explains_few_rows]

    def only(self, keep: Mask) -> "Table":
        """Some of the rows, with their clusters numbered afresh."""
        if keep.all():
            return self
        cluster = None if self.cluster is None else np.unique(self.cluster[keep], False, True)[1]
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
        return self.rows == other.rows and all(np.array_equal(*pair, True) for pair in pairs)

    def in_full(self, warnings: Iterable[str], min_cell: int) -> list[str]:
        """A result's warnings for the target's own terminal, with its notes told in full."""
        untold, texts = list(self.notes), []
        for text in warnings:
            if found := next((one for one in untold if one.discreet(min_cell) in text), None):
                untold.remove(found)
                text = text.replace(found.discreet(min_cell), found.text)
            texts.append(text)
        return texts

    def digest(self) -> bytes:
        """Changes with any value that the study uses, and not with the file's format."""
        hasher = hashlib.sha256(f"{self.rows},{self.dropped}".encode())
        for values in (*self.columns.values(), *([] if self.cluster is None else [self.cluster])):
            hasher.update((np.asarray(values, dtype="<f8") + 0.0).tobytes())  # −0.0 becomes 0.0
        return hasher.digest()
