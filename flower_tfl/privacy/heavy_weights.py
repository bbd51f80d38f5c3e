"""Where one sample weight is what breaks the rules, it is named, and not the columns it weighs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from flower_tfl.privacy.outliers import round_bounds
from flower_tfl.privacy.patients import Patients
from flower_tfl.protocol.reasons import Reason, reason

Rules = Callable[[Patients], list[Reason]]


def blaming_the_weight(found: list[Reason], patients: Patients, rules: Rules) -> list[Reason]:
    """`found` are the objections as they stand. Those that a cap would not mend remain."""
    if not found or (cap := weight_cap(patients, rules)) is None:
        return found
    column = str(patients.sample.study.sample_weights)
    return [reason("dominance", column), *rules(_capped(patients, cap))]


def weight_cap(patients: Patients, rules: Rules) -> float | None:
    """A round cap on the few largest weights that mends all that equal weights would, if any."""
    column = patients.sample.study.sample_weights
    if column is None:
        return None
    weights = patients.sample.columns[column]
    distinct = np.unique(weights[weights > 0])

    def broken(cap: float) -> set[tuple[str, str]]:
        found = rules(_capped(patients, cap))
        return {(one.code, name) for one in found for name in one.names or ("",)}

    anyway = broken(distinct[0])
    if broken(distinct[-1]) <= anyway:
        return None
    caps = (high for low, high in round_bounds(distinct) if np.isinf(low))
    return next(
        (cap for cap in caps if 0 < cap <= distinct[-1] / 2 and broken(cap) <= anyway), None
    )


def _capped(patients: Patients, cap: float) -> Patients:
    sample, column = patients.sample, str(patients.sample.study.sample_weights)
    columns = {**sample.columns, column: np.minimum(sample.columns[column], cap)}
    return Patients(replace(sample, columns=columns), patients.policy)
