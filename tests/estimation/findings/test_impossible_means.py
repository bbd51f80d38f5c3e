"""No estimator shows a mean that the outcome cannot have without a warning, and a way out."""

import numpy as np
import pandas as pd
import pytest
from cohorts import run, warned
from helpers import PENALISED
from scipy.special import expit

RMST = {"family": "survival", "time": "days", "horizon": 365, "measure": "rmst"}


def steep(seed, rows=900):
    """Every outcome bends sharply with x, so a straight line overshoots at one end."""
    random = np.random.default_rng(seed)
    x = random.uniform(-2, 2, rows).round(2)
    a = random.integers(0, 2, rows)
    hazard = np.exp(2.2 * x - 2 - 0.3 * a)
    event = random.exponential(365 / hazard)
    frame = pd.DataFrame({"x": x, "a": a, "y": (event < 400) * 1, "count": random.poisson(hazard)})
    return frame.assign(
        days=np.ceil(np.minimum(event, 400)),
        common=random.binomial(1, expit(3 * x + 2)),
        score=np.minimum(100, 110 - 12 * hazard + random.normal(0, 5, rows)).clip(0).round(),
    )


def analysed(**keys):
    keys = {"covariates": ["x"], "modifiers": ["x"], "subgroups": {"x": [-1.5, 1.5]}} | keys
    return run([steep(seed) for seed in range(3)], **{"exchange": "summary"} | keys)


def outside(result, low, high):
    """The estimators that show a mean beyond these bounds."""
    means = result.effects().set_index("estimator")[["control_mean", "treated_mean"]]
    return set(means.index[((means < low) | (means > high)).any(axis=1)])


@pytest.mark.parametrize("adjustment", [{}, PENALISED], ids=["glm", "penalised"])
@pytest.mark.parametrize(
    ("keys", "high"),
    [
        ({"link": "identity"}, 1),
        ({"link": "log", "outcome": "common"}, 1),
        ({"link": "identity", "family": "survival", "time": "days", "horizon": 365}, 1),
        ({"link": "identity", "family": "count", "outcome": "count"}, np.inf),
        ({"link": "identity", "family": "count", "outcome": "count", "time": "days"}, np.inf),
    ],
    ids=["risk", "log risk", "survival", "count", "rate"],
)
def test_a_link_without_bounds_is_warned_of_until_it_is_removed(keys, high, adjustment):
    result = analysed(**keys | adjustment)
    (text,) = warned(result, "possible range", "Remove 'link'")
    assert outside(result, 0, high) and all(name in text for name in outside(result, 0, high))
    mended = analysed(**keys | adjustment | {"link": None})
    assert mended.complete and not outside(mended, 0, high) and not warned(mended, "Impossible")


@pytest.mark.parametrize("link", [None, "log"])
def test_a_restricted_mean_beyond_the_horizon_has_two_ways_out(link):
    result = analysed(**RMST | PENALISED, link=link)
    (text,) = warned(result, "Impossible", "above 365", 'measure = "risk"')
    assert text == result.warnings[0] and "remove 'modifiers', 'subgroups'" in text
    assert ("remove 'link'" in text) == bool(link)
    own = result.effects().query("estimator == 'fed_adaptive'")
    assert f"{own[['control_mean', 'treated_mean']].max(axis=None):.6g}" in text
    for way in ({"measure": "risk"}, {"modifiers": [], "subgroups": {}, "link": link}):
        mended = analysed(**RMST | PENALISED | way)
        assert mended.complete and not warned(mended, "Impossible")


def test_a_score_is_held_to_the_range_that_the_study_gives_it():
    keys = {"outcome": "score", "family": "continuous"}
    assert not warned(analysed(**keys), "Impossible")
    assert warned(analysed(**keys, ranges={"score": [0, 100]}), "Impossible", "above 100")


def test_an_estimator_that_is_not_the_primary_is_warned_of_too():
    def site(seed, rows, slope):
        random = np.random.default_rng(seed)
        x = random.uniform(-2, 2, rows)
        y = random.binomial(1, expit(slope * x))
        return pd.DataFrame({"x": x, "a": np.arange(rows) % 2, "y": y})

    frames = [site(0, 300, 0), site(1, 3000, 4), site(2, 3000, 4)]
    keys = {"covariates": ["x"], "modifiers": ["x"], "subgroups": {"x": [-1.5, 1.5]}}
    keys |= {"selection": {"rule": "none"}}
    result = run(frames, **keys, link="identity", primary="target_only", exchange="summary")
    assert "fed_transport" in outside(result, 0, 1) and "target_only" not in outside(result, 0, 1)
    assert warned(result, "Impossible", "fed_transport", "though not for target_only")
