"""Networks of small, confounded sites with a known truth, for penalised adjustment.

Every site has a modifier `m`, three normal covariates and two 0/1 ones, one of them rare. The
sources' patients are shifted from the target's, and each site has its own baseline.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

NAMES = ["m", "a", "b", "c", "d", "e"]
ON_OUTCOME = np.array([0.3, 0.5, 0.4, -0.3, -0.4, 0.8])
ON_TREATMENT = np.array([0.25, 0.5, 0.5, 0, -0.5, 0.5])
PENALISED = {"exchange": "summary", "adjustment": "penalised", "primary": "fed_adaptive"}
HORIZON = 1
KINDS = {
    "binary": {"family": "binary"},
    "continuous": {"family": "continuous"},
    "count": {"family": "count"},
    "rate": {"family": "count", "time": "time"},
    "risk": {"family": "survival", "time": "time", "horizon": HORIZON},
    "rmst": {"family": "survival", "time": "time", "horizon": HORIZON, "measure": "rmst"},
}
LINKS = {  # the first is the default
    "binary": ["logit", "log", "identity"],
    "continuous": ["identity", "log"],
    "count": ["log", "identity"],
    "rate": ["log", "identity"],
    "risk": ["logit", "log", "identity"],
    "rmst": ["identity", "log"],
}


@dataclass(frozen=True)
class Design:
    """
    modifier     "0/1" or "continuous", with a mean and an SD of a half either way
    one_arm      the share of sources in which every patient has the same treatment
    confounding  times the covariates' effects on treatment
    curvature    of the outcome in `a`, which the default outcome model lacks
    noise        further covariates, each a weak confounder
    """

    kind: str = "binary"
    sources: int = 15
    sizes: tuple[int, int] = (15, 60)
    target: int = 150
    intercept: float = -0.5
    one_arm: float = 0
    confounding: float = 1
    curvature: float = 0
    noise: int = 0
    arms: int = 2
    modifier: str = "0/1"
    keys: dict = field(default_factory=dict)


CASES = {
    "tiny": Design(sources=40),
    "one-arm": Design(sources=30, sizes=(30, 120), one_arm=0.5),
    "rare": Design(sources=12, sizes=(200, 500), intercept=-3.6),
    "continuous": Design("continuous"),
    "count": Design("count"),
    "rate": Design("rate"),
    "risk": Design("risk", sizes=(30, 90)),
    "rmst": Design("rmst", sizes=(30, 90)),
    "same-confounding": Design(sources=30, confounding=2),
    "wrong-outcome": Design(
        sizes=(40, 160), curvature=0.4, keys={"models": {"outcome": "trt * m + c"}}
    ),
    "three-arms": Design(sources=10, sizes=(30, 120), arms=3, target=220),
    "clusters": Design(
        sources=10, sizes=(60, 160), target=240, keys={"bootstrap": {"cluster": "ward"}}
    ),
    "weights-and-missing": Design(
        sources=10,
        sizes=(30, 120),
        keys={
            "sample_weights": "w",
            "missing_outcome": "weight",
            "missing_covariates": "indicator",
        },
    ),
    "fifty-confounders": Design(sources=3, sizes=(200, 400), target=400, noise=44),
}
TINY = {
    f"{kind}/{link}/{modifier}": Design(
        kind,
        sources=40,
        sizes=(6, 19),
        target=40,
        intercept=5 if kind == "continuous" else -0.7,
        modifier=modifier,
        keys={"link": link},
    )
    for kind, links in LINKS.items()
    for link in links
    for modifier in ("0/1", "continuous")
}
"""Sources of about 12 patients, for every kind of outcome, link and kind of modifier."""

FEW_EVENTS = {
    f"few-events/{intercept}": replace(TINY["binary/logit/0/1"], intercept=intercept)
    for intercept in (-0.7, -1.8, -2.8)
}
"""The same with ever fewer events, so that ever more sources decline for having one or two."""


@dataclass(frozen=True)
class Network:
    """`truth` has the structural coefficients, by term."""

    keys: dict
    target: pd.DataFrame
    sources: dict[str, pd.DataFrame]
    truth: dict[str, float]


def network(design, seed):
    random = np.random.default_rng(seed)
    names = NAMES + [f"z{index}" for index in range(design.noise)]
    keys = {"outcome": "y", "treatment": "trt", "covariates": names, "modifiers": ["m"]}
    keys |= KINDS[design.kind] | PENALISED | design.keys
    keys |= {"levels": {"trt": list(range(design.arms))}} if design.arms > 2 else {}
    baseline = random.normal(0, 0.3)
    target = _site(design, random, names, design.target, 0, baseline)
    sources = {}
    for index in range(design.sources):
        rows, shift = random.integers(*design.sizes), random.normal(0.2, 0.2)
        arm = random.integers(design.arms) if random.random() < design.one_arm else None
        sources[f"s{index:02}"] = _site(
            design, random, names, rows, shift, random.normal(0, 0.3), arm
        )
    return Network(keys, target, sources, _truth(design, random, baseline))


def _covariates(design, random, rows, shift):
    is_continuous = design.modifier == "continuous"
    m = random.normal(0.5, 0.5, rows) if is_continuous else random.random(rows) < 0.5
    x = [m, *random.normal(shift, 1, (3, rows))]
    x += [random.random(rows) < 0.3, random.random(rows) < 0.04]
    return np.column_stack([*x, *random.normal(size=(design.noise, rows))])


def _predictor(design, x, arm, baseline):
    found = design.intercept + baseline + x[:, :6] @ ON_OUTCOME + 0.12 * x[:, 6:].sum(axis=1)
    found += design.curvature * (x[:, 1] ** 2 - 1)
    return found - (arm > 0) * (0.3 * arm + 0.5 * x[:, 0])


def _mean(design, predictor):
    if design.kind in ("risk", "rmst"):
        risk = -np.expm1(-HORIZON * np.exp(predictor))
        return risk if design.kind == "risk" else risk / np.exp(predictor)
    return {"binary": expit, "continuous": np.positive}.get(design.kind, np.exp)(predictor)


def _ward_effects(design, random, count):
    return random.normal(0, 0.6 if "bootstrap" in design.keys else 0, count)


def _site(design, random, names, rows, shift, baseline, only=None):
    x = _covariates(design, random, rows, shift)
    score = design.confounding * (x[:, :6] @ ON_TREATMENT + 0.1 * x[:, 6:].sum(axis=1))
    scores = softmax(np.outer(score, np.linspace(0, 1, design.arms)), axis=1)
    arm = (random.random((rows, 1)) > scores.cumsum(axis=1)).sum(axis=1)
    arm = arm if only is None else np.full(rows, only)
    ward = np.arange(rows) // 4
    predictor = _predictor(design, x, arm, baseline) + _ward_effects(design, random, rows)[ward]
    frame = pd.DataFrame(x, columns=names).assign(trt=arm, ward=ward)
    frame = frame.assign(**_outcome(design, random, predictor), w=random.lognormal(0, 0.4, rows))
    if "missing_outcome" in design.keys:
        frame["y"] = frame.y.mask(random.random(rows) < expit(-1.7 + 0.6 * frame.a))
        frame["c"] = frame.c.mask(random.random(rows) < 0.15)
    return frame


def _outcome(design, random, predictor):
    rows = len(predictor)
    if design.kind == "binary":
        return {"y": random.binomial(1, expit(predictor))}
    if design.kind == "continuous":
        return {"y": random.normal(predictor)}
    if design.kind in ("count", "rate"):
        time = random.uniform(0.5, 2, rows) if design.kind == "rate" else np.ones(rows)
        return {"y": random.poisson(time * np.exp(predictor)), "time": time}
    event, lost = random.exponential(np.exp(-predictor)), random.uniform(0, 4 * HORIZON, rows)
    return {"y": (event <= lost) * 1, "time": np.minimum(event, lost)}


def _truth(design, random, baseline, rows=40_000):
    """The projection of every arm's true means on the structural model, in the target."""
    x = _covariates(design, random, rows, 0)
    baseline = baseline + _ward_effects(design, random, rows)
    arms = range(design.arms)
    means = np.concatenate([_mean(design, _predictor(design, x, arm, baseline)) for arm in arms])
    m = np.tile(x[:, 0], design.arms)
    columns = {"Intercept": np.ones_like(m), "m": m}
    for arm in arms[1:]:
        name = "trt" if design.arms == 2 else f"trt[{arm}]"
        columns[name] = np.repeat(arms, rows) == arm
        columns[f"{name}:m"] = columns[name] * m
    link = design.keys.get("link", LINKS[design.kind][0])
    beta = projection(np.column_stack(list(columns.values())), means, link)
    return dict(zip(columns, beta.tolist(), strict=True))


def projection(eta, means, link):
    """The β for which eta' (means − l⁻¹(eta β)) = 0, by Newton's method. eta starts with ones."""
    beta = np.zeros(eta.shape[1])
    beta[0] = np.log(means.mean()) if link == "log" else 0
    for _ in range(30):
        fitted = {"logit": expit, "log": np.exp, "identity": np.positive}[link](eta @ beta)
        slope = {"logit": fitted * (1 - fitted), "log": fitted, "identity": 1}[link]
        step = np.linalg.solve(eta.T * slope @ eta, eta.T @ (means - fitted))
        beta += step
        if np.abs(step).max() < 1e-10:
            return beta
    raise AssertionError("The projection did not converge.")
