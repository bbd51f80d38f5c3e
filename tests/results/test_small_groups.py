"""A site that declines for too few patients is said to lack the group that is really small."""

import numpy as np
import pytest
from helpers import PENALISED, followed, patients, row, study

import flower_tfl as tfl

GLM = {"exchange": "summary"}
SURVIVAL = {"family": "survival", "time": "days", "horizon": 365}
PLAIN = {"covariates": ["age"], "modifiers": [], "levels": {}}
pytestmark = pytest.mark.filterwarnings("ignore::flower_tfl.TFLWarning")


def north_in(target, north, **keys):
    plan = study(**PLAIN | keys, min_sources=0)
    return row(tfl.simulate(plan, target, {"north": north}), "north")


def mostly_censored():
    """Hundreds have y = 0, but only one in each arm is followed for a year."""
    rows = followed(1)
    late = rows.days >= 365
    rows.loc[late, "y"] = 0
    rows.loc[late, "days"] = 300
    rows.loc[rows[late].groupby("a").head(1).index, "days"] = 400
    return rows


@pytest.mark.parametrize("more", [GLM, PENALISED, {}], ids=str)
def test_it_is_those_followed_to_the_horizon_who_are_few_and_not_the_censored(more):
    north = north_in(followed(0), mostly_censored(), **SURVIVAL | more)
    assert "Too few patients were followed to the horizon without the event" in north.reason
    assert "y[0]" not in north.reason and "a shorter one" in north.reason
    shorter = north_in(followed(0), mostly_censored(), **SURVIVAL | more | {"horizon": 250})
    assert shorter.status != "declined"


@pytest.mark.parametrize("more", [GLM, PENALISED], ids=str)
def test_it_is_the_events_by_the_horizon_that_are_few_and_not_all_events(more):
    rows = followed(1)
    early = rows.index[(rows.y == 1) & (rows.days <= 365)]
    rows.loc[early[2:], "days"] += 365
    reason = north_in(followed(0), rows, **SURVIVAL | more).reason
    assert "Too few patients had the event (y = 1) by the horizon" in reason
    assert "shorter" not in reason


def test_a_restricted_mean_needs_events_in_each_arm():
    rows = followed(1)
    early = rows.index[(rows.y == 1) & (rows.days <= 365) & (rows.a == 1)]
    rows.loc[early[2:], "days"] += 365
    reason = north_in(followed(0), rows, **SURVIVAL | GLM, measure="rmst").reason
    assert "in 'a[1]', or too few there with an event before the horizon" in reason


def test_a_large_arm_with_few_known_outcomes():
    rows = patients(1)
    rows["y"] = rows.y.mask((rows.a == 1) & (rows.a.cumsum() > 2))
    reason = north_in(patients(0), rows, **GLM, missing_outcome="weight").reason
    assert "in 'a[1]', or too few there with a known value of 'y'" in reason


def test_a_large_arm_with_few_costs_above_zero():
    rows = patients(1, family="continuous")
    rows["y"] = rows.y.mask((rows.a == 1) & (rows.a.cumsum() > 2), 0)
    reason = north_in(patients(0, family="continuous"), rows, **GLM, family="continuous").reason
    assert "in 'a[1]', or too few there with a value of 'y' other than 0" in reason


def test_a_measurement_that_nearly_all_share():
    rows = patients(1).assign(age=np.r_[70, 50, [60] * 298])
    assert "differ from the rest in 'age'" in north_in(patients(0), rows, **GLM).reason


def test_a_large_site_whose_follow_up_is_short_is_not_just_called_small():
    in_years = followed(1).assign(days=lambda rows: rows.days / 365)
    in_years.loc[in_years.groupby("a").days.idxmax(), "y"] = 0
    reason = north_in(followed(0), in_years, **SURVIVAL | PENALISED).reason
    assert "follow-up ends before the horizon" in reason and "units" in reason
    in_days = in_years.assign(days=in_years.days * 365)
    assert north_in(followed(0), in_days, **SURVIVAL | PENALISED).status != "declined"
