"""How far fed_adaptive leans on the sources sharing no bias."""

from collections.abc import Callable, Mapping
from itertools import pairwise

from flower_tfl.estimation.estimators import Estimation, Solved
from flower_tfl.estimation.findings.effects import Effects
from flower_tfl.estimation.findings.records import Sensitivity
from flower_tfl.study.estimator_table import RECIPES

BIASES = (0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 16)
"""In units of the prior's scale. At the last, the answer is as good as the target's own."""

HALVINGS = 6


def over_biases(estimation: Estimation) -> dict[float, Solved]:
    """Empty if the study has no fed_adaptive, or it uses no source."""
    study, recipe = estimation.analysis.study, RECIPES["fed_adaptive"]
    if "fed_adaptive" not in study.estimators or not (sources := estimation.sources_of(recipe)):
        return {}
    biases = sorted({study.shared_bias, *(estimation.scale * step for step in BIASES)})
    return {bias: fit for bias in biases if (fit := estimation.adaptive(sources, bias))}


def sensitivity(
    estimation: Estimation, effects: Effects, fits: Mapping[float, Solved]
) -> Sensitivity:
    sources = estimation.sources_of(RECIPES["fed_adaptive"])
    analysis = estimation.analysis
    alpha = 1 - analysis.study.level

    def verdicts(bias: float) -> list[bool]:
        """Whether each arm's interval, as the answer states it, excludes the null value."""
        fit = fits.get(bias) or estimation.adaptive(sources, bias)
        assert fit is not None
        nearest = min(fits, key=lambda known: abs(known - bias))
        overall = effects.overall_marginal_effects(fit, nearest)
        if analysis.kind.is_risk and not analysis.has_ratios:
            return [effect.p_value_within_one < alpha for effect in overall]
        return [effect.p_value < alpha for effect in overall]

    return Sensitivity(
        biases=list(fits),
        estimates=[effects.estimate(bias, with_curves=False) for bias in fits],
        tipping_points=[
            _tipping_point(list(fits), verdicts, arm - 1) for arm in analysis.contrasts
        ],
    )


def _tipping_point(
    biases: list[float], verdicts: Callable[[float], list[bool]], contrast: int
) -> float | None:
    first = verdicts(biases[0])[contrast]
    for low, high in pairwise(biases):
        if verdicts(high)[contrast] != first:
            for _ in range(HALVINGS):
                middle = (low + high) / 2
                low, high = (middle, high) if verdicts(middle)[contrast] == first else (low, middle)
            return high
    return None
