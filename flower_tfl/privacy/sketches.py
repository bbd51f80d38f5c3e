"""Small keyed sketches of the rows behind a message, which tell how many patients two differ by.

A sketch counts one column's values, in one group of patients, in buckets chosen by a keyed hash. It
holds no value, and two sketches differ in about as many counts as the patients' values do.

The sections store sketches, make one, compare two, and compare the outcomes within one message.
"""

import hashlib
import hmac
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flower_tfl.data.table import Table
from flower_tfl.estimation.samples.designs import Crosstab, crosstab, is_categorical
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats, Integers
from flower_tfl.privacy.rules import ISOLATED
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.study.site_file import PolicyTable

BUCKETS = 128
"""In each of two independent hashes, so that a changed value is missed once in 16,384."""

MANY_VALUES = 20
"""A covariate with so many distinct values tells patients apart."""

ANY_OUTCOME = "outcome"
REVERSED = "reversed outcome"
"""Each row with its outcome, whatever that is called; and for a risk, with the opposite one."""

Hashes = NDArray[np.uint64]


class Place(NamedTuple):
    """What one set of a sketch's counts is of.

    unit    the column of clusters, if those are counted; empty for rows
    group   the cell of patients; empty for all
    column  the column whose values are counted, or several joined by " + "
    beside  a column with many values, if each value is counted together with the patient's there
    """

    unit: str
    group: str
    column: str
    beside: str = ""


@dataclass(frozen=True, eq=False)
class RowsBehind:
    """The rows that a message rests on, the covariates whose sums leave, and their cells.

    `flow` are the counts that it gives of the rows left after each step, or None.
    """

    sample: Sample
    covariates: Sequence[str]
    tables: Sequence[Crosstab] = ()
    with_outcome: bool = False
    flow: Mapping[str, float | None] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Sketch:
    """`counts` are (2, BUCKETS) for each place. `telling` are the covariates with many values."""

    key_id: str
    counts: dict[Place, Integers]
    telling: tuple[str, ...]


# Storing sketches


def to_bytes(sketches: Sequence[Sketch]) -> bytes:
    """A message's sketches as a NumPy archive. It has one for each set of rows that it rests on."""
    arrays: dict[str, Any] = {"count": len(sketches)}
    for index, sketch in enumerate(sketches):
        places = np.array(list(sketch.counts), dtype=str).reshape(-1, len(Place._fields))
        arrays[f"key_id{index}"] = sketch.key_id
        arrays[f"places{index}"] = places
        arrays[f"counts{index}"] = np.array(list(sketch.counts.values()))
        arrays[f"telling{index}"] = np.array(sketch.telling, dtype=str)
    stream = io.BytesIO()
    np.savez_compressed(stream, **arrays)
    return stream.getvalue()


def from_bytes(content: bytes) -> list[Sketch]:
    sketches = []
    with np.load(io.BytesIO(content)) as stored:
        for index in range(int(stored["count"])):
            places = [Place(*fields) for fields in stored[f"places{index}"].tolist()]
            counts = dict(zip(places, stored[f"counts{index}"], strict=True))
            telling = tuple(stored[f"telling{index}"].tolist())
            sketches.append(Sketch(str(stored[f"key_id{index}"]), counts, telling))
    return sketches


# Making a sketch


def key_id(key: bytes) -> str:
    """A name for a key, which does not give it away."""
    return hmac.digest(key, b"key id", "sha256").hex()[:16]


def make_sketch(rows: RowsBehind, key: bytes) -> Sketch:
    """Count each column, each whole row, and each patient with their outcome, in every cell."""
    sample = rows.sample
    tables = [crosstab(sample, []), *rows.tables]
    cell_names = [table.names(table.counts >= 0) for table in tables]
    counts: dict[Place, Integers] = {}

    def count(hashes: Hashes, column: str, beside: str = "", by_cell: bool = True) -> None:
        for table, groups in zip(tables if by_cell else tables[:1], cell_names, strict=False):
            for unit, by_group in _by_bucket(sample, table, hashes):
                for group, buckets in zip(groups, by_group, strict=True):
                    counts[Place(unit, group, column, beside)] = buckets

    # Each column alone. One with few values is also counted beside the most telling covariate.
    telling = _telling_covariates(rows)
    anchor = _hashed(sample.columns[telling[-1]], key, telling[-1]) if telling else None
    traits = sorted([*rows.covariates, sample.study.treatment])
    row_hashes = np.zeros(len(sample.counts), dtype=np.uint64)
    trait_hashes = np.zeros(len(sample.counts), dtype=np.uint64)
    names = []
    for name, values in _parts(rows):
        hashes = _hashed(values, key, name)
        count(hashes, name)
        if anchor is not None and name not in telling:
            count(_mixed(hashes + anchor), name, beside=telling[-1])
        names.append(name)
        row_hashes += hashes
        if name in traits:
            trait_hashes += hashes
    count(_mixed(row_hashes), " + ".join(sorted(names)))

    # Each patient's traits with the outcome, so that outcomes of other names can be compared.
    if rows.with_outcome and _distinct(trait_hashes) >= MANY_VALUES:
        outcomes = {ANY_OUTCOME: sample.outcome}
        if sample.analysis.kind.is_risk:
            outcomes[REVERSED] = sample.outcomes.known - sample.outcome
        for kind, y in outcomes.items():
            hashes = _mixed(trait_hashes + _hashed(y, key, ANY_OUTCOME))
            count(hashes, " + ".join([kind, *traits]), by_cell=has_slopes(sample))

    for step, rows_left in rows.flow.items():
        if rows_left is not None:
            counts[Place("", "", f"the flow's step {step}")] = _in_one_bucket(int(rows_left))
    return Sketch(key_id(key), counts, tuple(telling))


def _telling_covariates(rows: RowsBehind) -> list[str]:
    """Those with enough values to tell patients apart. The one with the most comes last."""
    distinct = {name: _distinct(rows.sample.columns[name]) for name in sorted(rows.covariates)}
    telling = [name for name in distinct if distinct[name] >= MANY_VALUES]
    return sorted(telling, key=lambda name: distinct[name])


def _distinct(values: Floats | Hashes) -> int:
    """How many values the first rows have, which is enough to tell many from few."""
    return len(np.unique(values[:5000]))


def _in_one_bucket(count: int) -> Integers:
    """A bare count, in the form of a sketch's counts."""
    return np.tile(count * (np.arange(BUCKETS) == 0), (2, 1))


def has_slopes(sample: Sample) -> bool:
    """Whether sums of a measurement within an arm leave, and not only sums over all patients."""
    terms = sample.study.model("outcome").terms + sample.analysis.structural.terms
    interactions = [term for term in terms if len(term) > 1]
    return any(not is_categorical(sample, factor) for term in interactions for factor in term)


def _parts(rows: RowsBehind) -> Iterator[tuple[str, Floats]]:
    """Each patient's part in the sums, column by column, whatever the order of the levels."""
    sample = rows.sample
    study = sample.study
    names = list(rows.covariates)
    if study.sample_weights:
        names.append(study.sample_weights)
    if rows.with_outcome:
        names.append(study.treatment)
        if study.horizon is None:
            names += filter(None, [study.outcome, study.time])
        else:
            yield from _survival_parts(sample)
    for name in dict.fromkeys(names):
        values = sample.columns[name]
        if name in study.levels:
            numbers = np.array([*map(_as_number, study.levels[name]), np.nan])
            values = numbers[np.nan_to_num(values, nan=-1).astype(np.intp)]
        yield name, values


def _survival_parts(sample: Sample) -> Iterator[tuple[str, Floats]]:
    """What the sums use of a survival outcome, with −1 for a time that they do not use."""
    study = sample.study
    outcomes = sample.outcomes
    time = sample.columns[str(study.time)]
    yield study.outcome, outcomes.events * 1.0
    yield f"censoring in {study.outcome}", np.where(outcomes.known, -1, time)
    if study.measure == "rmst":
        had_event = outcomes.events & (sample.columns[study.outcome] > 0)
        yield f"{study.time} of events", np.where(had_event, time, -1)


def _as_number(label: str) -> float:
    """The label `1` is the number 1, so that it does not matter whether levels are declared."""
    try:
        return float(label)
    except ValueError:
        return float(int.from_bytes(hashlib.sha256(label.encode()).digest()[:6]))


def _hashed(values: Floats, key: bytes, name: str) -> Hashes:
    """A keyed hash of each value. All missing values are alike, and so are 0 and −0."""
    bits = (np.where(np.isnan(values), np.inf, values).astype(np.float64) + 0.0).view(np.uint64)
    first, second = np.frombuffer(hmac.digest(key, name.encode(), "sha256")[:16], np.uint64)
    return _mixed(_mixed(bits ^ first) + second)


def _mixed(bits: Hashes) -> Hashes:
    """Multiplying by an odd number carries each bit upwards, and the shift brings them down."""
    for odd in (0xD6E8FEB86659FD93, 0xA24BAED4963EE407):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(odd)
    return bits ^ (bits >> np.uint64(32))


def _by_bucket(sample: Sample, table: Crosstab, hashes: Hashes) -> Iterator[tuple[str, Integers]]:
    """Each unit with its counts (cells, 2, BUCKETS): rows, and then any clusters.

    A cluster is hashed as all its rows in the cell.
    """
    cells = len(table.counts)

    def tally(cell: Integers, unit_hashes: Hashes, weights: Floats | None) -> Integers:
        by_half = []
        for shift in (0, 32):  # the two halves of a hash serve as independent hashes
            bucket = (unit_hashes >> np.uint64(shift)) % np.uint64(BUCKETS)
            position = cell * BUCKETS + bucket.astype(np.intp)
            by_half.append(np.bincount(position, weights, cells * BUCKETS))
        return np.reshape(by_half, (2, cells, BUCKETS)).swapaxes(0, 1).astype(np.int64)

    yield "", tally(table.cell, hashes, sample.counts)
    if sample.cluster is not None:
        cluster_and_cell = sample.cluster * np.int64(cells) + table.cell
        pairs, pair_of_row = np.unique(cluster_and_cell, return_inverse=True)
        short_hashes = (hashes >> np.uint64(40)).astype(float)  # whose sums are exact
        sums = np.bincount(pair_of_row, short_hashes).astype(np.uint64)
        yield str(sample.study.bootstrap.cluster), tally(pairs % cells, _mixed(sums), None)


# Comparing two sketches


def patients_apart(new: Sketch, old: Sketch, min_cell: int) -> dict[Place, int]:
    """For each column and group in both: at least how many patients joined, left or changed."""
    gaps = {
        place: counts - old.counts[place]
        for place, counts in new.counts.items()
        if place in old.counts
    }
    by_counts = {place: _least_patients(gap) for place, gap in gaps.items()}
    apart = {place: patients for place, patients in by_counts.items() if not place.beside}

    # An outcome is as near to another as to its opposite.
    for place in list(apart):
        if place.column.startswith(f"{REVERSED} + "):
            plain = place._replace(column=place.column.replace(REVERSED, ANY_OUTCOME, 1))
            from_opposite = _least_patients(new.counts[plain] - old.counts[place])
            apart[plain] = min(apart.pop(place), from_opposite)

    # Changes to a column with few values can cancel in its counts. Beside a telling one they don't.
    for place in by_counts:
        if place.beside:
            alone = place._replace(beside="")
            anchor = Place(place.unit, place.group, place.beside)
            if by_counts[anchor] <= by_counts[alone]:
                apart[alone] = max(by_counts[alone], by_counts[place] - by_counts[anchor])

    # So too where many patients left and many others came, as all the telling columns then show.
    telling = [name for name in new.telling if name in old.telling]
    replaced = {}
    for unit, group in {(place.unit, place.group) for place in apart}:
        telling_gaps = [gaps.get(Place(unit, group, name)) for name in telling]
        by_column = [0 if gap is None else _replaced(gap) for gap in telling_gaps]
        replaced[unit, group] = min(by_column, default=0)
    for place in apart:
        if replaced[place.unit, place.group] >= min_cell:
            apart[place] = max(apart[place], replaced[place.unit, place.group])
    return apart


def _least_patients(gap: Integers) -> int:
    """The fewest patients who can explain a difference (2, BUCKETS) between two sets of counts."""
    if not gap.any():
        return 0
    came = np.maximum(gap, 0).sum(axis=1).max()
    went = np.maximum(-gap, 0).sum(axis=1).max()
    return int(max(came, went))


def _replaced(gap: Integers) -> int:
    """How many values both went and came. A cap moves many values, but all to the same one."""
    return int(min((gap > 0).sum(axis=1).max(), (gap < 0).sum(axis=1).max()))


def few_apart(apart: Mapping[Place, int], policy: PolicyTable) -> list[Place]:
    """The places that differ by some patients, but fewer than `min_cell`."""
    counts_clusters = policy.count == "clusters"
    return [
        place
        for place, patients in apart.items()
        if 0 < patients < policy.min_cell and (counts_clusters or not place.unit)
    ]


# Two outcomes in one message must not differ by a few patients, any more than two messages may.


KEY = b"within one message"
"""These sketches are never stored, so their key is no secret."""


def for_one_outcome(policy: PolicyTable) -> PolicyTable:
    """A site approves the whole study, and an outcome's own study has another fingerprint."""
    return policy.model_copy(update={"approved_studies": None})


def are_near(rows: RowsBehind, other: RowsBehind, policy: PolicyTable) -> bool:
    """Whether two sets of rows differ by some patients, but fewer than `min_cell`."""
    return bool(_few_apart(make_sketch(rows, KEY), make_sketch(other, KEY), policy))


def _few_apart(new: Sketch, old: Sketch, policy: PolicyTable) -> list[Place]:
    return few_apart(patients_apart(new, old, policy.min_cell), policy)


@dataclass
class AnsweredOutcomes:
    """The outcomes that a reply holds so far."""

    policy: PolicyTable
    sketches: dict[str, Sketch] = field(default_factory=dict)
    values: dict[str, tuple[Table, Floats]] = field(default_factory=dict)

    def admit(self, rows: RowsBehind, table: Table) -> None:
        """Add an outcome. Raises Refusal if subtracting answers would show a few patients."""
        if self.policy.min_cell <= 1:
            return
        study = rows.sample.study
        if not has_slopes(rows.sample):
            # Different outcomes' fits have no sums within a cell in common, but for a slope's.
            rows = replace(rows, tables=())
        sketch = make_sketch(rows, KEY)
        for name, earlier in self.sketches.items():
            places = _few_apart(sketch, earlier, self.policy)
            if places:
                same_rows = all(place.column.startswith(f"{ANY_OUTCOME} + ") for place in places)
                raise Refusal(reason("near_outcome" if same_rows else "near_rows", name))

        y = rows.sample.analysis.kind.outcomes(study, table.columns).y
        on_same_rows = {
            name: earlier_y
            for name, (earlier_table, earlier_y) in self.values.items()
            if table.has_rows_of(earlier_table)
        }
        if on_same_rows and _single_out_a_row([y, *on_same_rows.values()]):
            raise Refusal(reason("near_outcome", *on_same_rows))
        self.sketches[study.outcome] = sketch
        self.values[study.outcome] = table, y


def _single_out_a_row(outcomes: Sequence[Floats]) -> bool:
    """Whether some combination of the outcomes is one patient's indicator.

    Two events and their composite are so, if just one patient had both.
    """
    centred = np.array([(y - y.mean()) / (y.std() or 1) for y in outcomes])
    leverage = np.sum(np.linalg.pinv(centred @ centred.T, 1e-12) @ centred * centred, axis=0)
    return bool(leverage.max() + 1 / len(leverage) > ISOLATED)
