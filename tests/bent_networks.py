"""Networks in which neither formula is right, with their true overall effects."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

COVARIATES = [f"x{i}" for i in range(6)]
SHAPES = {
    "linear": lambda x: 0.7 * x[0] + 0.4 * x[1],
    "square and step": lambda x: (x[0] ** 2 - 1) / 2 + (x[1] > 0.5) - 0.3,
    "product": lambda x: x[0] * x[1],
    "wave and kink": lambda x: np.cos(2 * x[0]) + np.abs(x[1]) - 0.9,
    "corner": lambda x: 2.0 * ((x[0] > 0) == (x[3] > 0.3)) - 1,
}
"""How frailty, which decides both the treatment and the outcome, follows from the covariates."""


@dataclass(frozen=True)
class Bent:
    """`feature` is one further thing that the study must cope with."""

    shape: str = "square and step"
    family: str = "continuous"
    feature: str = ""
    rows: int = 1000
    keys: dict = field(default_factory=dict)

    def study(self):
        more = {
            "arms": {"levels": {"a": [0, 1, 2]}},
            "clusters": {"bootstrap": {"cluster": "ward"}},
            "weights": {"sample_weights": "w"},
            "gaps": {"missing_outcome": "weight", "missing_covariates": "indicator"},
        }.get(self.feature, {})
        if self.family == "survival":
            more = more | {"time": "time", "horizon": 1}
        base = {"outcome": "y", "family": self.family, "treatment": "a", "covariates": COVARIATES}
        return base | {"exchange": "summary", "primary": "fed_adaptive"} | more | self.keys

    def network(self, seed, sources=3):
        random = np.random.default_rng([seed, 25])
        shifts = [0.1 * i * (self.feature == "shift") for i in range(sources + 1)]
        target, *others = (self.site(random, self.rows, shift) for shift in shifts)
        return target, {f"s{i}": one for i, one in enumerate(others)}

    def mean(self, frail, x, treated):
        predictor = frail + 0.5 * x[2] + 0.5 * treated
        if self.family == "survival":
            return 1 - np.exp(-np.exp(predictor.clip(max=4) - 1))
        if self.family == "count":
            return np.exp(predictor.clip(max=4) / 2)
        return expit(predictor - 0.5) if self.family == "binary" else predictor

    def site(self, random, rows, shift=0.0):
        x = random.normal(shift, 1, (6, rows))
        frail, ward = SHAPES[self.shape](x), np.arange(rows) // 5
        score = 0.7 * frail.clip(-2, 2) + 0.3 * x[2]
        arms = [0, 1, 0.5] if self.feature == "arms" else [0, 1]
        a = (random.random(rows) > softmax(np.outer(arms, score), axis=0).cumsum(axis=0)).sum(
            axis=0
        )
        mean, frame = self.mean(frail, x, a > 0), pd.DataFrame(x.T, columns=COVARIATES)
        if self.family == "survival":
            event, lost = (
                random.exponential(-1 / np.log1p(-mean + 1e-12)),
                random.uniform(0, 4, rows),
            )
            y, frame["time"] = (event < lost) * 1, np.minimum(event, lost)
        elif self.family == "continuous":
            y = mean + random.normal(size=rows)
            y += random.normal(size=rows)[ward] if self.feature == "clusters" else 0
        else:
            y = random.binomial(1, mean) if self.family == "binary" else random.poisson(mean)
        frame = frame.assign(a=a, y=y, ward=ward, w=1 + np.arange(rows) % 3)
        if self.feature == "gaps":
            frame["y"] = frame.y.mask(random.random(rows) < expit(x[2] - 1.5))
            frame["x5"] = frame.x5.mask(random.random(rows) < 0.3)
        return frame

    def truth(self):
        """The first arm's absolute effect in the target's population."""
        x = np.random.default_rng(0).normal(size=(6, 1_000_000))
        frail = SHAPES[self.shape](x)
        score, population = 0.7 * frail.clip(-2, 2) + 0.3 * x[2], self.keys.get("population")
        weights = expit(score) if population == "treated" else None
        return np.average(self.mean(frail, x, 1) - self.mean(frail, x, 0), weights=weights)


CASES = {
    **{shape: Bent(shape) for shape in SHAPES},
    "linear, 300 rows": Bent("linear", rows=300),
    **{family: Bent(family=family) for family in ("binary", "count", "survival")},
    **{one: Bent(feature=one) for one in ("shift", "arms", "clusters", "weights", "gaps")},
    "treated": Bent(family="binary", keys={"population": "treated"}),
}
