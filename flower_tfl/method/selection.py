"""The paper's test of which sources to use."""

from dataclasses import dataclass

import numpy as np

from flower_tfl.method.structural import Structural
from flower_tfl.numerics.arrays import Floats, covariance, finite_rows, freedom
from flower_tfl.numerics.inference import wald_test
from flower_tfl.samples.sample import MOST_LOST
from flower_tfl.steps.target import Target

NO_VARIANCE = 1e-8
"""Relative to the target's own variance. With saturated models Δ_m is 0 but for rounding."""


@dataclass(frozen=True)
class Verdict:
    """`p_value` is None if too few replicates pair with the target's for any test."""

    selected: bool
    p_value: float | None
    on_augmentation: bool = False


def has_enough(replicates: Floats) -> bool:
    """At least half of the replicates, and at least two."""
    present = int(finite_rows(replicates[1:]).sum())
    return present >= max(2, (len(replicates) - 1) / 2)


def select_sources(
    target: Target, own: Floats | None, augmentations: dict[str, Floats], near: Floats | None
) -> dict[str, Verdict]:
    """Test Δ_m = β_m − β_target_only, where `own` is the latter and `augmentations` are the P_m.

    Where either has no solution, test P_m − P_1, which is the same test to first order. So too
    if `target_only` loses many replicates: it is then near the edge of its range, the rest
    understate its spread, and the test would reject every source in favour of a wild estimate.
    """
    if own is not None and (~finite_rows(own)).sum() > MOST_LOST * (len(own) - 1):
        own = None
    structural, rule = target.structural, target.study.selection
    sides = {site: target.predictions + sums for site, sums in augmentations.items()}
    solved = {} if own is None else structural.solve("Testing the sources", sides, near)
    verdicts = {}
    for site, sums in augmentations.items():
        indirect = own is None or site not in solved or not has_enough(solved[site] - own)
        if indirect:
            p_value = _test_sums(target, sums - target.augmentation)
        else:
            assert own is not None
            p_value = _test(structural, solved[site] - own, covariance(own[1:]), rule.rule)
        keep = rule.rule == "none" or (p_value is not None and p_value >= 1 - rule.level)
        verdicts[site] = Verdict(keep, p_value, indirect)
    return verdicts


def _test_sums(target: Target, gap: Floats) -> float | None:
    if not has_enough(gap):
        return None
    structural, outcome = target.structural, target.table.columns[target.study.outcome]
    yardstick = np.eye(structural.eta.rank) * outcome.var() / len(outcome)
    return _test(structural, structural.eta.project(gap), yardstick, target.study.selection.rule)


def _test(structural: Structural, delta: Floats, yardstick: Floats, rule: str) -> float:
    """The joint p-value; for the rule `each`, the least over the coefficients."""
    spread, df = covariance(delta[1:]), freedom(delta[1:])
    if rule != "each":
        return wald_test(delta[0], spread, NO_VARIANCE * np.trace(yardstick), df).p_value
    matrix = structural.to_beta
    variances, floors = (np.diag(matrix.T @ one @ matrix) for one in (spread, yardstick))
    return min(
        wald_test(estimate[None], variance[None, None], NO_VARIANCE * floor, df).p_value
        for estimate, variance, floor in zip(delta[0] @ matrix, variances, floors, strict=True)
    )
