"""Subgroups of the target by each modifier: its levels, or ranges of a continuous one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats, Integers, Mask, weighted_quantiles
from flower_tfl.study.formula import number_text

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
