"""A plain cohort with a known effect, and short ways to run and read a study of it."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import flower_tfl as tfl

THREE_ARMS = {"a": ["0", "1", "2"]}
ALONE = {"estimators": ["target_only"], "min_sources": 0}
EXCHANGES = pytest.mark.parametrize("exchange", ["replicates", "summary"])


def cohort(seed, rows=600, arms=2):
    """Treatment lowers the log odds by 0.5, and raises the score by 0.3 for each arm."""
    random = np.random.default_rng(seed)
    age = random.normal(62, 9, rows).round(1)
    a = random.binomial(arms - 1, expit(0.03 * (age - 62)))
    y = random.binomial(1, expit(-0.5 + 0.04 * (age - 62) - 0.5 * (a > 0)))
    score = (0.03 * age + 0.3 * a + random.normal(size=rows)).round(3)
    return pd.DataFrame({"age": age, "sex": random.integers(0, 2, rows), "a": a, "y": y}).assign(
        score=score
    )


def run(frames, engine="batched", policy=None, **keys):
    """The first frame is the target's."""
    keys = {"outcome": "y", "family": "binary", "treatment": "a"} | keys
    study = tfl.Study(**{"covariates": ["age", "sex"], "bootstrap": {"replicates": 100}} | keys)
    target, *others = frames
    sources = {f"s{number}": frame for number, frame in enumerate(others, 1)}
    return tfl.simulate(study, target, sources, engine=engine, policy=policy)


def overall(result, estimator="target_only", scale="absolute"):
    table = result.effects()
    return table[
        (table.estimator == estimator) & (table.subgroup == "all") & (table.scale == scale)
    ]


def warned(result, *words):
    return [text for text in result.warnings if all(word in text for word in words)]


SURVIVAL = {"family": "survival", "time": "days", "horizon": 365}
TRUE_RISKS = 0.254, 0.412
"""In `followed`, by day 365: treated, and as controls."""


def followed(seed, rows=800):
    frame, random = cohort(seed, rows), np.random.default_rng([seed, 1])
    event = random.exponential(700 / np.exp(0.03 * (frame.age - 62) - 0.6 * frame.a))
    lost = random.uniform(100, 1500, rows)
    return frame.assign(days=np.ceil(np.minimum(event, lost)), y=(event <= lost) * 1)
