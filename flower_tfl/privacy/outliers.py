"""One patient who stands so far from the rest that sums, or their covariance, would show them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.chunked import column_dots
from flower_tfl.numerics.matrices import pseudo_inverse
from flower_tfl.privacy.patients import Patients
from flower_tfl.study.design import Model

MOST_INFLUENCE = 0.7
"""Above this share, the leading direction of a covariance is close to one patient's row."""
Caps = dict[str, tuple[float, float]]


def dominated(patients: Patients, model: Model) -> list[str]:
    """The columns of which one patient holds too much of the centred sum of squares."""
    most = patients.policy.max_dominance
    return [name for name, own in patients.spreads(model).items() if own.dominance > most + 1e-12]


def influential(patients: Patients, influence: Floats) -> Mask:
    """(m,): the rows of each patient whose u'(Σ u u')⁻¹u is too great, from u (q, m) by row."""
    if patients.policy.min_cell <= 1:
        return np.zeros(influence.shape[1], dtype=bool)
    u = patients.summed(influence)
    total = (u if patients.cluster is not None else influence) @ u.T
    shares = column_dots(pseudo_inverse(total, 1e-10) @ u, u)
    found: Mask = shares > MOST_INFLUENCE
    return found if patients.cluster is None else found[patients.cluster]


def caps_that_work(patients: Patients, columns: list[str], models: list[Model]) -> Caps:
    """For the site's own eyes: round bounds under which nobody dominates, where some are found."""
    sample, found = patients.sample, {}

    def passes(column: str, values: Floats) -> bool:
        capped = replace(sample, columns={**sample.columns, column: values})
        counted = Patients(capped, patients.policy)
        seen = ~np.isnan(values)
        shares = [counted.only(seen).spread(values[seen]).dominance] + [
            own.dominance
            for model in models
            for own, parts in zip(counted.spreads(model).values(), model.parts, strict=True)
            if any(part.factor.column == column for part in parts)
        ]
        return bool(np.ptp(values[seen])) and max(shares) < 0.8 * patients.policy.max_dominance

    for column in columns:
        values = sample.columns[column]
        distinct = np.unique(values[~np.isnan(values)])
        for low, high in round_bounds(distinct):
            if passes(column, np.clip(values, low, high)):
                found[column] = low, high
                break
    return found


def round_bounds(distinct: Floats) -> Iterator[tuple[float, float]]:
    """Ever tighter, on one side and then on both, each rounded inwards to two figures."""
    whole = not (distinct % 1).any()

    def down(value: float) -> float:
        step = 10.0 ** (math.floor(math.log10(abs(value) or 1)) - 1)
        step = max(step, 1) if whole else step
        return float(f"{math.floor(value / step) * step:.12g}")

    for skipped in (1, 2, 3, 5, 8, 13, 21):
        if skipped < len(distinct):
            low, high = -down(-distinct[skipped]) + 0.0, down(distinct[-1 - skipped])
            yield from [(-math.inf, high), (low, math.inf), *[(low, high)] * (low < high)]
