"""Subgroups of the target by each modifier: its levels, or ranges of a continuous one."""

import math
from dataclasses import dataclass

import numpy as np

from flower_tfl.method.sample import Sample
from flower_tfl.numerics.arrays import Floats, Integers
from flower_tfl.study.factors import number_text
from flower_tfl.study.plan import Study
from flower_tfl.tables.table import Table

_PARTS = {
    3: ("lowest third", "middle third", "highest third"),
    5: ("lowest fifth", "second fifth", "middle fifth", "fourth fifth", "highest fifth"),
}
FIFTHS_FROM = 250


@dataclass(frozen=True)
class Bins:
    """index: each row's group, as a position in `labels`. No group is empty."""

    modifier: str
    labels: tuple[str, ...]
    index: Integers


def is_continuous(study: Study, table: Table, column: str) -> bool:
    values = table.columns[column]
    many = len(set(values[:64].tolist())) > 3 or len(np.unique(values)) > 3
    return many and column not in study.levels


def rounding_step(values: Floats) -> float:
    """A tenth of the SD or finer. Quantiles are rounded to it, being patients' own values."""
    return float(10.0 ** (math.floor(math.log10(float(values.std()))) - 1))


def rounded(value: float, step: float) -> float:
    return float(f"{round(value / step) * step:.12g}")


def subgroups(study: Study, table: Table, modifier: str) -> Bins:
    values = table.columns[modifier]
    if is_continuous(study, table, modifier):
        return _ranges(modifier, values, values, 3)
    distinct, index = np.unique(values, return_inverse=True)
    if modifier in study.levels:
        return Bins(modifier, tuple(study.levels[modifier][int(one)] for one in distinct), index)
    return Bins(modifier, tuple(map(number_text, distinct.tolist())), index)


def make_bins(study: Study, table: Table, sample: Sample) -> list[Bins]:
    """Ranges of each continuous modifier over the sample's rows, for checking the working model."""
    parts = 5 if table.rows >= FIFTHS_FROM else 3
    return [
        _ranges(name, table.columns[name], sample.columns[name], parts)
        for name in study.effect_modifiers
        if is_continuous(study, table, name)
    ]


def _ranges(modifier: str, population: Floats, values: Floats, parts: int) -> Bins:
    cuts = np.quantile(population, np.arange(1, parts) / parts)
    present, index = np.unique(np.searchsorted(cuts, values, side="left"), return_inverse=True)
    step = rounding_step(population)
    shown = [number_text(rounded(float(cut), step)) for cut in cuts]
    labels = []
    for group in present:
        limits = f"{shown[group - 1]} to {shown[group]}" if 0 < group < len(cuts) else ""
        limits = limits or (f"up to {shown[0]}" if group == 0 else f"above {shown[-1]}")
        # Ties can empty a part, and then the others are not what their names would say.
        labels.append(f"{_PARTS[parts][group]} ({limits})" if len(present) == parts else limits)
    return Bins(modifier, tuple(labels), index)
