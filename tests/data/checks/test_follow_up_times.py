"""Follow-up times have gaps of their own, which are no outliers. Codes among them still are."""

import numpy as np
import pandas as pd
import pytest

import flower_tfl as tfl
from flower_tfl.data.checks.data_warnings import far_values
from flower_tfl.data.inspection import load_table


def outlier_notes(event_times, censored_times, **keys):
    days = np.concatenate([event_times, censored_times])
    index = np.arange(len(days))
    frame = pd.DataFrame({"days": days, "y": (index < len(event_times)) * 1, "a": index % 2})
    keys = {"family": "survival", "horizon": 168} | keys
    study = tfl.Study(outcome="y", treatment="a", time="days", **keys)
    return [note.text for note in load_table(study, frame, "t").notes if "outliers" in note.text]


@pytest.mark.parametrize("rows", [8, 12, 20, 60, 400])
@pytest.mark.parametrize("last_event", [20, 168])
@pytest.mark.parametrize("end", [168, 730])
def test_events_and_then_the_end_of_the_study_are_ordinary(rows, last_event, end):
    random = np.random.default_rng(rows)
    for _ in range(25):
        events = random.integers(1, rows * 3 // 4)
        event_times = random.integers(1, last_event, events)
        censored_times = end + random.integers(0, 4, rows - events)
        assert outlier_notes(event_times, censored_times) == [], event_times


def test_a_few_short_times_in_a_rate_are_ordinary():
    whole_year = 360 + np.arange(300) % 10
    assert outlier_notes([3, 5], whole_year, family="count", horizon=None) == []


@pytest.mark.parametrize("code", [999, 9999, 99999, 10_000])
@pytest.mark.parametrize("rows", [3, 200])
def test_a_code_for_no_event_is_still_found(code, rows):
    event_times = np.random.default_rng(0).integers(1, 168, 150)
    (text,) = outlier_notes(event_times, [code] * rows)
    assert f"in {rows} rows ('{code}'" in text


def test_no_slice_of_a_small_column_makes_outliers_of_the_rest():
    values = np.array([11, 14, 25, 27, 45, 86, 87, 99, 103, 125, 170, 171, 172, 173, 174.0])
    assert not len(far_values(values))
