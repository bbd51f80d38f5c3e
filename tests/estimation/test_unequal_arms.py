"""An arm that is small by design has no extreme weights. One that is small by confounding has."""

import numpy as np
import pandas as pd
import pytest
from cohorts import ALONE, run, warned
from helpers import PENALISED, write_toml
from scipy.special import expit

KEYS = {"family": "continuous", "covariates": ["x"], "exchange": "summary"}


def trial(shares, seed=0, rows=12_000):
    random = np.random.default_rng(seed)
    x = random.normal(size=rows)
    a = random.choice(len(shares), rows, p=shares)
    return pd.DataFrame({"x": x, "a": a, "y": x - 2 * (a > 0) + random.normal(size=rows)})


@pytest.mark.parametrize("adjustment", ["glm", "penalised"])
@pytest.mark.parametrize(
    ("shares", "population"),
    [
        ([0.98, 0.02], "all"),
        ([0.99, 0.01], "all"),
        ([0.02, 0.98], "all"),
        ([0.02, 0.98], "treated"),
        ([0.98, 0.02], "treated"),
        ([0.6, 0.385, 0.015], "all"),
    ],
)
def test_unequal_randomisation_brings_no_warning(shares, population, adjustment):
    keys = KEYS | ALONE | {"levels": {"a": list(range(len(shares)))}}
    result = run([trial(shares)], **keys, population=population, adjustment=adjustment)
    assert result.warnings == []
    assert result.effects().estimate.to_numpy() == pytest.approx(-2, abs=0.4)


@pytest.mark.parametrize("adjustment", ["glm", "penalised"])
def test_an_arm_rarer_than_clip_is_told_to_lower_it(adjustment):
    frames, keys = [trial([0.994, 0.006])], KEYS | ALONE | {"adjustment": adjustment}
    result = run(frames, **keys)
    assert warned(result, "Arm '1'", "Set clip = 0.001.") and not warned(result, "overlap")
    assert run(frames, **keys, clip=0.001).warnings == []


def test_check_finds_no_poor_overlap_in_such_a_trial(cli, tmp_path):
    trial([0.994, 0.006]).to_csv("north.csv", index=False)
    keys = KEYS | PENALISED | {"outcome": "y", "treatment": "a"}
    ran = cli("check", write_toml(tmp_path / "study.toml", keys), "north.csv")
    assert ran.status == 0 and "overlap" not in ran.out


def test_a_rare_treatment_that_some_patients_never_get_is_warned_of():
    frame = trial([1.0])
    frame["a"] = np.random.default_rng(1).binomial(1, expit(2 * frame.x - 5))
    result = run([frame], **KEYS | ALONE)
    assert warned(result, "Poor overlap") and warned(result, "Extreme weights")


def test_none_is_said_to_dominate_an_arm_that_keeps_most_of_its_size():
    frame = trial([1.0], rows=3000)
    frame["x"] = (frame.index % 5 == 0) * 1
    frame["a"] = np.where(frame.x == 1, frame.index % 125 == 0, frame.index % 2) * 1
    result = run([frame], **KEYS | ALONE)
    assert warned(result, "Extreme weights", "20% of patients") and not warned(result, "dominate")
