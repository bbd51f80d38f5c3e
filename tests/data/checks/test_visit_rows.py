"""A row for each visit is told from missing values, and the advice is one row for each patient."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import patients, study
from private_networks import PRIVATE

import flower_tfl as tfl
from flower_tfl.data.inspection import load_table
from flower_tfl.data.private_table import private_table
from flower_tfl.study.site_file import SiteFile

WIDE = patients(0).assign(record_id=range(300))
ADVICE = "Give one row for each patient"
KEEPING = {"missing": "drop", "missing_outcome": "weight", "missing_covariates": "indicator"}


def visits(later, wide=WIDE, baseline_outcome=False):
    """A row for baseline, and then one that holds only the `later` columns."""
    first = wide.assign(event="baseline", y=wide.y if baseline_outcome else np.nan)
    second = wide[["record_id", *later]].assign(event="month 6")
    return pd.concat([first, second]).sort_values("record_id", kind="stable")


LAYOUTS = {
    "the outcome alone": visits(["y"]),
    "with the treatment": visits(["y", "a", "sex"]),
    "an outcome at each visit": visits(["y", "a", "sex"], baseline_outcome=True),
    "two later visits": pd.concat([visits(["y", "a"]), WIDE[["record_id", "y", "a"]]]),
    "no identifier": visits(["y"]).drop(columns="record_id"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("more", [{}, KEEPING, {"eligibility": {"age": {"from": 50}}}])
def test_visits_are_refused_whatever_the_study_allows(layout, more):
    with pytest.raises(tfl.InputError, match=ADVICE) as refusal:
        load_table(study(**more), LAYOUTS[layout], "north")
    assert "missing =" not in str(refusal.value)


def test_the_cluster_tells_patients_apart_whatever_its_name():
    rows = LAYOUTS["with the treatment"].rename(columns={"record_id": "nummer"})
    with pytest.raises(tfl.InputError, match="lack 'age', 'ckd', 'stage'"):
        load_table(study(bootstrap={"cluster": "nummer"}, **KEEPING), rows, "north")


def test_a_private_site_is_told_and_not_stopped():
    table = private_table(study(**PRIVATE), LAYOUTS["the outcome alone"], SiteFile(name="north"))
    assert any(ADVICE in said.text for said in table.notes)


def test_rows_that_are_patients_in_their_own_right_are_read():
    gaps = np.random.default_rng(0).random(600) < 0.5
    repeated = pd.concat([WIDE, WIDE]).assign(age=lambda rows: rows.age.mask(gaps))
    pairs = pd.concat([WIDE.assign(a=1), WIDE.assign(a=0, age=np.nan)])
    for rows in (repeated, pairs):
        assert load_table(study(**KEEPING), rows, "north").rows == 600
    at_baseline = study(eligibility={"event": {"in": ["baseline"]}})
    assert load_table(at_baseline, LAYOUTS["an outcome at each visit"], "north").rows == 300


@pytest.mark.parametrize("layout", ["the outcome alone", "with the treatment"])
@pytest.mark.parametrize("covariates", [(), ("--covariates", "age,ckd")])
def test_init_asks_for_one_row_and_that_leads_to_a_result(cli, layout, covariates):
    init = ("init", "home.csv", "--outcome", "y", "--treatment", "a", *covariates)
    LAYOUTS[layout].to_csv("home.csv", index=False)
    said = cli(*init).err
    assert ADVICE in said and "missing_outcome" not in said and "cluster" not in said
    assert ADVICE in cli("check", "study.toml", "home.csv").err

    LAYOUTS[layout].groupby("record_id").first().to_csv("home.csv")
    patients(1).to_csv("north.csv", index=False)
    Path("study.toml").unlink()
    assert ADVICE not in cli(*init).err
    done = cli("run", "study.toml", "home.csv", "north.csv", "--out", "out", "--no-report")
    assert done.status == 0 and list(pd.read_csv("out/sites.csv").n) == [300, 300]
