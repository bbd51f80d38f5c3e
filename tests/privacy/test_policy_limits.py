"""Each disclosure rule on its own: data that only that rule stops, beside data that it lets by."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import OPEN, keys, patients, row, sites, study, write_site, write_toml

import flower_tfl as tfl

TARGET, SOURCES = sites(count=1)
NORTH = SOURCES["north"]
FIRST = np.arange(len(NORTH))


def north_in(frame, target=TARGET, policy=None, **changes):
    plan = study(10, min_sources=0, **{"estimators": ["fed_ss"]} | changes)
    return row(tfl.simulate(plan, target, {"north": frame}, policy=policy), "north")


def test_a_cell_of_exactly_min_cell_is_allowed():
    frame = NORTH.assign(y=(FIRST < 11).astype(int))
    assert north_in(frame, policy={"min_cell": 11}).reason_code == ""
    assert north_in(frame, policy={"min_cell": 12}).reason_code == "small_arm_or_outcome"


@pytest.mark.parametrize("family", ["count", "continuous"])
def test_an_outcome_that_all_but_two_patients_share(family):
    north = north_in(NORTH.assign(y=np.where(FIRST < 2, 7, 1)), family=family)
    assert north.reason_code == "small_arm_or_outcome" and "'y'" in north.reason
    assert north_in(NORTH.assign(y=np.where(FIRST < 3, 7, 1)), family=family).reason_code == ""


def test_a_thin_cell_of_the_structural_model_alone():
    def with_treated_men(count):
        men = NORTH.sex == "M"
        return NORTH.assign(a=NORTH.a.mask(men, (men.cumsum() <= count).astype(int)))

    north = north_in(with_treated_men(2))
    assert north.reason_code == "small_cells" and "'a[1]:sex[M]'" in north.reason
    assert north_in(with_treated_men(2), modifiers=[]).reason_code == ""


def test_a_thin_cell_of_the_covariates_means_alone():
    """The tilting column varies in nearly every row, but the mean of ckd would leave too."""
    models = {"tilting": "age:I(ckd**2)"}
    north = north_in(NORTH.assign(ckd=(FIRST >= 2).astype(int)), models=models)
    assert north.reason_code == "small_cells" and "'ckd[0]'" in north.reason
    assert north_in(NORTH, models=models).reason_code == ""


def test_a_cell_that_is_thin_only_after_tilting():
    # Of north's 40 events, 38 have a stage that the target lacks.
    frame = NORTH.assign(
        y=(FIRST < 40).astype(int), stage=["III"] * 38 + ["I"] * 2 + [*NORTH.stage[40:]]
    )
    north = north_in(frame, TARGET[TARGET.stage != "III"])
    assert north.reason_code == "small_arm_or_outcome" and "'y[1]'" in north.reason
    assert north_in(frame).reason_code == ""


def test_one_clipped_score_looks_like_two():
    def share(count, policy=None):
        """The propensity model is saturated, and `count` of the 100 with ckd are controls."""
        frame = NORTH.assign(
            ckd=(FIRST < 100).astype(int), a=np.where(FIRST < 100, count <= FIRST, FIRST % 2)
        )
        return north_in(frame, policy=policy, models={"propensity": "ckd"}, clip=0.1).share_clipped

    assert [share(1), share(2), share(4), share(1, OPEN)] == [3 / 400, 3 / 400, 4 / 400, 1 / 400]


def test_no_replicate_of_a_request_shows_one_patients_age(cli, tmp_path):
    frame = patients(0).assign(ckd=(np.arange(300) < 4).astype(int))
    frame.loc[:3, "age"] = 50 + np.sqrt([2, 30, 110, 290])  # no mean of several is one of them
    plan = write_toml(Path("study.toml"), keys(200, models={"tilting": "ckd * age"}))

    def ages_shown(**policy):
        site = write_site(tmp_path, "home", frame, policy=policy)
        assert cli("request", plan, site, "--out", "request.json").status == 0
        means = json.loads(Path("request.json").read_text())["means"]
        column = dict(zip(means["columns"], np.reshape(means["values"], (201, -1)).T, strict=True))
        drawn = column["ckd"] > 0
        ages = column["ckd:age"][drawn] / column["ckd"][drawn]
        return np.isclose(ages[:, None], frame.age[:4], rtol=0, atol=1e-9).sum()

    assert ages_shown(min_cell=0) > 0 == ages_shown()
