"""Generated patients in the shape of the paper's application."""

import numpy as np
import pandas as pd
from scipy.special import expit

from flower_tfl.scenarios.draw import Draw
from flower_tfl.study.plan import Study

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
