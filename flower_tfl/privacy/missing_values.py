"""Which incomplete covariates a site may use, and which get a missing indicator."""

from dataclasses import replace

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.estimation.samples.compute import Compute
from flower_tfl.estimation.samples.missing_indicators import MissingIndicators
from flower_tfl.estimation.samples.sample import Sample, make_sample
from flower_tfl.privacy.patients import Patients
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import PolicyTable

ENOUGH = 20
"""Patients: with a flag, to give it a coefficient; or with a value, to use the column at all."""


def site_sample(
    study: Study, table: Table, policy: PolicyTable, seed: int, compute: Compute
) -> Sample:
    """A site's rows with all the study's columns, ready to be fitted."""
    columns_too = dict.fromkeys([*study.variables, *table.columns])  # those of other outcomes
    sample = make_sample(study, table, seed, compute, list(columns_too))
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
