"""Small keyed sketches of the rows behind a message, which tell how many patients two differ by.

A sketch counts one column's values, in one group of patients, in buckets chosen by a keyed hash. It
holds no value, and two sketches differ in about as many counts as the patients' values do.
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

ANY_OUTCOME, REVERSED = "outcome", "reversed outcome"
"""Each row with its outcome, whatever that is called; and for a risk, with the opposite one."""

Hashes = NDArray[np.uint64]


class Place(NamedTuple):
    """`unit` names the clusters, if those are counted. `beside` is a column paired with this."""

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
    """`counts` are (2, BUCKETS). `telling` are the covariates with many values."""

    key_id: str
    counts: dict[Place, Integers]
    telling: tuple[str, ...]


def to_bytes(sketches: Sequence[Sketch]) -> bytes:
    """A message has a sketch for each set of rows that it rests on."""
    arrays: dict[str, Any] = {"count": len(sketches)}
    for index, one in enumerate(sketches):
        arrays |= {
            f"key_id{index}": one.key_id,
            f"places{index}": np.array(list(one.counts), dtype=str).reshape(-1, len(Place._fields)),
            f"counts{index}": np.array(list(one.counts.values())),
            f"telling{index}": np.array(one.telling, dtype=str),
        }
    np.savez_compressed(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def from_bytes(content: bytes) -> list[Sketch]:
    with np.load(io.BytesIO(content)) as stored:

        def sketch(index: int) -> Sketch:
            places = (Place(*one) for one in stored[f"places{index}"].tolist())
            counts = dict(zip(places, stored[f"counts{index}"], strict=True))
            telling = tuple(stored[f"telling{index}"].tolist())
            return Sketch(str(stored[f"key_id{index}"]), counts, telling)

        return list(map(sketch, range(int(stored["count"]))))


def key_id(key: bytes) -> str:
    return hmac.digest(key, b"key id", "sha256").hex()[:16]


def make_sketch(rows: RowsBehind, key: bytes) -> Sketch:
    sample = rows.sample
    distinct = {
        name: len(np.unique(sample.columns[name][:5000])) for name in sorted(rows.covariates)
    }
    telling = sorted(
        (one for one in distinct if distinct[one] >= MANY_VALUES), key=distinct.__getitem__
    )
    tables, counts = [crosstab(sample, []), *rows.tables], dict[Place, Integers]()
    cells = [table.names(table.counts >= 0) for table in tables]

    def count(hashes: Hashes, column: str, beside: str = "", by_cell: bool = True) -> None:
        for table, groups in zip(tables if by_cell else tables[:1], cells, strict=False):
            for unit, found in _by_bucket(sample, table, hashes):
                counts.update(
                    {
                        Place(unit, g, column, beside): own
                        for g, own in zip(groups, found, strict=True)
                    }
                )

    anchor = _hashed(sample.columns[telling[-1]], key, telling[-1]) if telling else None
    whole, names = np.zeros(len(sample.counts), dtype=np.uint64), []
    patient, traits = whole.copy(), sorted([*rows.covariates, sample.study.treatment])
    for name, values in _parts(rows):
        count(hashes := _hashed(values, key, name), name)
        if anchor is not None and name not in telling:
            count(_mixed(hashes + anchor), name, telling[-1])
        whole += hashes
        names.append(name)
        if name in traits:
            patient += hashes
    count(_mixed(whole), " + ".join(sorted(names)))
    if rows.with_outcome and len(np.unique(patient[:5000])) >= MANY_VALUES:
        outcomes = {ANY_OUTCOME: sample.outcome}
        if sample.analysis.kind.is_risk:
            outcomes[REVERSED] = sample.outcomes.known - sample.outcome
        for kind, y in outcomes.items():
            hashes = _mixed(patient + _hashed(y, key, ANY_OUTCOME))
            count(hashes, " + ".join([kind, *traits]), by_cell=has_slopes(sample))
    for step, left in rows.flow.items():
        if left is not None:
            counts[Place("", "", f"the flow's step {step}")] = _in_one_bucket(int(left))
    return Sketch(key_id(key), counts, tuple(telling))


def _in_one_bucket(count: int) -> Integers:
    return np.tile(count * (np.arange(BUCKETS) == 0), (2, 1))


def has_slopes(sample: Sample) -> bool:
    """Whether sums of a measurement within an arm leave, and not only sums over all patients."""
    terms = sample.study.model("outcome").terms + sample.analysis.structural.terms
    return any(len(term) > 1 and not all(is_categorical(sample, f) for f in term) for term in terms)


def _parts(rows: RowsBehind) -> Iterator[tuple[str, Floats]]:
    """Each patient's part in the sums, column by column, whatever the order of the levels."""
    sample, study = rows.sample, rows.sample.study
    names = [*rows.covariates, *filter(None, [study.sample_weights])]
    if rows.with_outcome and study.horizon is None:
        names += [study.treatment, study.outcome, *filter(None, [study.time])]
    elif rows.with_outcome:
        names.append(study.treatment)
        code, time = sample.columns[study.outcome], sample.columns[str(study.time)]
        yield study.outcome, sample.outcomes.events * 1.0
        yield f"censoring in {study.outcome}", np.where(sample.outcomes.known, -1, time)
        if study.measure == "rmst":
            yield f"{study.time} of events", np.where(sample.outcomes.events & (code > 0), time, -1)
    for name in dict.fromkeys(names):
        values = sample.columns[name]
        if name in study.levels:
            codes = np.array([*map(_as_number, study.levels[name]), np.nan])
            values = codes[np.nan_to_num(values, nan=-1).astype(np.intp)]
        yield name, values


def _as_number(label: str) -> float:
    """The label `1` is the number 1, so that it does not matter whether levels are declared."""
    try:
        return float(label)
    except ValueError:
        return float(int.from_bytes(hashlib.sha256(label.encode()).digest()[:6]))


def _hashed(values: Floats, key: bytes, name: str) -> Hashes:
    bits = (np.where(np.isnan(values), np.inf, values).astype(np.float64) + 0.0).view(np.uint64)
    first, second = np.frombuffer(hmac.digest(key, name.encode(), "sha256")[:16], np.uint64)
    return _mixed(_mixed(bits ^ first) + second)


def _mixed(bits: Hashes) -> Hashes:
    """Multiplying by an odd number carries each bit upwards, and the shift brings them down."""
    for odd in (0xD6E8FEB86659FD93, 0xA24BAED4963EE407):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(odd)
    return bits ^ (bits >> np.uint64(32))


def _by_bucket(sample: Sample, table: Crosstab, hashes: Hashes) -> Iterator[tuple[str, Integers]]:
    """(cells, 2, BUCKETS): of rows; and of clusters, each as all its rows in the cell."""
    size = len(table.counts)

    def tally(cell: Integers, own: Hashes, weights: Floats | None) -> Integers:
        buckets = ((own >> np.uint64(shift)) % np.uint64(BUCKETS) for shift in (0, 32))
        found = [
            np.bincount(cell * BUCKETS + b.astype(np.intp), weights, size * BUCKETS)
            for b in buckets
        ]
        return np.reshape(found, (2, size, BUCKETS)).swapaxes(0, 1).astype(np.int64)

    yield "", tally(table.cell, hashes, sample.counts)
    if sample.cluster is not None:
        units, index = np.unique(sample.cluster * np.int64(size) + table.cell, return_inverse=True)
        sums = np.bincount(index, (hashes >> np.uint64(40)).astype(float)).astype(np.uint64)
        yield str(sample.study.bootstrap.cluster), tally(units % size, _mixed(sums), None)


def patients_apart(new: Sketch, old: Sketch, min_cell: int) -> dict[Place, int]:
    """For each column and group in both: at least how many patients joined, left or changed."""
    gaps = {
        place: own - old.counts[place] for place, own in new.counts.items() if place in old.counts
    }
    apart = {place: _least_patients(gap) for place, gap in gaps.items()}
    found = {place: count for place, count in apart.items() if not place.beside}
    for place in [one for one in found if one.column.startswith(f"{REVERSED} + ")]:
        plain = place._replace(column=place.column.replace(REVERSED, ANY_OUTCOME, 1))
        opposite = _least_patients(new.counts[plain] - old.counts[place])
        found[plain] = min(found.pop(place), opposite)
    # Changes to a column with few values can cancel in its counts. Beside a telling one they don't.
    for place in (one for one in apart if one.beside):
        alone, anchor = place._replace(beside=""), Place(place.unit, place.group, place.beside)
        if apart[anchor] <= apart[alone]:
            found[alone] = max(apart[alone], apart[place] - apart[anchor])
    # So too where many patients left and many others came, as all the telling columns then show.
    telling = [name for name in new.telling if name in old.telling]
    replaced = {}
    for unit, group in {place[:2] for place in found}:
        witnesses = (gaps.get(Place(unit, group, name)) for name in telling)
        replaced[unit, group] = min(
            (0 if gap is None else _replaced(gap) for gap in witnesses), default=0
        )
    for place in found:
        if replaced[place.unit, place.group] >= min_cell:
            found[place] = max(found[place], replaced[place.unit, place.group])
    return found


def _least_patients(gap: Integers) -> int:
    if not gap.any():
        return 0
    return int(max(np.maximum(gap, 0).sum(axis=1).max(), np.maximum(-gap, 0).sum(axis=1).max()))


def _replaced(gap: Integers) -> int:
    """How many values both went and came. A cap moves many values, but all to the same one."""
    return int(min((gap > 0).sum(axis=1).max(), (gap < 0).sum(axis=1).max()))


def few_apart(apart: Mapping[Place, int], policy: PolicyTable) -> list[Place]:
    counts_clusters = policy.count == "clusters"
    return [
        p for p, n in apart.items() if 0 < n < policy.min_cell and (counts_clusters or not p.unit)
    ]


# Two outcomes in one message must not differ by a few patients, any more than two messages may.


KEY = b"within one message"
"""These sketches are never stored, so their key is no secret."""


def for_one_outcome(policy: PolicyTable) -> PolicyTable:
    """A site approves the whole study, and an outcome's own study has another fingerprint."""
    return policy.model_copy(update={"approved_studies": None})


def are_near(one: RowsBehind, other: RowsBehind, policy: PolicyTable) -> bool:
    return bool(_few_apart(make_sketch(one, KEY), make_sketch(other, KEY), policy))


def _few_apart(new: Sketch, old: Sketch, policy: PolicyTable) -> list[Place]:
    return few_apart(patients_apart(new, old, policy.min_cell), policy)


@dataclass
class AnsweredOutcomes:
    """The outcomes that a reply holds so far."""

    policy: PolicyTable
    sketches: dict[str, Sketch] = field(default_factory=dict)
    values: dict[str, tuple[Table, Floats]] = field(default_factory=dict)

    def admit(self, rows: RowsBehind, table: Table) -> None:
        """Raises Refusal if this outcome's answer, less those, would describe a few patients."""
        if self.policy.min_cell <= 1:
            return
        study, kind = rows.sample.study, rows.sample.analysis.kind
        # Different outcomes' fits have no sums within a cell in common, but for a slope's.
        sketch = make_sketch(rows if has_slopes(rows.sample) else replace(rows, tables=()), KEY)
        for name, earlier in self.sketches.items():
            if places := _few_apart(sketch, earlier, self.policy):
                same_rows = all(one.column.startswith(f"{ANY_OUTCOME} + ") for one in places)
                raise Refusal(reason("near_outcome" if same_rows else "near_rows", name))
        y = kind.outcomes(study, table.columns).y
        alike = {name: own for name, (of, own) in self.values.items() if table.has_rows_of(of)}
        if alike and _single_out_a_row([y, *alike.values()]):
            raise Refusal(reason("near_outcome", *alike))
        self.sketches[study.outcome], self.values[study.outcome] = sketch, (table, y)


def _single_out_a_row(outcomes: Sequence[Floats]) -> bool:
    """As two events and their composite do, if just one patient had both."""
    centred = np.array([(y - y.mean()) / (y.std() or 1) for y in outcomes])
    leverage = np.sum(np.linalg.pinv(centred @ centred.T, 1e-12) @ centred * centred, axis=0)
    return bool(leverage.max() + 1 / len(leverage) > ISOLATED)
