"""With the treatment shuffled within tiny sites, no modifier is real."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from shuffles import calibration, errors, run_study, shuffle
from small_sites import PENALISED

import flower_tfl as tfl

KEYS = {"outcome": "y", "treatment": "a", "covariates": ["x"], "modifiers": ["x"]}
KEYS |= {"family": "binary", "link": "log", "estimators": ["fed_adaptive"]} | PENALISED


def tiny_hospitals(count=50):
    """Their risks differ, and fall steeply with x. The first, of 24 patients, is the target."""
    random = np.random.default_rng(0)
    site = np.repeat(np.arange(count + 1), [24, *random.integers(10, 16, count)])
    x = random.normal(size=len(site))
    risk = 1 / (1 + np.exp(0.5 + 0.8 * x + random.normal(0, 0.4, count + 1)[site]))
    arm = np.arange(len(site)) % 2
    return pd.DataFrame({"site": site, "a": arm, "x": x, "y": random.binomial(1, risk)})


def test_a_shuffle_keeps_each_sites_arms_and_halving_spares_the_controls():
    table = tiny_hospitals()
    shuffled = pd.concat(shuffle(tfl.Study(**KEYS), table, "site", 0, halve=True).values())
    shuffled = shuffled.sort_index()
    assert shuffled.groupby("site").a.sum().equals(table.groupby("site").a.sum())
    assert (shuffled.a != table.a).mean() > 0.4

    is_control = shuffled.a == 0
    assert shuffled.y[is_control].equals(table.y[is_control])
    assert 0.4 < shuffled.y[~is_control].sum() / table.y[~is_control].sum() < 0.6


@pytest.mark.slow
def test_tiny_sites_find_no_modifier_where_the_risk_is_halved_for_everybody():
    study, table = tfl.Study(**KEYS), tiny_hospitals()
    results = [run_study(study, shuffle(study, table, "site", n, True), "0") for n in range(30)]
    for name in ("overall", "a:x"):
        _, bias, rmse = calibration([errors(result, halved=True)[name] for result in results])
        assert abs(bias) < 0.5 and rmse < 1.25


@pytest.mark.slow
def test_the_benchmark_takes_any_study_and_table(tmp_path):
    benchmarks = Path(__file__).parents[2] / "benchmarks"
    tiny_hospitals(8).to_csv(tmp_path / "all.csv")
    lines = [f"{key} = {json.dumps(value)}" for key, value in KEYS.items()]
    (tmp_path / "study.toml").write_text("\n".join(lines))
    command = [sys.executable, benchmarks / "shuffled.py", "study.toml", "all.csv"]
    command += ["--site-column", "site", "--target", "0", "--shuffles", "2", "--processes", "1"]
    command += ["--log", "log.jsonl"]
    table = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    assert "| overall | 2 of 2 |" in table and "| a:x | 2 of 2 |" in table
