"""Ways to see a site's outcomes only in part. None changes what the truth is made from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

HORIZON = 365


@dataclass(frozen=True)
class Observing:
    """
    see     what is left of a site's complete rows, given its place; the target's is 0
    keys    of the study that suits it
    mean    the mean that the study asks about, from that of the complete outcome
    """

    see: Callable[[np.random.Generator, pd.DataFrame, int], pd.DataFrame] = lambda _, rows, __: rows
    keys: dict[str, Any] = field(default_factory=dict)
    mean: Callable[[Any], Any] = np.positive


def survival(informative: bool, competing: bool = False, **keys: Any) -> Observing:
    """An event by the horizon comes at a third of it on average. Censoring may depend on x2, x4."""

    def see(generator: np.random.Generator, rows: pd.DataFrame, _: int) -> pd.DataFrame:
        when, other, leaves = generator.random((3, len(rows)))
        code = np.where(rows.y == 1, 1, 2 * (competing & (other < 0.3)))
        time = np.where(code > 0, when**2, 1 + when)
        censored = -np.log(leaves) / (0.3 * np.exp(informative * (0.6 * rows.x2 + 0.6 * rows.x4)))
        return rows.assign(y=code * (time <= censored), days=HORIZON * np.minimum(time, censored))

    keys |= {"family": "survival", "time": "days", "horizon": HORIZON}
    keys |= {"levels": {"y": ["0", "1", "2"]}} if competing else {}
    keys |= {"models": {"follow_up": "x2 + x4"}} if informative else {}
    if keys.get("measure") == "rmst":
        return Observing(see, keys, lambda risk: HORIZON * (1 - 2 * risk / 3))
    return Observing(see, keys)


def _person_time(generator: np.random.Generator, rows: pd.DataFrame, _: int) -> pd.DataFrame:
    """Thinning a Poisson count leaves that of a shorter time."""
    years = generator.uniform(0.3, 1, len(rows)) * np.exp(-0.5 * rows.x4)
    return rows.assign(y=generator.binomial(rows.y, years), years=years)


def _missing_outcome(generator: np.random.Generator, rows: pd.DataFrame, _: int) -> pd.DataFrame:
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
