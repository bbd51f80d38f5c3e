"""Set-ups that cannot be right are warned of, and clean ones are not."""

import numpy as np
import pandas as pd
import pytest
from cohorts import EXCHANGES, SURVIVAL, THREE_ARMS, cohort, followed, run, warned
from helpers import row
from scipy.special import expit


def kinds(seed):
    """A clean site for each kind of outcome, with the study's keys."""
    frame, random = followed(seed), np.random.default_rng([seed, 2])
    frame = frame.assign(visits=random.poisson(frame.days / 300))
    return {
        "binary": (cohort(seed, 800), {}),
        "arms": (cohort(seed, 800, arms=3), {"levels": THREE_ARMS}),
        "continuous": (frame, {"outcome": "score", "family": "continuous"}),
        "count": (frame, {"outcome": "visits", "family": "count"}),
        "rate": (frame, {"outcome": "visits", "family": "count", "time": "days"}),
        "risk": (frame, SURVIVAL),
        "rmst": (frame, SURVIVAL | {"measure": "rmst"}),
    }


def of_kind(kind, change=None, site=1, **more):
    frames = [kinds(seed)[kind][0] for seed in range(3)]
    if change:
        frames[site] = change(frames[site])
    return run(frames, **kinds(0)[kind][1] | more)


@EXCHANGES
@pytest.mark.parametrize("kind", kinds(0))
def test_a_clean_study_brings_no_warning(kind, exchange):
    assert of_kind(kind, exchange=exchange, modifiers=["sex"]).warnings == []


def in_months(frame):
    return frame.assign(days=frame.days / 30.4375)


@pytest.mark.slow
@EXCHANGES
@pytest.mark.parametrize(
    ("kind", "change", "keys"),
    [
        ("risk", in_months, {"horizon": 12}),
        ("rmst", in_months, {"horizon": 12}),
        ("rate", in_months, {}),
        ("continuous", lambda frame: frame.assign(score=frame.score * 2.2 + 1), {}),
        ("binary", lambda frame: frame.assign(y=(frame.index % 10 > 0) * 1), {}),
    ],
)
@pytest.mark.parametrize(("site", "name"), [(0, "target"), (1, "s1")])
def test_a_site_whose_outcome_is_in_other_units_is_named(kind, change, keys, site, name, exchange):
    result = of_kind(kind, change, site, exchange=exchange, **keys)
    (text,) = warned(result, "grossly different")
    assert f"different at {name!r} and at" in text and ("'days'" in text) == (change is in_months)


def test_sources_are_compared_with_each_other_where_the_target_has_no_outcomes():
    result = of_kind("risk", in_months, horizon=12, target_data="covariates")
    assert warned(result, "grossly different", "'s1'", "'s2'")


def many_confounders(seed, rows):
    random = np.random.default_rng(seed)
    x = np.c_[random.normal(size=(rows, 30)), random.random((rows, 20)) < 0.06]
    risk = x @ (np.random.default_rng(0).normal(size=50) * np.repeat([0.33, 1], [30, 20]))
    a, y = (random.binomial(1, expit(-0.7 + slope * risk)) for slope in (1, 0.4))
    return pd.DataFrame(x).add_prefix("x").assign(a=a, y=y)


def test_no_gain_is_claimed_against_an_unstable_interval():
    frames = [many_confounders(seed, rows) for seed, rows in enumerate([400, 2000, 2000])]
    result = run(frames, covariates=[f"x{j}" for j in range(50)], exchange="summary")
    for words in ("Unstable interval", "Imbalance after weighting", "Extreme weights"):
        assert warned(result, words)
    assert "% narrower" not in result.summary()
    assert "% narrower" in of_kind("binary").summary()


def test_a_confounder_that_the_propensity_model_lacks_is_named_as_unbalanced():
    def confounded(frame):
        return frame.assign(a=np.where(frame.index % 2, frame.a, frame.sex))

    assert not warned(of_kind("binary", confounded, 0), "Imbalance")
    result = of_kind("binary", confounded, 0, models={"propensity": "age"})
    assert warned(result, "Imbalance after weighting", "1 term ('sex')")


@pytest.mark.parametrize(
    ("change", "keys", "why"),
    [
        (lambda one: one.assign(y=one.y * (1 - one.a * one.sex)), {}, "its own estimate is inf"),
        (
            lambda one: one.assign(score=(one.index < 2) * 1),
            {"covariates": ["age", "score"], "models": {"tilting": "age"}},
            "its outcome model is withheld",
        ),
    ],
)
def test_a_source_that_fed_adaptive_leaves_out_is_named_with_the_reason(change, keys, why):
    result = of_kind("binary", change, modifiers=["sex"], primary="fed_adaptive", **keys)
    assert row(result, "s1").status == "selected" and row(result, "s1").weight == 0
    assert f"fed_adaptive leaves it out: {why}" in row(result, "s1").notes
    assert warned(result, "fed_adaptive leaves out 's1'", why) and not row(result, "s2").notes


def test_a_source_of_weight_zero_is_named_without_a_warning():
    weights = {"target": 1, "s1": 0, "s2": 1}
    result = of_kind("binary", primary="fed_adaptive", weights=weights)
    assert "leaves it out: its weight is 0" in row(result, "s1").notes and not result.warnings
