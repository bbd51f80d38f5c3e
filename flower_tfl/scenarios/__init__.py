"""Generated studies with a known truth: the paper's simulations, and harder ones.

    draw = scenarios.generate("setting-1", seed=1)
    result = tfl.simulate(draw.study, draw.target, draw.sources)
    draw.truth   # β_0 by term

docs/validation.md describes each scenario.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import root
from scipy.special import expit

from flower_tfl.errors import InputError, close_matches
from flower_tfl.numerics.arrays import Floats
from flower_tfl.scenarios import observing
from flower_tfl.scenarios.draw import Draw
from flower_tfl.scenarios.hip import hip_fracture
from flower_tfl.scenarios.observing import Observing
from flower_tfl.study.analysis import compile_analysis
from flower_tfl.study.plan import Study

__all__ = ["NAMES", "Draw", "generate", "hip_fracture"]

# Coefficients on (1, x1, x2, x3, x4).
_TREATMENT = np.array([-0.1, 0.7, 0.7, -0.3, 0.3])
_OUTCOMES = np.array(  # Y(0), Y(1), and a third arm's
    [[0, 0.1, 0.1, -0.55, 0.1], [0, 0.6, 0.6, -0.3, 0.6], [-0.5, -0.2, 0.3, -0.3, 0.3]]
)
_TARGET_MEANS = (0.10, 0.15, 0.5, 0.5)
_SOURCE_MEANS = ((0.35, 0.35, 0.57, 0.57), (0.39, 0.39, 0.60, 0.60), (0.43, 0.43, 0.63, 0.63))
_CLUSTER_ROWS = 6
_CLUSTER_SD = 0.7
_INVERSE_LINKS: dict[str, Callable[[Floats], Floats]] = {
    "binary": expit,
    "count": np.exp,
    "continuous": np.positive,
}
_ALL = "x1 + x2 + x3 + x4"


@dataclass(frozen=True)
class _Scenario:
    family: str = "binary"
    target_rows: int = 300
    sources: int = 10
    propensity: str = _ALL
    outcome: str = _ALL
    larger_half_wrong: bool = False
    reversed_practice: bool = False
    baseline_sd: float = 0
    effect_sd: float = 0
    shift_every: int = 0
    shift: tuple[float, float] = (0.5, 0)  # added to Y(1)'s intercept and to its slope on x1
    clustered: bool = False
    intercept: float = 0  # of both outcomes
    target_treats: bool = True
    randomised: bool = False
    arms: int = 2
    observing: Observing = field(default_factory=Observing)


_SCENARIOS = {
    "setting-1": _Scenario(),
    "setting-2": _Scenario(propensity="x1 + x2"),
    "setting-3": _Scenario(outcome="x1 + x3"),
    "table-2": _Scenario(target_rows=400, sources=20, outcome="x3 + x4", larger_half_wrong=True),
    "practice": _Scenario(outcome="x3 + x4", reversed_practice=True),
    "baselines": _Scenario(baseline_sd=0.5),
    "effects": _Scenario(baseline_sd=0.5, effect_sd=0.2),
    "half-shifted": _Scenario(shift_every=2),
    "all-shifted": _Scenario(shift_every=1),
    "count": _Scenario(family="count"),
    "continuous": _Scenario(family="continuous"),
    "clustered": _Scenario(clustered=True),
    "survival": _Scenario(observing=observing.survival(informative=False)),
    "censoring": _Scenario(observing=observing.survival(informative=True)),
    "competing": _Scenario(outcome="x1 + x3", observing=observing.survival(True, competing=True)),
    "rmst": _Scenario(observing=observing.survival(informative=True, measure="rmst")),
    "rate": _Scenario(family="count", observing=observing.RATE),
    "missing-outcome": _Scenario(outcome="x1 + x3", observing=observing.MISSING_OUTCOME),
    "missing-covariates": _Scenario(randomised=True, observing=observing.MISSING_COVARIATES),
    "risk-ratio": _Scenario(intercept=-1, observing=Observing(keys={"link": "log"})),
    "risk-difference": _Scenario(observing=Observing(keys={"link": "identity"})),
    "weighted": _Scenario(target_rows=500, observing=observing.ENRICHED),
    "three-arms": _Scenario(
        target_rows=450, arms=3, observing=Observing(keys={"levels": {"trt": ["0", "1", "2"]}})
    ),
    **{
        f"departure-{size}{suffix}": _Scenario(outcome=outcome, shift_every=2, shift=(step, step))
        for suffix, outcome in (("", _ALL), ("-wrong", "x3 + x4"))
        for size, step in (("mild", 0.25), ("moderate", 0.5), ("large", 1.0))
    },
}
NAMES = tuple(_SCENARIOS)


def generate(
    name: str,
    seed: int,
    *,
    target_rows: int | None = None,
    sources: int | None = None,
    replicates: int = 250,
) -> Draw:
    """One data set with a known truth.

    Parameters
    ----------
    name : str
        One of `NAMES`.
    seed : int
    target_rows, sources : int, optional
        In place of the scenario's own. Sources have 1,500 to 2,000 rows, or 400 to 600 for a target
        of up to 100.
    replicates : int
        For the study that comes with the data.

    Returns
    -------
    Draw

    Examples
    --------
    >>> round(generate("setting-1", seed=1, sources=2).truth["trt"], 3)
    0.423
    """
    if name not in _SCENARIOS:
        raise InputError(f"scenario {name!r} is not known. {close_matches(name, NAMES)}")
    scenario = _SCENARIOS[name]
    scenario = replace(
        scenario,
        target_rows=scenario.target_rows if target_rows is None else target_rows,
        sources=scenario.sources if sources is None else sources,
    )
    return _draw(name, scenario, seed, replicates)


def _draw(name: str, scenario: _Scenario, seed: int, replicates: int) -> Draw:
    generator = np.random.default_rng(seed)
    low, high = (400, 600) if scenario.target_rows <= 100 else (1500, 2000)
    sizes = np.sort(generator.integers(low, high + 1, scenario.sources))
    names = [f"source{index:02d}" for index in range(1, scenario.sources + 1)]

    def outcomes(shifted: bool) -> Floats:
        baseline, effect = generator.normal(size=2) * (scenario.baseline_sd, scenario.effect_sd)
        own: Floats = _OUTCOMES[: scenario.arms].copy()
        level, slope = scenario.shift if shifted else (0, 0)
        own[:, 0] += baseline, *[baseline + effect + level] * (scenario.arms - 1)
        own[:, 0] += scenario.intercept
        own[1, 1] += slope
        return own

    own = outcomes(shifted=False)
    choice = _TREATMENT if scenario.target_treats else np.array([-1e3, 0, 0, 0, 0])
    target = _site(generator, scenario, scenario.target_rows, _TARGET_MEANS, choice, own)
    practice = _TREATMENT * ([1, -1, -1, 1, 1] if scenario.reversed_practice else 1)
    frames = {}
    for index, (site, rows) in enumerate(zip(names, sizes, strict=True)):
        shifted = scenario.shift_every > 0 and (index + 1) % scenario.shift_every == 0
        means = _SOURCE_MEANS[3 * index // scenario.sources]
        frames[site] = _site(generator, scenario, rows, means, practice, outcomes(shifted))

    wrong = names[scenario.sources // 2 :] if scenario.larger_half_wrong else []
    see, more = scenario.observing.see, scenario.observing.keys
    target = see(generator, target, 0)
    frames = {site: see(generator, frames[site], at) for at, site in enumerate(names, 1)}
    keys: dict[str, Any] = {
        "name": f"Generated data: {name}",
        "outcome": "y",
        "family": scenario.family,
        "treatment": "trt",
        "covariates": ["x1", "x2", "x3", "x4"],
        "modifiers": ["x1"],
        "models": {"propensity": scenario.propensity, "outcome": f"trt * ({scenario.outcome})"},
        "sites": {site: {"propensity": "x3 + x4"} for site in wrong},
        "selection": {"rule": "none" if scenario.reversed_practice else "joint"},
        "bootstrap": {
            "replicates": replicates,
            "cluster": "cluster" if scenario.clustered else None,
        },
    }
    study = Study(**keys | more | {"models": keys["models"] | more.get("models", {})})
    beta = _truth(scenario, study, own)
    truth = dict(zip(study.model("structural").names, beta.tolist(), strict=True))
    return Draw(study, target, frames, truth)


def _site(
    generator: np.random.Generator,
    scenario: _Scenario,
    rows: int,
    means: tuple[float, ...],
    treatment: Floats,
    outcomes: Floats,
) -> pd.DataFrame:
    normal = generator.normal(means[:2], 1, (rows, 2))
    x = np.column_stack([np.ones(rows), normal, generator.random((rows, 2)) < means[2:]])
    odds = x @ treatment * (not scenario.randomised)
    arm = (generator.random(rows) < expit(odds)).astype(int)
    if scenario.arms == 3:  # a multinomial logit, in which the third arm's log odds are −½ of those
        arm[generator.random(rows) < expit(-odds / 2 - np.logaddexp(0, odds))] = 2
    predictor = np.vecdot(x, outcomes[arm])
    columns: dict[str, Any] = {}
    if scenario.clustered:  # each cluster has its own level in each arm
        columns["cluster"] = np.arange(rows) // _CLUSTER_ROWS
        predictor += generator.normal(0, _CLUSTER_SD, (rows, 2))[columns["cluster"], arm]
    mean = _INVERSE_LINKS[scenario.family](predictor)
    if scenario.family == "binary":
        outcome: Any = (generator.random(rows) < mean).astype(int)
    else:
        outcome = generator.poisson(mean) if scenario.family == "count" else generator.normal(mean)
    return pd.DataFrame(
        {"y": outcome, "trt": arm, **{f"x{j}": x[:, j] for j in range(1, 5)}, **columns}
    )


def _truth(scenario: _Scenario, study: Study, outcomes: Floats) -> Floats:
    """The paper's equation (1) for the target, by Gauss–Hermite quadrature."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(32)
    masses /= masses.sum()
    inverse_link = _INVERSE_LINKS[scenario.family]
    x1 = nodes + _TARGET_MEANS[0]
    designs, means = [], []
    for arm, beta in enumerate(outcomes):
        # x2 and a cluster's level are both normal, so together they are one normal term.
        spread = np.hypot(beta[2], _CLUSTER_SD * scenario.clustered)
        base = beta[0] + beta[1] * x1[:, None] + beta[2] * _TARGET_MEANS[1] + spread * nodes
        cells = [inverse_link(base + x3 * beta[3] + x4 * beta[4]) for x3 in (0, 1) for x4 in (0, 1)]
        means.append(scenario.observing.mean(np.mean(cells, axis=0) @ masses))
        columns = {"trt": np.full_like(x1, arm), "x1": x1}
        designs.append(study.model("structural").matrix(columns, len(x1)).T)
    design, mean, weight = np.vstack(designs), np.concatenate(means), np.tile(masses, len(means))
    link, start = compile_analysis(study).link, np.zeros(design.shape[1])
    found = root(lambda beta: (weight * (link.mean(design @ beta) - mean)) @ design, start)
    return np.asarray(found.x)
