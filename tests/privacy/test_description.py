"""`describe = true`: the numbers are pandas's, and none gives a few patients away."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import PENALISED, assert_same, patients, sites, study, write_site
from private_networks import PRIVATE

import flower_tfl as tfl
from flower_tfl.clients.holding import ask, respond
from flower_tfl.protocol.codec import check_reply
from flower_tfl.protocol.files import from_text, to_text
from flower_tfl.protocol.values import Line
from flower_tfl.results.report.message_text import describe
from flower_tfl.runtime.simulation.given_sites import gather_sites

ADULTS = {"describe": True, "eligibility": {"age": [50, np.inf]}, "missing": "drop"}


def run(north, policy=None, **more):
    return tfl.simulate(
        study(**{"describe": True} | more), patients(0), {"north": north}, policy=policy
    )


def flow_of(result):
    return [None if pd.isna(n) else n for n in result.flow().query("site == 'north'").n]


def with_losses(blank, young, incomplete):
    """300 eligible and complete rows, and so many more."""
    kinds = ({"age": np.nan}, {"age": 30}, {"age": 70, "ckd": np.nan})
    more = [
        patients(5, n).assign(**one)
        for n, one in zip((blank, young, incomplete), kinds, strict=True)
    ]
    return pd.concat([patients(1, 600).query("age >= 50")[:300], *more], ignore_index=True)


@pytest.mark.parametrize("more", [{}, PENALISED])
def test_the_flow_the_table_and_the_balance_are_the_datas(more):
    rows = with_losses(5, 20, 7)
    result = run(rows, **ADULTS, **more)
    assert_same(result, run(rows, **ADULTS | {"describe": False}, **more))
    steps = ["read", "recorded: age", "eligible: age", "complete", "analysed"]
    assert list(result.flow().step) == steps * 2 and flow_of(result) == [332, 327, 307, 300, 300]

    rows, table = rows[:300], result.baseline().query("site == 'north'")
    age = table[table.variable == "age"]
    assert list(age["mean"]) == [float(f"{one:.3g}") for one in rows.groupby("a").age.mean()]
    assert list(age.sd) == [float(f"{one:.3g}") for one in rows.groupby("a").age.std()]
    assert list(age.n) == list(rows.groupby("a").size())
    for name in ("stage", "sex", "y"):
        found = table[table.variable == name].pivot(index="level", columns="arm", values="n")
        assert found.to_numpy().tolist() == pd.crosstab(rows[name], rows.a).to_numpy().tolist()
    if not more:
        e = smf.logit("a ~ age + sex + ckd + stage", rows).fit(disp=0).predict()
        arms = [rows.assign(w=1 / np.where(rows.a, e, 1 - e))[rows.a == a] for a in (0, 1)]
        sd = np.sqrt(np.mean([one.age.var(ddof=0) for one in arms]))
        before = np.diff([one.age.mean() for one in arms])[0] / sd
        after = np.diff([np.average(one.age, weights=one.w) for one in arms])[0] / sd
        assert [age.smd_before.iloc[0], age.smd_after.iloc[0]] == pytest.approx(
            [before, after], 6e-3
        )


@pytest.mark.parametrize(
    "losses", [(1, 20, 7), (0, 2, 0), (5, 20, 1), (1, 1, 9), (2, 2, 2), (0, 1, 30), (9, 0, 0)]
)
def test_no_difference_in_a_flow_is_a_few_patients(losses):
    result = run(with_losses(*losses), **ADULTS)
    flow, truth = flow_of(result), 300 + np.cumsum([0, 0, *losses[::-1]])[::-1]
    assert all(n in (None, true) for n, true in zip(flow, truth, strict=True)) and flow[-1] == 300
    known = [n for n in flow if n is not None]
    if not pd.isna(dropped := result.sites().n_dropped[1]):
        known.append(300 + dropped)
    assert not [pair for pair in combinations(known, 2) if abs(pair[0] - pair[1]) in (1, 2)]
    assert (None in flow) == any(n in (1, 2) for n in losses)


def test_one_patients_many_rows_are_one_patient_in_the_flow():
    rows = with_losses(0, 20, 0).assign(person=lambda rows: np.minimum(rows.index, 300))
    clustered = ADULTS | {"bootstrap": {"replicates": 30, "cluster": "person"}}
    target, plan = patients(0).assign(person=range(300)), study(**clustered)
    assert flow_of(tfl.simulate(plan, target, {"north": rows}))[0] is None
    assert flow_of(tfl.simulate(plan, target, {"north": rows}, policy={"count": "rows"}))[0] == 320


def test_a_thin_count_follows_from_no_other():
    rows = patients(1)
    rows.loc[rows.index[(rows.a == 1) & (rows.stage == "III")][2:], "stage"] = "II"
    table = run(rows).baseline().query("site == 'north' and variable == 'stage'")
    shown = table.pivot(index="level", columns="arm", values="n").isna()
    assert shown.loc["III", "1"] and shown.sum().min() > 1 and 1 not in list(shown.sum(axis=1))
    assert table.smd_before.isna().all()


def test_a_mean_that_one_patient_dominates_is_withheld():
    rows = patients(1)
    rows.loc[rows.index[rows.a == 1][0], "age"] = 900
    table = run(rows, **PENALISED).baseline().query("site == 'north' and variable == 'age'")
    assert table[["mean", "sd", "smd_before", "smd_after"]].isna().all(axis=None)


def test_a_partial_answer_describes_too_few_as_it_does_none():
    rows = patients(1).query("not (a == 1 and sex == 'M') and stage != 'III'")
    few = pd.concat([patients(2, 2).assign(a=1, sex="M", stage="I"), rows])
    one, other = (run(frame, **PENALISED) for frame in (rows, few))
    assert flow_of(one) == flow_of(other) == [None, len(rows)]
    pd.testing.assert_frame_equal(one.baseline(), other.baseline())
    stage = one.baseline().query("site == 'north' and variable == 'stage'")
    assert stage.n.isna().sum() == 4  # the absent level, and the one that would have taken its rows


def request(**more):
    plan = study(exchange="summary", **ADULTS | more)
    return ask(gather_sites(plan, [("home", patients(0))], 0, None)[0], plan).request


def test_moving_a_bound_past_one_patient_who_is_not_analysed_is_held(tmp_path):
    rows = with_losses(0, 20, 9)
    rows.loc[rows.index[-1], "age"] = 49.9
    site = tfl.Site.load(write_site(tmp_path, "north", rows))
    first, second = request(), request(eligibility={"age": [49.5, np.inf]})
    assert respond(site, lambda: first).has_answer
    assert respond(site, lambda: second).content.code == "awaiting_review"


def test_it_travels_whole_and_is_checked_and_shown(tmp_path):
    asked, site = request(), tfl.Site.load(write_site(tmp_path, "north", with_losses(1, 20, 7)))
    reply = respond(site, lambda: asked)
    assert from_text(to_text(reply)).content.description == reply.content.description
    assert "Rows left at the step 'recorded: age': withheld" in describe(reply)
    for lines in ((), (Line("mean", "salary", "", (1, 2)),), (Line("flow", "read", "", (0.5,)),)):
        with pytest.raises(tfl.InputError, match="description of its patients"):
            check_reply(replace(reply, content=replace(reply.content, description=lines)), asked)


def test_without_the_key_only_the_target_is_described():
    result = tfl.simulate(study(), *sites())
    assert set(result.flow().site) == set(result.baseline().site) == {"target"}
    with pytest.raises(tfl.InputError, match="does not support 'describe'"):
        study(describe=True, **PRIVATE)
