"""Data that parse and cannot be right bring a warning. Clean data bring none."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import keys, patients, sites, study, write_site, write_toml

from flower_tfl import scenarios
from flower_tfl.cli.local import rand_data
from flower_tfl.data.checks.data_warnings import between_sites, far_values
from flower_tfl.data.inspection import load_table

COLUMNS = {
    "age": lambda random, n: random.normal(68, 14, n).clip(20, 89).round(),
    "bmi": lambda random, n: random.lognormal(3.3, 0.15, n).round(1),
    "pressure": lambda random, n: random.normal(140, 22, n).round(),
    "cost": lambda random, n: random.lognormal(7, 1.5, n).round() * (random.random(n) < 0.7),
    "visits": lambda random, n: random.negative_binomial(0.7, 0.2, n).astype(float),
    "flag": lambda random, n: (random.random(n) < 0.3).astype(float),
    "scale": lambda random, n: random.integers(1, 6, n).astype(float),
    "year": lambda random, n: random.uniform(2015, 2021, n),
}


@pytest.mark.parametrize("rows", [1, 5, 60])
@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        *(("age", [code]) for code in (300, 999, -99, 9999, 888, -999)),
        ("age", [-99, 999]),
        ("age", [998, 999]),
        ("age", [999, 9999]),
        ("bmi", [99.9]),
        ("pressure", [999]),
        ("cost", [-99]),
        ("cost", [9_999_999]),
        ("visits", [999]),
        ("visits", [-99]),
        ("flag", [9]),
        ("flag", [99]),
        ("scale", [9]),
        ("year", [1900]),
    ],
)
def test_codes_are_found(kind, codes, rows):
    values = np.append(COLUMNS[kind](np.random.default_rng(0), 600), codes * rows)
    assert list(far_values(values)) == codes


@pytest.mark.parametrize("codes", [[-1] * 9, [-9, -8] * 9, [200] * 40, np.arange(300, 312, 0.3)])
def test_other_codes_are_found_once_they_repeat(codes):
    values = np.append(COLUMNS["age"](np.random.default_rng(0), 600), codes)
    assert set(far_values(values)) == set(codes)


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_columns_own_tail_is_seldom_taken_for_codes(kind):
    random = np.random.default_rng(0)
    draws = (COLUMNS[kind](random, rows) for rows in [30, 300, 3000] * 100)
    assert sum(len(far_values(values)) > 0 for values in draws) <= 3


def notes(frame, plan=None):
    return [note.text for note in load_table(plan or study(), frame, "t").notes]


def test_each_way_out_ends_the_warning():
    frame = patients(0).assign(age=lambda f: f.age.mask(f.index % 50 == 7, 300))
    (text,) = notes(frame)
    assert "'age'" in text and "6 rows ('300'; first at row 8)" in text
    assert all(word in text for word in ("[ranges]", "[caps]", "missing_values"))
    for way in (
        {"ranges": {"age": [0, 110]}, "missing": "drop"},
        {"missing_values": [300], "missing": "drop"},
        {"caps": {"age": [0, 90]}},
        {"ranges": {"age": [0, 300]}},
    ):
        assert not any("extreme values" in text for text in notes(frame, study(**way)))
    assert notes(frame, study(ranges={"age": [0, np.inf]})) == [text]


def test_the_outcome_and_dates_as_numbers():
    frame = patients(0, family="count").assign(y=lambda f: f.y.mask(f.index < 2, 999))
    assert "'y' has extreme values" in notes(frame, study(family="count"))[0]
    days = pd.date_range("2019-06-01", periods=300).strftime("%Y%m%d").astype(int)
    (text,) = notes(patients(0).assign(age=days))
    assert "YYYYMMDD" in text
    assert "count of days" in notes(patients(0).assign(age=np.arange(43_617, 43_917)))[0]


COARSE = study(covariates=["age", "sex"], levels={"sex": ["F", "M"]})


def coarse(seed, rows=300):
    return patients(seed, rows).round({"age": 0})


def test_repeated_rows_need_no_identifier():
    assert "repeated in all the study's columns" in notes(pd.concat([coarse(0)] * 3), COARSE)[0]
    fine = patients(0)
    assert "cluster" in notes(pd.concat([fine, fine[:60]]))[0]
    finer = patients(0, family="continuous").assign(age=np.random.default_rng(0).normal(size=300))
    (text,) = notes(pd.concat([finer, finer[5:6]]), study(family="continuous"))
    assert "in 1 row (first at row 301)" in text


WRITERS = {
    "t.csv": pd.DataFrame.to_csv,
    "t.xlsx": pd.DataFrame.to_excel,
    "t.parquet": pd.DataFrame.to_parquet,
    "t.sav": pyreadstat.write_sav,
}


@pytest.mark.parametrize("file", WRITERS)
@pytest.mark.parametrize(
    ("name", "spell"),
    [("id", int), ("USUBJID", "S-{:04}".format), ("stay_id", lambda i: f"{10**18 + i}")],
)
def test_an_unused_identifier_is_evidence(file, name, spell, tmp_path):
    frame = coarse(0).assign(**{name: [*map(spell, range(297)), None, None, None]})
    WRITERS[file](frame, tmp_path / file)
    assert notes(tmp_path / file, COARSE) == []
    WRITERS[file](pd.concat([frame, frame[:7]], ignore_index=True), tmp_path / file)
    (text,) = notes(tmp_path / file, COARSE)
    assert f"in 7 rows (column {name!r}" in text and "cluster under [bootstrap]" in text


def test_repeats_within_a_cluster_are_fine():
    frame = pd.concat([patients(0).assign(id=range(300), ward=np.arange(300) % 40)] * 2)
    for cluster in ("id", "ward"):
        assert notes(frame, study(bootstrap={"cluster": cluster})) == []
    moved = frame.assign(ward=np.arange(600) % 40)
    for data in (moved, moved.drop(columns="id")):
        assert "within one cluster" in notes(data, study(bootstrap={"cluster": "ward"}))[0]


def test_rows_that_are_merely_alike():
    frame = coarse(0, 5000).assign(hospital_id=np.arange(5000) % 200)
    for covariates in ([], ["ckd"], ["age", "ckd"]):
        assert notes(frame, study(covariates=covariates, modifiers=[], levels={})) == []
    families = np.random.default_rng(0).normal(size=(300, 3)).repeat(4, axis=0)
    frame = patients(0, 1200).assign(
        age=families[:, 0], ckd=families[:, 1], a=families[:, 2] > 0, family_id=np.arange(1200) // 4
    )
    assert notes(frame) == []


def shared(plan, **frames):
    found = between_sites({name: load_table(plan, f, name) for name, f in frames.items()})
    return [note.text for notes in found.values() for note in notes]


def test_patients_at_two_sites():
    one, other = patients(0), patients(1)
    (text,) = shared(study(), p=one, q=patients(2), r=pd.concat([other, one[:150]]))
    assert "Site 'r' has the same values as 'p'" in text
    assert "300 rows" in shared(COARSE, p=coarse(0), q=coarse(0)[::-1])[0]
    one, other = coarse(0).assign(id=range(300)), coarse(1).assign(id=range(300, 600))
    assert "in 20 rows" in shared(COARSE, p=one, q=pd.concat([other, one[:20]]))[0]


@pytest.mark.parametrize("covariates", [[], ["ckd"], ["age", "ckd"]])
def test_sites_that_each_number_a_sorted_file_from_1(covariates):
    frames = {
        name: coarse(seed, 1000).sort_values(["y", "a", *covariates]).assign(id=range(1000))
        for seed, name in enumerate("pqr")
    }
    assert shared(study(covariates=covariates, modifiers=[], levels={}), **frames) == []


def test_clean_studies_bring_no_warning():
    draws = [*(scenarios.generate(name, 0) for name in scenarios.NAMES), scenarios.hip_fracture(0)]
    studies = [(draw.study, {"t": draw.target} | draw.sources) for draw in draws]
    for covariates in (["age", "income", "diseases", "mental_health"], ["income", "education"]):
        plan = study(
            outcome="visits",
            family="count",
            treatment="plan",
            covariates=covariates,
            modifiers=[],
            missing="drop",
            levels={"plan": ["cost sharing", "free"]},
        )
        studies.append((plan, dict(list(rand_data().dropna().groupby("site")))))
    for plan, frames in studies:
        assert shared(plan, **frames) == []
        assert [text for frame in frames.values() for text in notes(frame, plan)] == []


def test_every_route_warns_once(cli):
    target, sources = sites(count=1)
    target = target.assign(age=target.age.mask(target.index == 3, 987), id=range(300))
    north = pd.concat([sources["north"].assign(id=range(300, 700)), target[10:50], target[10:20]])
    write_toml(Path("study.toml"), keys())
    lax = write_toml(Path("policy.toml"), {"max_dominance": 1})  # or that age would be refused
    home = write_site(Path(), "home", target, policy={"max_dominance": 1})
    away = write_site(Path(), "north", north)
    pd.concat({"home": target, "north": north}, names=["site"]).droplevel(1).to_csv("all.csv")
    for data in (
        (home, away),
        ("all.csv", "--site-column", "site", "--target", "home", "--policy", lax),
    ):
        ran = cli("run", "study.toml", *data, "--out", "out", "--no-report")
        for words in ("1 row ('987'", "identifier is repeated in 10 rows", "as 'home' in 40 rows"):
            assert ran.err.count(words) == 1
        published = Path("out/result.json").read_text(encoding="utf-8")
        assert "(outliers) in some rows, which" in published and "'987'" not in published
    assert "'987'" in cli("check", "study.toml", home).out
    cli("request", "study.toml", home, "--out", "ask.json")
    cli("respond", "ask.json", away, "--out", "reply.json", "--yes")
    assert "'987'" in home.with_suffix(".audit.jsonl").read_text()
    assert "identifier is repeated" in away.with_suffix(".audit.jsonl").read_text()
