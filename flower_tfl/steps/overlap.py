"""Which terms keep a source from being tilted to the target."""

from collections import Counter

import numpy as np

from flower_tfl.method.site import Tilt
from flower_tfl.numerics.arrays import Floats, finite_rows
from flower_tfl.samples.designs import Designs
from flower_tfl.samples.sample import Sample
from flower_tfl.steps.fitness import leading_terms
from flower_tfl.study.design import Model


def blame(source: Designs, tilt: Tilt, means: Floats) -> Counter[str]:
    """How often each term kept a replicate from being matched."""
    sample, model, basis = source.sample, source.models["tilting"], source.bases["tilting"]
    found, weights = Counter[str](), tilt.alpha.equations.weights
    failed = np.flatnonzero(~tilt.alpha.solved & finite_rows(means))
    if not len(failed):
        return found
    names, combinations = _with_reference_levels(sample, model)
    values = np.asarray(combinations @ sample.design(model))
    slack = 1e-9 * np.abs(values).max(axis=1)
    for replicate in failed:
        drawn, wanted = values[:, weights[replicate] > 0], combinations @ means[replicate]
        low, high = drawn.min(axis=1) - slack - 1e-14 * (slack == 0), drawn.max(axis=1) + slack
        if (outside := (wanted < low) | (wanted > high + 1e-14 * (slack == 0))).any():
            found.update(names[index] for index in np.flatnonzero(outside))
            continue
        gap = basis.unexplained(means[replicate])
        direction = basis.rotation @ tilt.alpha.theta[replicate]
        found.update(leading_terms(model, gap if np.abs(gap).max() >= 1e-7 else direction))
    return found


def _with_reference_levels(sample: Sample, model: Model) -> tuple[list[str], Floats]:
    """The design's columns, and each factor's reference level, as combinations of columns."""
    names, rows = list(model.names[1:]), list(np.eye(len(model.names))[1:])
    for factor, *others in model.terms:
        if not others and factor.column in sample.study.levels:
            own = np.array([[part.factor for part in parts] == [factor] for parts in model.parts])
            names.append(f"{factor.column}[{sample.study.levels[factor.column][0]}]")
            rows.append(np.eye(len(own))[0] - own)
    return names, np.array(rows)
