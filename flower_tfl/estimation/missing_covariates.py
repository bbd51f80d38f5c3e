"""What a site does about covariates that some of its patients lack."""

from dataclasses import replace

import numpy as np

from flower_tfl.estimation.samples.designs import Designs, make_designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.basis import orthonormalise
from flower_tfl.numerics.chunked import made_like
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.reasons import Reason, reason


def lacking_cautions(sample: Sample) -> list[Reason]:
    return [reason("lacks_covariate", *sample.lacking)] if sample.lacking else []


def tilted_designs(
    sample: Sample, name: str, request: Request, left_out: tuple[str, ...] = ()
) -> tuple[Designs, Floats]:
    """A source's designs, and the share of its rows that have each tilting column.

    A row without a value counts at the target's mean, so that the others are tilted to it.
    """
    model = sample.analysis.tilting.without({*left_out, *request.left_out})
    if request.means is None:
        return make_designs(sample, name, left_out), np.ones(len(model.names))
    if sample.indicators is None:
        return make_designs(sample, name, left_out, {"tilting": model}), np.ones(len(model.names))
    absent = np.broadcast_to(np.nan, len(sample.shares))
    columns = {**sample.columns, **dict.fromkeys(request.lacking, absent)}
    t, R = replace(sample, columns=columns).unfilled(model), request.means.of(model.names)[:1].T
    filled = made_like(t, len(t), lambda rows: np.where(np.isnan(t[:, rows]), R, t[:, rows]))
    gaps = np.isnan(t)
    seen = np.where(~gaps @ sample.counts > 0, 1 - gaps @ sample.shares, 0)
    basis = orthonormalise(filled, sample.shares)
    return make_designs(sample, name, left_out, {"tilting": model}, tilting=basis), seen


def to_match(R: Floats, seen: Floats) -> Floats:
    """To move the mean among some rows, the mean of all must move by their share of as much."""
    return np.where(seen == 1, R, R[0] + seen * (R - R[0]))
