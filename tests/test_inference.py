"""Tests, intervals and warnings that would look right if they were wrong."""

import numpy as np
import pandas as pd
from helpers import study

import flower_tfl as tfl

ALONE = {"estimators": ["target_only"], "min_sources": 0}


def warned(result, words):
    return [text for text in result.warnings if words in text]


def many_levels(replicates, seed=0, levels=12):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": [0, 1] * 600, "k": np.arange(1200) // 2 % levels})
    keys = {"covariates": [], "modifiers": ["k"], "levels": {"k": list(range(levels))}}
    plan = study(replicates, family="continuous", models={"propensity": "1"}, **keys, **ALONE)
    return tfl.simulate(plan, frame.assign(y=random.normal(size=1200)), {}, seed=seed)


def test_a_null_modifier_with_many_levels_is_not_found():
    """With 20 replicates for 11 terms, a chi-square test rejects about half the time."""
    found = [many_levels(20, seed)._findings.estimates["target_only"] for seed in range(60)]
    p_values = np.array([one.modifier_tests["k"].p_value for one in found])
    assert (p_values < 0.05).mean() < 0.15 and 0.3 < (p_values < 0.5).mean() < 0.7


def test_more_replicates_are_advised_until_there_are_enough():
    assert many_levels(8).effects().modifier_p_value.isna().all()
    assert warned(many_levels(250, levels=15), "'bootstrap.replicates' to 300")
    assert not warned(many_levels(300, levels=15), "replicates")
