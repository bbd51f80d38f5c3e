"""Which sources to use: the paper's Step 3."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flower_tfl.estimation.samples.sample import MOST_LOST
from flower_tfl.estimation.structural import Structural
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.uncertain import Uncertain

NO_VARIANCE = 1e-8
"""Relative to the target's own variance. With saturated models Δ_m is 0 but for rounding."""


@dataclass(frozen=True)
class Verdict:
    """`p_value` is None if the target has no P_1, or too few replicates pair with its own."""

    selected: bool
    p_value: float | None
    on_augmentation: bool = False


def select_sources(
    structural: Structural,
    beta_1: Uncertain | None,
    G_1: Uncertain,
    P_1: Uncertain,
    P: Mapping[str, Uncertain],
    outcome_sd: float,
    neighbour: Uncertain | None = None,
) -> dict[str, Verdict]:
    """Keep source m if Δ_m = β_m − β_1 could be 0, where β_1 is `target_only`.

    Where either has no solution, test P_m − P_1, which is the same test to first order. So too
    if β_1 loses many replicates: it is then near the edge of its range, the rest understate its
    spread, and the test would reject every source in favour of a wild estimate.
    """
    if not P_1.has_interval:  # no test is possible, so none is turned away
        return dict.fromkeys(P, Verdict(True, None))
    if beta_1 and beta_1.lost > MOST_LOST * beta_1.replicates:
        beta_1 = None
    right_hand_sides = {m: G_1 + P_m for m, P_m in P.items() if beta_1}  # equation (3) with w_m = 1
    beta = structural.solve("Testing the sources", right_hand_sides, neighbour)
    selection = structural.sample.study.selection
    verdicts = {}
    for m, P_m in P.items():
        delta = beta[m] - beta_1 if beta_1 and m in beta else None
        if beta_1 and delta and delta.has_interval:
            p_value = _p_value(structural, delta, beta_1.covariance)
            indirect = False
        else:
            delta = (P_m - P_1) @ structural.eta.project(np.eye(structural.eta.rank))
            yardstick = np.eye(structural.eta.rank) * outcome_sd**2 / structural.sample.rows
            p_value = _p_value(structural, delta, yardstick)
            indirect = True
        passes = p_value is not None and p_value >= 1 - selection.level
        verdicts[m] = Verdict(passes or selection.rule == "none", p_value, indirect)
    return verdicts


def _p_value(structural: Structural, delta: Uncertain, yardstick: Floats) -> float | None:
    """Of the joint test; for the rule `each`, the least over the coefficients."""
    if not delta.has_interval:
        return None
    if structural.sample.study.selection.rule != "each":
        return delta.test(NO_VARIANCE * np.trace(yardstick)).p_value
    each: list[float] = [
        (delta @ term[:, None]).test(NO_VARIANCE * float(term @ yardstick @ term)).p_value
        for term in structural.to_beta.T
    ]
    return min(each)
