"""Subgroups of the target by each modifier: its levels, or ranges of a continuous one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flower_tfl.estimation.samples.designs import Crosstab, crosstab, is_categorical
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats, Integers, Mask, weighted_quantiles
from flower_tfl.study.formula import Factor, number_text

_PARTS = {
    3: ("lowest third", "middle third", "highest third"),
    5: ("lowest fifth", "second fifth", "middle fifth", "fourth fifth", "highest fifth"),
}
FIFTHS_FROM = 250

TooFew = Callable[[Mask], bool]
"""The gate's verdict on a set of rows."""


@dataclass(frozen=True)
class Bins:
    """index: each row's group, as a position in `labels`. No group is empty."""

    modifier: str
    labels: tuple[str, ...]
    index: Integers


def everyone(sample: Sample) -> Bins:
    return Bins("", ("all",), np.zeros(len(sample.shares), dtype=np.intp))


def is_continuous(sample: Sample, column: str) -> bool:
    values = sample.columns[column]
    values = values[sample.shares > 0] if sample.study.population == "treated" else values
    many = len(set(values[:64].tolist())) > 3 or len(np.unique(values)) > 3
    return many and column not in sample.study.levels


def rounding_step(values: Floats, shares: Floats) -> float:
    """A tenth of the SD or finer. Quantiles are rounded to it, being patients' own values."""
    sd = math.sqrt(shares @ (values - shares @ values) ** 2)
    return float(10.0 ** (math.floor(math.log10(sd)) - 1))


def rounded(value: float, step: float) -> float:
    return float(f"{round(value / step) * step:.12g}")


def subgroups(sample: Sample, modifier: str, too_few: TooFew) -> Bins:
    """Over the sample's rows: the study's own cut points, or thirds, or the levels."""
    study, values = sample.study, sample.columns[modifier]
    if modifier in study.subgroups:
        edges = [_Edge(cut, number_text(cut)) for cut in study.subgroups[modifier]]
        return _between(sample, modifier, edges, too_few)
    if is_continuous(sample, modifier):
        return _ranges(sample, modifier, 3, too_few)
    distinct, index = _groups(sample, values)
    if modifier in study.levels:
        return Bins(modifier, tuple(study.levels[modifier][int(one)] for one in distinct), index)
    return Bins(modifier, tuple(map(number_text, distinct.tolist())), index)


def _groups(sample: Sample, values: np.ndarray) -> tuple[np.ndarray, Integers]:
    """The population's values, and each row's place among them. Any other row takes the next."""
    present = np.unique(values[sample.shares > 0])
    return present, np.minimum(np.searchsorted(present, values), len(present) - 1)


def make_bins(sample: Sample, too_few: TooFew) -> list[Bins]:
    """Ranges of each continuous modifier over the sample's rows, for checking the working model."""
    parts = 5 if sample.rows >= FIFTHS_FROM else 3
    return [
        _ranges(sample, name, parts, too_few)
        for name in sample.study.effect_modifiers
        if is_continuous(sample, name)
    ]


@dataclass(frozen=True)
class _Edge:
    """A value on the edge belongs to the group below it, unless the edge `opens` the one above."""

    value: float
    text: str
    opens: bool = False


def _ranges(sample: Sample, modifier: str, parts: int, too_few: TooFew) -> Bins:
    """Equal parts. A value so common that it would empty a part is a group of its own."""
    values, shares = sample.columns[modifier], sample.shares
    cuts = weighted_quantiles(values, shares, np.arange(1, parts) / parts).tolist()
    step, top, edges = rounding_step(values, shares), values[shares > 0].max(), []
    for cut in dict.fromkeys(cuts):
        if cuts.count(cut) > 1 or cut == top:
            edges += [_Edge(cut, number_text(cut), opens) for opens in (True, False)]
        else:
            edges.append(_Edge(cut, number_text(rounded(cut, step))))
    bins = _between(sample, modifier, edges, too_few)
    if len(edges) >= parts or len(bins.labels) < parts:
        return bins
    labels = (f"{part} ({limits})" for part, limits in zip(_PARTS[parts], bins.labels, strict=True))
    return replace(bins, labels=tuple(labels))


def _between(sample: Sample, modifier: str, edges: list[_Edge], too_few: TooFew) -> Bins:
    """A range with too few patients joins a neighbour: its effect would show their values."""
    values = sample.columns[modifier]
    passed = np.zeros(len(values), dtype=np.intp)
    for edge in edges:
        passed += (values >= edge.value) if edge.opens else (values > edge.value)
    present, index = _groups(sample, passed)
    for group in present if len(present) > 1 else ():
        if too_few(passed == group):
            gone = group if group == present[0] else group - 1
            return _between(sample, modifier, edges[:gone] + edges[gone + 1 :], too_few)
    ends = [None, *edges, None]
    return Bins(modifier, tuple(_label(ends[group], ends[group + 1]) for group in present), index)


def _label(low: _Edge | None, high: _Edge | None) -> str:
    if low is None:
        return "any" if high is None else f"{'below' if high.opens else 'up to'} {high.text}"
    if high is None:
        return f"{low.text} and above" if low.opens else f"above {low.text}"
    return (
        low.text if low.value == high.value else f"{low.text} to {'below ' * high.opens}{high.text}"
    )


def bin_contrasts(sample: Sample, bins: list[Bins]) -> Floats:
    """(contrasts × bins, arms × m): +1 for a bin's rows in an arm, and −1 for them as controls."""
    count = len(sample.analysis.arms)
    arm = np.concatenate([(sample.arm + turn) % count for turn in range(count)])
    rows = [
        np.tile(one.index == group, count) * ((arm == treated) * 1.0 - (arm == 0))
        for one in bins
        for treated in sample.analysis.contrasts
        for group in range(len(one.labels))
    ]
    return np.reshape(rows, (-1, len(arm)))


# Patients and events in the arms and their subgroups


def categorical_modifiers(sample: Sample) -> list[list[str]]:
    """Each as a list of one column, to cross with the arms in `events_by_cell`."""
    modifiers = sample.study.effect_modifiers
    return [[name] for name in modifiers if is_categorical(sample, Factor(name))]


def events_by_cell(sample: Sample, columns: list[str]) -> tuple[Crosstab, Floats]:
    """Patients whose outcome is known, and those with an event, by arm and by some columns.

    With clusters these are effective numbers, so that repeating a patient's row adds nobody.
    """
    table = crosstab(sample, [sample.study.treatment, *columns])
    counts = sample.counts * (sample.shares > 0) / sample.design_effect(sample.outcome)

    def count(rows: Mask) -> Floats:
        return np.bincount(table.cell, counts * rows, len(table.counts)).astype(float).round(6)

    return replace(table, counts=count(sample.outcomes.known)), count(sample.outcomes.events)


def has_tiny_cells(sample: Sample) -> bool:
    """Whether over a tenth of resamples would lose all of some cell's patients or events.

    That is so for two or fewer, since e⁻² is 0.14. Continuous weights lose none, but their spread
    then understates the error just as much.
    """
    kind = sample.analysis.kind
    for columns in [[], *categorical_modifiers(sample)]:
        table, events = events_by_cell(sample, columns)
        counts = [table.counts]
        if kind.has_events or sample.study.horizon is not None:
            counts.append(events)
        if kind.is_risk:
            counts.append(table.counts - events)
        if np.min(counts) <= 2:
            return True
    return False


def has_infinite_ratio(sample: Sample) -> bool:
    """Whether an arm, or else a subgroup's arm, has a mean outcome with an infinite link."""
    kind = sample.analysis.kind
    link = sample.analysis.link.link_name
    if not kind.has_events:
        return False
    for columns in [[], *categorical_modifiers(sample)]:
        table, events = events_by_cell(sample, columns)
        has_patients = table.counts > 0
        if (has_patients & (events == 0)).any():
            return link in ("logit", "log")
        if kind.is_risk and (has_patients & (events == table.counts)).any():
            return link == "logit"
    return False
