"""Curves of risk from which no count of a few patients can be read.

A risk times its arm's size is all but the number of events so far, and with the number at risk it
gives the number censored. So a curve is treated as a table of those counts, by step.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from flower_tfl.estimation.findings.records import RiskCurves
from flower_tfl.estimation.findings.risk_curves import followed, times_and_events
from flower_tfl.numerics.arrays import Mask
from flower_tfl.privacy.patients import Patients

DECIMALS = 3

LARGE_ARM = 100
"""From this many rows, a risk can be rounded to two patients or more and still be of use."""

COARSEST_RISK = 0.02
"""No risk is rounded to a larger step than this."""


def coarsened(curves: RiskCurves, patients: Patients) -> RiskCurves | None:
    """The curves on a grid whose steps hold no thin count; None if there is no such grid.

    In large arms a step may hold a few censorings or competing events, which are often rare. The
    risks and the numbers at risk are then both rounded, so that neither gives those.
    """
    sample, grid, least = patients.sample, curves.times, patients.policy.min_cell
    _, event = times_and_events(sample)
    censored = sample.columns[sample.study.outcome] == 0
    competing = ~event & ~censored
    at_risk = [followed(sample, time) for time in grid]
    arm_sizes = np.array(curves.at_risk)[:, :1]

    def has_thin_count(start: int, end: int, kinds: list[Mask]) -> bool:
        leaving = at_risk[start] & ~at_risk[end]
        return any(_is_thin_in_an_arm(patients, leaving & kind) for kind in kinds)

    every_kind = [event, censored, competing]
    guarded = [event] if arm_sizes.min() >= LARGE_ARM else every_kind
    kept = _merged_grid(len(grid), lambda start, end: has_thin_count(start, end, guarded))
    if kept is None or _is_thin_in_an_arm(patients, at_risk[-1]):
        return None

    risks = np.array(curves.risks)[:, kept]
    unit = 1
    if any(has_thin_count(start, end, every_kind) for start, end in pairwise(kept)):
        unit = least
        step = np.minimum(least / arm_sizes, COARSEST_RISK)
        risks = (risks / step).round() * step
    return RiskCurves(
        times=[grid[index] for index in kept],
        risks=(risks.round(DECIMALS) if least > 1 else risks).tolist(),
        at_risk=(np.array(curves.at_risk)[:, kept] // unit * unit).tolist(),
        rounded_to=unit,
    )


def _merged_grid(points: int, is_thin: Callable[[int, int], bool]) -> list[int] | None:
    """The points to keep, the first and the last among them, so that no step is thin."""
    last = points - 1
    kept = [0]
    for end in range(1, points):
        if not is_thin(kept[-1], end) and not is_thin(end, last):
            kept.append(end)
    return kept if kept[-1] == last else None


def _is_thin_in_an_arm(patients: Patients, rows: Mask) -> bool:
    sample = patients.sample
    arms = range(len(sample.analysis.arms))
    return any(patients.too_few(rows & (sample.arm == arm)) for arm in arms)
