"""What a site does about covariates that some of its patients lack."""

from dataclasses import replace

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.estimation.samples.compute import Compute
from flower_tfl.estimation.samples.designs import Designs, make_designs
from flower_tfl.estimation.samples.missing_indicators import MissingIndicators
from flower_tfl.estimation.samples.sample import Sample, make_sample
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.basis import orthonormalise
from flower_tfl.numerics.wide import made_like
from flower_tfl.privacy.patients import Patients
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.reasons import Reason, reason
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import PolicyTable

ENOUGH = 20
"""Patients: with a flag, to give it a coefficient; or with a value, to use the column at all."""


def site_sample(
    study: Study, table: Table, policy: PolicyTable, seed: int, compute: Compute
) -> Sample:
    """A site's rows with all the study's columns, ready to be fitted."""
    sample = make_sample(study, table, seed, compute, study.variables)
    if not study.may_lack:
        return sample
    patients, columns, outcomes = Patients(sample, policy), dict(sample.columns), sample.outcomes
    telling = outcomes.known if sample.analysis.kind.has_events else outcomes.events
    flagged: dict[bytes, list[str]] = {}
    lacking = []
    for name in study.may_lack:
        if not (gaps := np.isnan(columns[name])).any():
            continue
        if patients.among(~gaps) < max(policy.min_cell, min(ENOUGH, patients.total / 2)):
            columns[name] = np.broadcast_to(np.nan, len(gaps))
            lacking.append(name)
        elif patients.among(gaps & telling) >= max(policy.min_cell, ENOUGH):
            flagged.setdefault(gaps.tobytes(), []).append(name)
    found = MissingIndicators(
        columns, sample.shares, tuple(map(tuple, flagged.values())), tuple(lacking)
    )
    return replace(sample, columns=columns, indicators=found)


def lacking_cautions(sample: Sample) -> list[Reason]:
    return [reason("lacks_covariate", *sample.lacking)] * bool(sample.lacking)


def tilted_designs(sample: Sample, name: str, request: Request) -> tuple[Designs, Floats]:
    """A source's designs, and the share of its rows that have each tilting column.

    A row without a value counts at the target's mean, so that the others are tilted to it.
    """
    model = sample.analysis.tilting
    if request.means is None or sample.indicators is None:
        return make_designs(sample, name), np.ones(len(model.names))
    absent = np.broadcast_to(np.nan, len(sample.shares))
    columns = {**sample.columns, **dict.fromkeys(request.lacking, absent)}
    t, R = replace(sample, columns=columns).unfilled(model), request.means.values[0][:, None]
    filled = made_like(t, len(t), lambda rows: np.where(np.isnan(t[:, rows]), R, t[:, rows]))
    gaps = np.isnan(t)
    seen = np.where(~gaps @ sample.counts > 0, 1 - gaps @ sample.shares, 0)
    return make_designs(sample, name, tilting=orthonormalise(filled, sample.shares)), seen


def to_match(R: Floats, seen: Floats) -> Floats:
    """To move the mean among some rows, the mean of all must move by their share of as much."""
    return np.where(seen == 1, R, R[0] + seen * (R - R[0]))
