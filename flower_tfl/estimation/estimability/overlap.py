"""Which terms keep a source from being tilted to the target."""

from collections import Counter

import numpy as np

from flower_tfl.estimation.estimability.data_checks import leading_terms
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import Tilt
from flower_tfl.numerics.arrays import Floats, Mask, finite_rows
from flower_tfl.numerics.chunked import chunks_of
from flower_tfl.protocol.reasons import Reason, reason
from flower_tfl.study.design import Model


def blame(source: Designs, tilt: Tilt, means: Floats) -> Counter[str]:
    """How often each term kept a replicate from being matched."""
    sample, model, basis = source.sample, source.models["tilting"], source.bases["tilting"]
    found, weights = Counter[str](), tilt.alpha.equations.weights
    failed = np.flatnonzero(~tilt.alpha.solved & finite_rows(means))
    if not len(failed):
        return found
    names, combinations = _with_reference_levels(sample, model)
    values = combinations @ sample.chunked_if_long.design(model)
    slack = 1e-9 * np.abs(_ranges(values, sample.counts > 0)).max(axis=0)
    slack[slack == 0] = 1e-14
    for replicate in failed:
        low, high = _ranges(values, weights[replicate] > 0)
        wanted = combinations @ means[replicate]
        if (outside := (wanted < low - slack) | (wanted > high + slack)).any():
            found.update(names[index] for index in np.flatnonzero(outside))
            continue
        gap = basis.unexplained(means[replicate])
        direction = basis.rotation @ tilt.alpha.theta[replicate]
        found.update(leading_terms(model, gap if np.abs(gap).max() >= 1e-7 else direction))
    return found


def absent_levels(source: Designs, means: Floats) -> list[Reason]:
    """Columns that are 0 for all of a source's patients, or 1 for all, and not at the target."""
    sample, model = source.sample, source.models["tilting"]
    names, combinations = _with_reference_levels(sample, model)
    low, high = _ranges(combinations @ sample.chunked_if_long.design(model), sample.counts > 0)
    absent = (low == high) & np.isin(low, (0, 1)) & (np.abs(combinations @ means - low) > 1e-9)
    found = [names[index] for index in np.flatnonzero(absent)]
    return [reason("no_overlap", *found)] if found else []


def _ranges(values: Floats, drawn: Mask) -> tuple[Floats, Floats]:
    """The least and the greatest of each of the values (q, m), among some rows."""
    low, high = np.full(len(values), np.inf), np.full(len(values), -np.inf)
    for rows in chunks_of(values):
        part = values[:, rows][:, drawn[rows]]
        low = np.minimum(low, part.min(axis=1, initial=np.inf))
        high = np.maximum(high, part.max(axis=1, initial=-np.inf))
    return low, high


def _with_reference_levels(sample: Sample, model: Model) -> tuple[list[str], Floats]:
    """The design's columns, and each factor's reference level, as combinations of columns."""
    names, rows = list(model.names[1:]), list(np.eye(len(model.names))[1:])
    for factor, *others in model.terms:
        if not others and factor.column in sample.study.levels:
            own = np.array([[part.factor for part in parts] == [factor] for parts in model.parts])
            names.append(f"{factor.column}[{sample.study.levels[factor.column][0]}]")
            rows.append(np.eye(len(own))[0] - own)
    return names, np.reshape(rows, (-1, len(model.names)))
