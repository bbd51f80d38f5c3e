"""Curves of risk on a grid so coarse that no step shows when a few patients had their event."""

from itertools import pairwise

import numpy as np

from flower_tfl.estimation.findings.records import RiskCurves
from flower_tfl.estimation.findings.risk_curves import followed, times_and_events
from flower_tfl.numerics.arrays import Mask
from flower_tfl.privacy.patients import Patients

DECIMALS = 3


def coarsened(curves: RiskCurves, patients: Patients) -> RiskCurves | None:
    """None if some arm has too few events for any grid.

    Numbers at risk are rounded down if their differences would count a few patients.
    """
    sample, grid, least = patients.sample, curves.times, patients.policy.min_cell
    time, event = times_and_events(sample)

    def is_thin(rows: Mask) -> bool:
        return any(patients.too_few(rows & (sample.arm == arm)) for arm in range(len(curves.risks)))

    def events(start: int, end: int) -> Mask:
        return event & (time <= grid[end]) & ((time > grid[start]) | (start == 0))

    kept = [0]
    for end in range(1, len(grid)):
        if not is_thin(events(kept[-1], end)) and not is_thin(events(end, -1)):
            kept.append(end)
    if kept[-1] != len(grid) - 1:
        return None
    at_risk = [followed(sample, grid[index]) for index in kept]
    spans = [before & ~after for before, after in pairwise(at_risk)]
    groups = [at_risk[-1], *(rows & one for rows in spans for one in (event, ~event))]
    step = least if any(map(is_thin, groups)) else 1
    risks = np.array(curves.risks)[:, kept]
    return RiskCurves(
        times=[grid[index] for index in kept],
        risks=(risks.round(DECIMALS) if least > 1 else risks).tolist(),
        at_risk=(np.array(curves.at_risk)[:, kept] // step * step).tolist(),
        rounded_to=step,
    )
