"""[eligibility] and [codes] give what filtering and recoding each site's file would."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    PENALISED,
    assert_same,
    keys,
    patients,
    row,
    sites,
    study,
    write_site,
    write_toml,
)
from private_networks import PRIVATE

import flower_tfl as tfl
from flower_tfl.clients.holding import ask, respond
from flower_tfl.data.inspection import load_table
from flower_tfl.protocol.files import from_text, to_text
from flower_tfl.protocol.messages import Answer
from flower_tfl.runtime.simulation.given_sites import gather_sites
from flower_tfl.study.site_file import SiteFile

ELIGIBLE = {"age": [55, np.inf], "kind": ["ischaemic", "unknown"], "ward": [2, 30]}
MERGED = {
    "codes": {"stage": {"II": "II-III", "III": "II-III"}},
    "levels": {"sex": ["F", "M"], "stage": ["I", "II-III"]},
}


def with_criteria(frame):
    random = np.random.default_rng(len(frame))
    kinds = random.choice(["ischaemic", "unknown", "bleed", ""], len(frame), p=[0.7, 0.1, 0.1, 0.1])
    frame = frame.assign(kind=kinds, ward=random.integers(0, 33, len(frame)))
    frame["age"] = frame.age.mask(frame.index % 50 == 0)
    return frame.assign(sex=frame.sex.mask(frame.kind == "bleed", "?"))  # which is never read


def by_hand(frame):
    frame = frame[(frame.age >= 55) & frame.kind.isin(ELIGIBLE["kind"]) & frame.ward.between(2, 30)]
    return frame.assign(stage=frame.stage.replace(MERGED["codes"]["stage"]))


def run(plan, change):
    target, sources = sites(rows=600)
    sources = {name: change(with_criteria(frame)) for name, frame in sources.items()}
    return tfl.simulate(plan, change(with_criteria(target)), sources)


@pytest.mark.parametrize("more", [{}, {"exchange": "summary"}, PENALISED, PRIVATE])
def test_the_same_as_filtering_and_recoding_each_file(more):
    short = run(study(eligibility=ELIGIBLE, **MERGED, **more), lambda frame: frame)
    long = run(study(levels=MERGED["levels"], **more), by_hand)
    assert_same(short, long)
    assert list(short.sites().n) == list(long.sites().n)


def test_it_drops_an_arm_whether_or_not_the_levels_list_it():
    target, sources = sites(rows=600)
    plan = {"treatment": "stage", "covariates": ["age"]}
    two = {name: frame[frame.stage != "I"] for name, frame in sources.items()}
    levels = {"sex": ["F", "M"], "stage": ["II", "III"]}
    long = tfl.simulate(study(**plan, levels=levels), target[target.stage != "I"], two)
    for listed in ({}, {"levels": levels}):
        short = study(**plan, **listed, eligibility={"stage": ["II", "III"]})
        assert_same(tfl.simulate(short, target, sources), long)


def rows_kept(values, criterion, site=None, **more):
    frame = patients(0, len(values)).assign(x=values)
    settings = SiteFile(name="n", policy={"min_cell": 0}, **site or {})
    table = load_table(study(eligibility={"x": criterion}, **more), frame, "n", settings)
    return [int(np.flatnonzero(frame.age == age)[0]) for age in table.columns["age"]]


def test_two_numbers_are_a_range_with_its_bounds_unless_the_column_has_levels():
    values, levels = [1, 2, 3, 4, None], keys()["levels"] | {"x": [1, 2, 3, 4]}
    assert rows_kept(values, [1, 3]) == [0, 1, 2]
    assert rows_kept(values, [1, 3], levels=levels) == rows_kept(values, ["1", "3"]) == [0, 2]
    assert rows_kept(values, [1, 2, 4]) == [0, 1, 3]
    assert rows_kept(values, [-np.inf, np.inf], missing_values=[4]) == [0, 1, 2]
    assert rows_kept(np.float32([65.3, 65.2]), [65.3, 70]) == [0]
    assert rows_kept(["2019-12-31", "2020-01-01"], [2020, 2021]) == [1]
    assert rows_kept([True, False], [True]) == [0]


def test_the_sites_codes_come_first_then_eligibility_and_then_the_studys_codes():
    site, merge = {"codes": {"x": {"3": "III"}}}, {"x": {"III": "late", "IV": "late"}}
    values = ["I", "3", "III", "IV"]
    assert rows_kept(values, ["III"], site, codes=merge) == [1, 2]
    assert rows_kept(values, ["late"], site, codes=merge) == [1, 2, 3]
    frame = patients(0, 4).assign(stage=["I", "3", "iii", "II"])
    settings = SiteFile(name="n", codes={"stage": {"3": "III"}})
    assert list(load_table(study(**MERGED), frame, "n", settings).columns["stage"]) == [0, 1, 1, 1]


def test_a_range_comes_before_the_studys_codes_but_an_unknown_value_is_never_in_it():
    reverse = {"x": {1: 5, 2: 4, 4: 2, 5: 1, 9: "NA"}}
    assert rows_kept([1, 2, 3, 4, 5, 9], [4, np.inf], codes=reverse) == [3, 4]
    site = {"codes": {"x": {"worst": 5}}}
    assert rows_kept(["1", "worst", "4"], [4, 5], site, codes=reverse) == [1, 2]


def test_a_cell_that_cannot_be_read_is_not_guessed():
    with pytest.raises(tfl.InputError, match=r"'>89', not a number \(1 row, first at row 2\)"):
        rows_kept(["70", ">89", "60"], [65, np.inf])
    assert rows_kept(["70", ">89", "60"], [65, np.inf], codes={"x": {">89": 90}}) == [0, 1]


def test_a_site_that_spells_a_value_otherwise_is_told_and_the_rest_go_on():
    target, sources = sites(count=3)
    kinds = {"north": ["a", "b", "c"], "south": ["a", "bee"], "west": ["1", "2"]}
    sources = {n: f.assign(kind=np.resize(kinds[n], len(f))) for n, f in sources.items()}
    with pytest.warns(tfl.TFLWarning) as said:
        plan = study(eligibility={"kind": ["a", "b"]})
        result = tfl.simulate(plan, target.assign(kind="a"), sources)
    text = " ".join(str(one.message) for one in said)
    assert "'south': No row has 'b' in column 'kind', and rows with other values ('bee')" in text
    assert "'west': No row is eligible by column 'kind', which holds '1', '2'" in text
    assert row(result, "west").reason_code == "too_few_rows" and row(result, "north").n == 267


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"eligibility": {"y": [0]}}, "would select patients by their outcome"),
        ({"eligibility": {"age": [80, 65]}}, "should have its least first"),
        ({"eligibility": {"age": 65}}, "should be a range"),
        ({"eligibility": {"age": []}}, "should be a range"),
        ({"eligibility": ["age"]}, "should be a table"),
        ({"eligibility": {"a": [1]}}, "keeps one arm"),
        ({"eligibility": {"sex": ["F"]}}, "no longer varies"),
        ({"eligibility": {"stage": ["I", "IV"]}}, "lists 'IV', not among"),
        ({"codes": MERGED["codes"]}, "as they are afterwards: 'I', 'II-III'"),
        ({"codes": {"stage": {"III": "II"}}}, "as they are afterwards: 'I', 'II'."),
        ({"codes": {"age": {"1": "old"}}}, "holds numbers"),
        ({"codes": {"stag": {"1": "2"}}}, "'stage'"),
    ],
)
def test_what_cannot_be_meant_is_refused_when_the_study_is_read(change, words):
    with pytest.raises(tfl.InputError, match=re.escape(words)):
        study(**change)


def request(**more):
    plan, own = study(exchange="summary", **more), patients(0).assign(x=0, mrn=range(300))
    policy = SiteFile(name="n", policy={"allowed_columns": plan.columns}).policy
    return ask(gather_sites(plan, [("home", own)], 0, policy)[0], plan).request


def outcome(file, **more):
    asked = request(**more)
    content = respond(tfl.Site.load(file), lambda: asked).content
    return "answered" if isinstance(content, Answer) else content


def test_the_study_travels_whole_as_format_3():
    asked = request(eligibility={"x": [0], "age": [50, np.inf]}, **MERGED)
    text = to_text(asked)
    assert '"format_version": 3' in text
    assert from_text(text).study == study(
        exchange="summary", eligibility={"age": [50, np.inf], "x": ["0"]}, **MERGED
    )


def test_a_criterion_is_a_column_that_the_policy_must_allow(tmp_path):
    rows = patients(1).assign(x=0, mrn=range(300))
    file = write_site(tmp_path, "north", rows)
    assert outcome(file, eligibility={"mrn": [0, 200]}).code == "identifier"
    file = write_site(tmp_path, "south", rows, policy={"allowed_columns": list(study().columns)})
    assert outcome(file, eligibility={"x": [0]}).names == ("x",)


@pytest.mark.parametrize("few", [{}, {"y": 1}, {"age": np.nan}, {"sex": "?"}, {"x": "0 or so"}])
def test_a_refusal_is_the_same_for_a_few_eligible_patients_as_for_none(tmp_path, few):
    found, criteria = set(), {"eligibility": {"x": [0, 0]}}
    for count in (0, 1, 10):
        rows = pd.concat([patients(1).assign(x=5), patients(2, count).assign(**{"x": 0} | few)])
        file = write_site(tmp_path, f"n{count}", rows, policy={"min_cell": 11})
        found.add(outcome(file, **criteria))
    assert [one.code for one in found] == ["too_few_rows"]


def test_a_bound_that_moves_past_one_patient_is_held(tmp_path):
    file = write_site(tmp_path, "north", rows := patients(1, 400))
    assert outcome(file) == outcome(file, eligibility={"age": [50, np.inf]}) == "answered"
    assert outcome(file, eligibility={"age": [0, rows.age.max() - 0.01]}).code == "awaiting_review"


def test_following_the_advice_merges_a_rare_level_once_for_all_sites(cli):
    target, sources = sites()
    north = sources["north"]
    north.loc[north.index[north.stage == "III"][2:], "stage"] = "II"
    reason = row(tfl.simulate(study(), target, sources), "north").reason
    table, codes, levels = re.search(
        r"(\[codes\..*?\]): (.*); and under .*: (.*?\])", reason
    ).groups()
    edit = tomllib.loads("\n".join([table, *codes.split("; "), "[levels]", levels]))
    edit["levels"] |= {"sex": ["F", "M"]}
    assert row(tfl.simulate(study(**edit), target, sources), "north").n == len(north)
    north.to_csv("north.csv", index=False)
    plan = write_toml(Path("study.toml"), keys(**edit, eligibility={"age": [50, np.inf]}))
    assert "eligible among 400 read" in cli("check", plan, "north.csv").out
