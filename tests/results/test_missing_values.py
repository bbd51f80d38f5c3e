"""The report counts the values that are missing, and gives no thin count away in doing so."""

import numpy as np
import pandas as pd
import pytest
from helpers import PENALISED, patients, study

import flower_tfl as tfl
from flower_tfl.privacy.messages import Description
from flower_tfl.results.report.patient_views import table_one
from flower_tfl.results.report.prose import Templates, methods
from flower_tfl.results.report.site_views import incompleteness_view

KEYS = {"describe": True, "missing_covariates": "indicator", "exchange": "summary"}


def lacking(seed, by_arm, column="age", family="binary"):
    """A site at which so many patients of each arm lack a value."""
    rows = patients(seed, 400, family).assign(w=1 + np.arange(400) % 7 / 3)
    for arm, count in enumerate(by_arm):
        rows.loc[rows.index[rows.a == arm][:count], column] = np.nan
    return rows


def table_row(result, name):
    return next(row[1:] for row in table_one(result._labelled()[0]).rows if row[0] == name)


def counts(result, site, level, column="age"):
    table = result.baseline().query("site == @site and variable == @column and level == @level")
    return [None if pd.isna(n) else n for n in table.n]


@pytest.mark.parametrize("more", [{}, PENALISED, {"sample_weights": "w"}], ids=str)
def test_table_one_counts_those_who_lack_an_amount_by_arm(more):
    sites = {"target": lacking(0, (31, 44)), "north": lacking(1, (25, 60)), "south": lacking(2, ())}
    target, *sources = sites.items()
    result = tfl.simulate(study(**KEYS | more, labels={"age": "Age"}), target[1], dict(sources))
    cells = table_row(result, "Age: (missing)")
    assert [cell.split()[0] for cell in cells] == ["31", "44", "25", "60"]
    if "sample_weights" not in more:
        assert cells[0] == f"31 ({31 / (sites['target'].a == 0).sum():.1%})"
    for name, rows in sites.items():
        assert counts(result, name, "") == list(rows.groupby("a").age.count())
    assert counts(result, "north", "(missing)") == [25, 60]
    assert counts(result, "south", "(missing)") == []


def test_the_sources_means_are_pooled_over_those_with_a_value():
    sources = {"north": lacking(1, (150, 150)), "south": lacking(2, ())}
    sources["north"]["age"] += 8
    result = tfl.simulate(study(**KEYS), lacking(0, ()), sources)
    means = [float(cell.split()[0]) for cell in table_row(result, "age, mean (SD)")[2:]]
    assert means == pytest.approx(list(pd.concat(sources).groupby("a").age.mean()), abs=0.11)


def test_a_measured_outcome_has_such_a_row_too():
    target, north = (lacking(seed, (12, 20), "y", "continuous") for seed in (0, 1))
    plan = study(family="continuous", missing_outcome="weight", describe=True)
    result = tfl.simulate(plan, target, {"north": north})
    assert [cell.split()[0] for cell in table_row(result, "y: (missing)")] == ["12", "20"] * 2


@pytest.mark.parametrize("site", ["target", "north"])
@pytest.mark.parametrize("by_arm", [(1, 30), (30, 2), (1, 1), (0, 2)])
def test_a_thin_count_follows_from_neither_the_total_nor_the_other_arm(site, by_arm):
    result = tfl.simulate(study(**KEYS), lacking(0, by_arm), {"north": lacking(1, by_arm)})
    missing, present = (counts(result, site, level) for level in ("(missing)", ""))
    total = result.sites().set_index("site").n_missing_age[site]
    for arm, count in enumerate(by_arm):
        if count in (1, 2):
            assert missing[arm] is None and present[arm] is None
            assert pd.isna(total) or (missing[1 - arm] is None and present[1 - arm] is None)


@pytest.mark.parametrize("site", ["target", "north"])
def test_where_few_lack_a_value_the_table_does_not_tell_their_arms(site):
    shown = []
    for by_arm in [(1, 1), (0, 2), (1, 0)]:
        result = tfl.simulate(study(**KEYS), lacking(0, by_arm), {"north": lacking(1, by_arm)})
        shown.append(counts(result, site, "(missing)"))
    assert shown == [[None, None]] * 3


def test_the_digits_of_a_mean_do_not_give_a_withheld_count():
    """Ages have one decimal, so only the true count would make their sum one of tenths."""
    target = lacking(0, (1, 30))
    result = tfl.simulate(study(**KEYS), target, {"north": lacking(1, ())})
    table = result.baseline().query("site == 'target' and variable == 'age' and level == ''")
    mean, ages = table["mean"].iloc[0], target.age[target.a == 0]
    assert mean == pytest.approx(ages.mean(), abs=0.05)
    assert mean == round(mean, 1)


def test_rows_dropped_for_a_missing_modifier_are_counted_beside_the_covariates():
    target = lacking(0, (6, 7), "sex")
    sources = {"north": lacking(1, (5, 4), "sex"), "south": lacking(2, (1, 0), "sex")}
    with pytest.warns(tfl.TFLWarning, match="Dropped"):
        result = tfl.simulate(study(**KEYS, missing="drop"), target, sources)
    view = incompleteness_view(result._findings, result.sites())
    assert view.header[1:] == [
        "Rows dropped for a missing value",
        "Covariates missing in the rows kept",
    ]
    assert [row[1] for row in view.rows] == ["13", "9", "few"]
    text = methods(result._findings)
    assert "(13 at the target, and at least 10 at the 2 sources that answered)" in text
    assert "Rows with a missing value of y, a or sex were dropped" in text
    assert "missing-indicator" not in text


def test_the_methods_name_the_covariates_that_were_missing():
    result = tfl.simulate(study(**KEYS), lacking(0, ()), {"north": lacking(1, (30, 1))})
    assert "A missing value of age was handled by" in methods(result._findings)


def test_a_large_count_that_the_target_withholds_is_not_called_few():
    result = tfl.simulate(study(**KEYS), lacking(0, (2, 2)), {"north": lacking(1, (2, 0))})
    view = incompleteness_view(result._findings, result.sites())
    assert view.rows == [["target", "age: withheld"], ["north", "age: few"]]


def test_a_source_that_sends_no_counts_by_arm_is_explained(monkeypatch):
    """As one of version 0.3 does."""
    monkeypatch.setattr(
        "flower_tfl.privacy.messages.Description", lambda lines, _: Description(lines)
    )
    result = tfl.simulate(study(**KEYS), lacking(0, (20, 20)), {"north": lacking(1, (30, 30))})
    assert table_row(result, "age: (missing)")[2:] == ["withheld"] * 2
    note = Templates(result._findings).notes.about_table_one(table_one(result._findings))
    assert "before version 0.4" in note
