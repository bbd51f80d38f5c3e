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
from flower_tfl.study.analysis import compile_analysis
from flower_tfl.study.plan import Study

__all__ = ["NAMES", "Draw", "generate", "hip_fracture"]


@dataclass(frozen=True, eq=False)
class Draw:
    """One generated study. `truth` is the target's β_0 by term, where that is known."""

    study: Study
    target: pd.DataFrame
    sources: dict[str, pd.DataFrame]
    truth: dict[str, float]


# Ways to see a site's outcomes only in part. None changes what the truth is made from.


HORIZON = 365


@dataclass(frozen=True)
class Observing:
    """How a site's complete rows are observed, and the study that suits that.

    see     what is left of a site's complete rows, given its place; the target's is 0
    keys    of the study that suits it
    mean    the mean that the study asks about, from that of the complete outcome
    """

    see: Callable[[np.random.Generator, pd.DataFrame, int], pd.DataFrame] = lambda _, rows, __: rows
    keys: dict[str, Any] = field(default_factory=dict)
    mean: Callable[[Any], Any] = np.positive


def survival(informative: bool, competing: bool = False, **keys: Any) -> Observing:
    """Observe the outcome as a time to event, with censoring.

    An event by the horizon comes at a third of it on average. Informative censoring depends on x2
    and x4.
    """

    def see(generator: np.random.Generator, rows: pd.DataFrame, _: int) -> pd.DataFrame:
        when, other, leaves = generator.random((3, len(rows)))
        code = np.where(rows.y == 1, 1, 2 * (competing & (other < 0.3)))
        time = np.where(code > 0, when**2, 1 + when)
        hazard = 0.3 * np.exp(informative * (0.6 * rows.x2 + 0.6 * rows.x4))
        censored = -np.log(leaves) / hazard
        return rows.assign(y=code * (time <= censored), days=HORIZON * np.minimum(time, censored))

    keys |= {"family": "survival", "time": "days", "horizon": HORIZON}
    if competing:
        keys["levels"] = {"y": ["0", "1", "2"]}
    if informative:
        keys["models"] = {"follow_up": "x2 + x4"}
    if keys.get("measure") == "rmst":
        return Observing(see, keys, lambda risk: HORIZON * (1 - 2 * risk / 3))
    return Observing(see, keys)


def _person_time(generator: np.random.Generator, rows: pd.DataFrame, _: int) -> pd.DataFrame:
    """Observe a count over part of a year, by thinning the Poisson count of the whole year."""
    years = generator.uniform(0.3, 1, len(rows)) * np.exp(-0.5 * rows.x4)
    return rows.assign(y=generator.binomial(rows.y, years), years=years)


def _missing_outcome(generator: np.random.Generator, rows: pd.DataFrame, _: int) -> pd.DataFrame:
    """Lose outcomes at random, given x2, x4 and the treatment."""
    seen = generator.random(len(rows)) < expit(1.5 - 0.7 * rows.x2 - 0.6 * rows.x4 * rows.trt)
    return rows.assign(y=rows.y.where(seen))


def _missing_covariates(
    generator: np.random.Generator, rows: pd.DataFrame, place: int
) -> pd.DataFrame:
    """The sites lack x2 for a quarter, nearly none, all, and a half; and x3 for a tenth."""
    probability = (0.25, 0.01, 1, 0.5)[place % 4] ** np.where(rows.x4 == 1, 0.8, 1.25)
    lacks = generator.random((2, len(rows)))
    return rows.assign(x2=rows.x2.mask(lacks[0] < probability), x3=rows.x3.mask(lacks[1] < 0.1))


def _enriched(generator: np.random.Generator, rows: pd.DataFrame, _: int) -> pd.DataFrame:
    """Patients with the event, or a high x2, are more often sampled."""
    probability = 0.3 + 0.4 * rows.y + 0.3 * (rows.x2 > 0)
    return rows.assign(weight=1 / probability)[generator.random(len(rows)) < probability]


RATE = Observing(_person_time, {"time": "years"})
MISSING_OUTCOME = Observing(
    _missing_outcome, {"missing_outcome": "weight", "models": {"follow_up": "x2 + trt * x4"}}
)
MISSING_COVARIATES = Observing(_missing_covariates, {"missing_covariates": "indicator"})
ENRICHED = Observing(_enriched, {"sample_weights": "weight"})


# Generated patients in the shape of the paper's application.


_COHORTS = {2010: 137, 2011: 213, 2012: 216, 2013: 219, 2014: 199, 2015: 195, 2016: 187, 2017: 464}
_STATES = tuple(f"S{index:02d}" for index in range(1, 21))


def hip_fracture(seed: int, *, threshold: int = 10) -> Draw:
    """Generated patients in the shape of the paper's application. None of them is real.

    Eight yearly cohorts of its sizes, twenty states of unequal size, and two binary modifiers. The
    study adjusts for everything, as the paper does; examples/hip_fracture shows what to do when
    sparse states get in the way.

    Parameters
    ----------
    seed : int
    threshold : int
        `poor_recovery` is fewer than this many days at home.

    Returns
    -------
    Draw
        With no `truth`.

    Examples
    --------
    >>> len(hip_fracture(seed=1).sources)
    7
    """
    generator = np.random.default_rng(seed)
    state_shares = 1 / np.arange(4, 4 + len(_STATES))
    state_effects = generator.normal(0, 0.2, (2, len(_STATES)))
    frames = {}
    for year, rows in _COHORTS.items():
        drift = (year - 2017) / 7
        age = generator.choice(3, rows, p=[0.28 + 0.08 * drift, 0.38, 0.34 - 0.08 * drift])
        female, teaching = generator.random((2, rows)) < [[0.7], [0.45]]
        dementia = generator.random(rows) < expit(-1 + 0.5 * age + 0.6 * drift)
        comorbidity = generator.poisson(4 + 0.8 * drift, rows)
        days_before = np.maximum(180 - generator.gamma(0.6, 12 + 8 * dementia), 0).round()
        state = generator.choice(len(_STATES), rows, p=state_shares / state_shares.sum())
        choice = 0.5 + 0.25 * age - 0.3 * female + 0.06 * comorbidity - 0.3 * teaching
        fixation = generator.random(rows) < expit(choice - 0.3 + state_effects[0, state])
        risk = -1.5 + 0.3 * age + 0.6 * dementia + 0.1 * comorbidity - 0.01 * (days_before - 170)
        risk += fixation * (0.8 - 0.9 * female + 0.2 * dementia) + state_effects[1, state]
        days_after = np.minimum(10 * np.exp(generator.logistic(-risk) / 1.5), 365).astype(int)
        frames[str(year)] = pd.DataFrame(
            {
                "surgery": np.where(fixation, "fixation", "arthroplasty"),
                "age": np.array(["65-75", "76-85", "86+"])[age],
                "sex": np.where(female, "female", "male"),
                "dementia": dementia.astype(int),
                "comorbidity": comorbidity,
                "days_before": days_before,
                "beds": generator.choice(["small", "medium", "large"], rows),
                "teaching": teaching.astype(int),
                "state": np.array(_STATES)[state],
                "days_at_home": days_after,
                "poor_recovery": (days_after < threshold).astype(int),
            }
        )
    study = Study(
        name="Hip fracture (generated data)",
        outcome="poor_recovery",
        family="binary",
        treatment="surgery",
        covariates=[
            "age",
            "sex",
            "dementia",
            "comorbidity",
            "days_before",
            "beds",
            "teaching",
            "state",
        ],
        modifiers=["sex", "dementia"],
        levels={
            "surgery": ["arthroplasty", "fixation"],
            "age": ["65-75", "76-85", "86+"],
            "sex": ["male", "female"],
            "beds": ["small", "medium", "large"],
            "state": _STATES,
        },
    )
    return Draw(study, frames.pop("2017"), frames, {})


# The scenarios with a known truth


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
    """How a scenario departs from the paper's first setting. docs/validation.md explains each."""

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
    "survival": _Scenario(observing=survival(informative=False)),
    "censoring": _Scenario(observing=survival(informative=True)),
    "competing": _Scenario(outcome="x1 + x3", observing=survival(True, competing=True)),
    "rmst": _Scenario(observing=survival(informative=True, measure="rmst")),
    "rate": _Scenario(family="count", observing=RATE),
    "missing-outcome": _Scenario(outcome="x1 + x3", observing=MISSING_OUTCOME),
    "missing-covariates": _Scenario(randomised=True, observing=MISSING_COVARIATES),
    "risk-ratio": _Scenario(intercept=-1, observing=Observing(keys={"link": "log"})),
    "risk-difference": _Scenario(observing=Observing(keys={"link": "identity"})),
    "weighted": _Scenario(target_rows=500, observing=ENRICHED),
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
    """Draw the target and the sources, and work out the truth."""
    generator = np.random.default_rng(seed)
    low, high = (400, 600) if scenario.target_rows <= 100 else (1500, 2000)
    sizes = np.sort(generator.integers(low, high + 1, scenario.sources))
    names = [f"source{index:02d}" for index in range(1, scenario.sources + 1)]

    def outcomes(shifted: bool) -> Floats:
        """Draw a site's outcome coefficients, a row for each arm."""
        baseline, effect = generator.normal(size=2) * (scenario.baseline_sd, scenario.effect_sd)
        coefficients: Floats = _OUTCOMES[: scenario.arms].copy()
        level, slope = scenario.shift if shifted else (0, 0)
        coefficients[0, 0] += baseline
        coefficients[1:, 0] += baseline + effect + level
        coefficients[:, 0] += scenario.intercept
        coefficients[1, 1] += slope
        return coefficients

    target_outcomes = outcomes(shifted=False)
    choice = _TREATMENT if scenario.target_treats else np.array([-1e3, 0, 0, 0, 0])
    target = _site(
        generator, scenario, scenario.target_rows, _TARGET_MEANS, choice, target_outcomes
    )
    practice = _TREATMENT * ([1, -1, -1, 1, 1] if scenario.reversed_practice else 1)
    frames = {}
    for index, (site, rows) in enumerate(zip(names, sizes, strict=True)):
        shifted = scenario.shift_every > 0 and (index + 1) % scenario.shift_every == 0
        means = _SOURCE_MEANS[3 * index // scenario.sources]
        frames[site] = _site(generator, scenario, rows, means, practice, outcomes(shifted))

    misspecified = names[scenario.sources // 2 :] if scenario.larger_half_wrong else []
    see = scenario.observing.see
    observing_keys = scenario.observing.keys
    target = see(generator, target, 0)
    frames = {site: see(generator, frames[site], place) for place, site in enumerate(names, 1)}
    keys: dict[str, Any] = {
        "name": f"Generated data: {name}",
        "outcome": "y",
        "family": scenario.family,
        "treatment": "trt",
        "covariates": ["x1", "x2", "x3", "x4"],
        "modifiers": ["x1"],
        "models": {"propensity": scenario.propensity, "outcome": f"trt * ({scenario.outcome})"},
        "sites": {site: {"propensity": "x3 + x4"} for site in misspecified},
        "selection": {"rule": "none" if scenario.reversed_practice else "joint"},
        "bootstrap": {
            "replicates": replicates,
            "cluster": "cluster" if scenario.clustered else None,
        },
    }
    models = keys["models"] | observing_keys.get("models", {})
    study = Study(**(keys | observing_keys | {"models": models}))
    beta = _truth(scenario, study, target_outcomes)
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
    """Draw one site's patients, from its covariates' means and its two models' coefficients."""
    normal = generator.normal(means[:2], 1, (rows, 2))
    x = np.column_stack([np.ones(rows), normal, generator.random((rows, 2)) < means[2:]])
    log_odds = np.zeros(rows) if scenario.randomised else x @ treatment
    arm = (generator.random(rows) < expit(log_odds)).astype(int)
    if scenario.arms == 3:
        # A multinomial logit, in which the third arm's log odds are −½ of the second's.
        arm[generator.random(rows) < expit(-log_odds / 2 - np.logaddexp(0, log_odds))] = 2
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
    designs = []
    means = []
    for arm, beta in enumerate(outcomes):
        # x2 and a cluster's level are both normal, so together they are one normal term.
        spread = np.hypot(beta[2], _CLUSTER_SD * scenario.clustered)
        base = beta[0] + beta[1] * x1[:, None] + beta[2] * _TARGET_MEANS[1] + spread * nodes
        cells = [inverse_link(base + x3 * beta[3] + x4 * beta[4]) for x3 in (0, 1) for x4 in (0, 1)]
        means.append(scenario.observing.mean(np.mean(cells, axis=0) @ masses))
        columns = {"trt": np.full_like(x1, arm), "x1": x1}
        designs.append(study.model("structural").matrix(columns, len(x1)).T)
    design = np.vstack(designs)
    mean = np.concatenate(means)
    weight = np.tile(masses, len(means))
    link = compile_analysis(study).link
    start = np.zeros(design.shape[1])
    solution = root(lambda beta: (weight * (link.mean(design @ beta) - mean)) @ design, start)
    return np.asarray(solution.x)
